"""The eqf command."""
