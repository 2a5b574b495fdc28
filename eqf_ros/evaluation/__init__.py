"""Errors, consistency, reports and studies."""
