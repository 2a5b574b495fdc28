"""Telling from the tracks whether the camera stands still.

The IMU cannot tell: a drone at rest with its motors on shakes as much as one in steady flight.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from eqf_ros.samples import FEWEST_TRACKS, Tracks

_SHORTEST = 0.35  # s
_LONGEST_WAIT = 6.0  # s
_SHIFT = 1.1  # px; a vehicle on its legs rocks by about this
_LARGEST_JITTER = 3.0  # px
_SHARE = 0.65  # of the features that must be still; a distant background hides slow motion


class Stillness:
    """Compares each frame with the one at which the stillness began.

    Noise and vibration shift the features as much from that frame as from the last. Motion, however
    slow, adds up until it shows, so a wrong decision always ends. Steady creeping then gives one
    still period after another, all alike, so a period counts only once it outlasts the last.
    """

    def __init__(self) -> None:
        self._reference: Tracks | None = None
        self._last: Tracks | None = None
        self._since = 0.0  # s, when the stillness began
        self.shift = 0.0  # px since then, beyond the jitter
        self.is_repeat = False  # whether the last two frames were the very same
        self._periods: deque[float] = deque([0.0], maxlen=3)  # s

    def push(self, tracks: Tracks) -> float:
        """Return for how many seconds the image has been still, or 0."""
        reference = self._reference
        last = self._last
        self._last = tracks
        if reference is None or last is None:
            self._reference = tracks
            self._since = tracks.t
            return 0.0
        seconds = tracks.t - self._since
        jitter, _ = _shift(last, tracks)
        self.is_repeat = jitter == 0
        if jitter < _LARGEST_JITTER:
            shift, common = _shift(reference, tracks)
            if shift < _SHIFT + 1.3 * jitter:
                self.shift = max(shift**2 - jitter**2, 0.0) ** 0.5 + 0.2 * jitter
                if 3 * common < len(tracks.ids):  # features come and go, even at rest
                    self._reference = tracks
                wait = min(max(2 * max(self._periods), _SHORTEST), _LONGEST_WAIT)
                return seconds if seconds >= wait else 0.0
        self._periods.append(seconds)
        self._reference = tracks
        self._since = tracks.t
        return 0.0


def _shift(first: Tracks, second: Tracks) -> tuple[float, int]:
    """Return the distance in px within which most common features stayed, and their number."""
    a, b = first.matched(second)
    if len(a) < FEWEST_TRACKS:
        return np.inf, len(a)
    u, v = (a - b).T
    return float(np.sort(u * u + v * v)[int(_SHARE * len(a))]) ** 0.5, len(a)
