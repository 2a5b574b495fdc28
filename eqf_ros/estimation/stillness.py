"""Telling from the tracks whether the camera stands still.

The IMU cannot tell: a drone at rest with its motors on shakes as much as one in steady flight.
"""

from __future__ import annotations

import numpy as np

from eqf_ros.samples import Tracks

_SHORTEST = 0.35  # s
_SHIFT = 0.4  # px
_LARGEST_JITTER = 3.0  # px
_FEWEST = 8
_SHARE = 0.65  # of the features that must be still; a distant background hides slow motion


class Stillness:
    """Compares each frame with the one at which the stillness began.

    Noise and vibration shift the features as much from that frame as from the last. Motion, however
    slow, adds up until it shows, so a wrong decision always ends.
    """

    def __init__(self) -> None:
        self._reference: Tracks | None = None
        self._last: Tracks | None = None

    def push(self, tracks: Tracks) -> float:
        """Return for how many seconds the image has been still, or 0."""
        reference, last, self._last = self._reference, self._last, tracks
        if reference is not None and last is not None:
            jitter = _shift(last, tracks)
            if jitter < _LARGEST_JITTER and _shift(reference, tracks) < _SHIFT + 1.3 * jitter:
                seconds = tracks.t - reference.t
                return seconds if seconds >= _SHORTEST else 0.0
        self._reference = tracks
        return 0.0


def _shift(first: Tracks, second: Tracks) -> float:
    """Return the distance in px within which most common features stayed."""
    _, a, b = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
    if len(a) < _FEWEST:
        return np.inf
    distances, rank = np.hypot(*(first.uv[a] - second.uv[b]).T), int(_SHARE * len(a))
    return float(np.partition(distances, rank)[rank])
