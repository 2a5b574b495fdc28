"""Datasets, bags, flight logs and result files."""

from eqf_ros.recordings.readers import open_recording

__all__ = ["open_recording"]
