"""Datasets, bags, flight logs, calibration files and result files."""
