"""Datasets, bags, flight logs and result files."""
