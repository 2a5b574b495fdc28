"""A doubt of a start in motion whose image moves hardly faster than the gyro errs.

The flow of far scenery then passes in part for a turn, and the reverse. The points' distances are
linearised with that error in them, so the filter takes the confusion for less than it is. It clears
as the gyro's bias becomes known.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.inertial import POSITION, VELOCITY

_RATE = 0.005  # rad/s that may be confused at first
_WEAK = 0.04  # rad/s of flow
_CLEARING, _LASTING = 10.0, 0.3  # s in which that fades, and for which one error holds


class WeakFlow:
    """Give it every estimate of a run that began in motion."""

    def __init__(self, t: float) -> None:
        self._began = self._t = t
        self._strayed = 0.0  # m²

    def widen(self, covariance: Array, t: float, speed: float, distance: float) -> None:
        """Add the doubt to a physical covariance, with the scenery `distance` m away."""
        weakness = 1 / (1 + (speed / distance / _WEAK) ** 2)
        variance = (_RATE * distance * weakness * math.exp((self._began - t) / _CLEARING)) ** 2 / 3
        self._strayed, self._t = self._strayed + _LASTING * (t - self._t) * variance, t
        covariance[VELOCITY, VELOCITY] += variance * np.eye(3)
        covariance[POSITION, POSITION] += self._strayed * np.eye(3)
