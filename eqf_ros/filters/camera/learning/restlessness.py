"""A doubt of the velocity that the filter's own corrections show.

If a filter's model is right, its corrections are independent, and the square of their sum is
expected to equal what the variance has lost in them. People who walk together, or a wrong guess at
the distances, instead pull the velocity the same way update after update. No single update shows
that. The sum does, and the velocity is then as much less sure as the sum is too large.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.covariance import solve
from eqf_ros.filters.eqf import EqF, Step
from eqf_ros.filters.gauge import YAW
from eqf_ros.filters.inertial import POSITION, VELOCITY

_MEMORY, _HOLD = 1.5, 3.0  # s of the sums, and for which an error outlasts its cause
_USUAL = 1.5**2  # squared standard deviations that are no sign of anything
_REAL_TRACKS = 6.0  # a factor that sliding tracks give, whose drift the position already has
_LASTING = 0.5  # s for which such an error of the velocity adds up in the position
_LEAST = 1e-12 * np.eye(3)


class Restlessness:
    """`factor` is what the variance of the velocity lacks."""

    def __init__(self, eqf: EqF) -> None:
        self._eqf, self.factor = eqf, 1.0
        self._change, self._fall = np.zeros(3), np.zeros((3, 3))
        self._strayed, self._unsettled = np.zeros((3, 3)), 0.0  # m²; s not yet counted in it

    @property
    def unusual(self) -> float:
        """The part of `factor` that real tracks do not account for; at least 1."""
        return max(self.factor / _REAL_TRACKS, 1.0)

    def review(self, step: Step, dt: float) -> None:
        """Take an update that came `dt` s after the last."""
        H, fade = self._eqf.inverse_chart()[VELOCITY], math.exp(-dt / _MEMORY)
        root = step.root[:, : self._eqf.core] @ H.T
        self._change = fade * self._change + H @ step.delta[: self._eqf.core]
        self._fall = fade**2 * self._fall + root.T @ root
        squared = self._change @ solve(self._fall + _LEAST, self._change) / 3
        self.factor = max(squared / _USUAL, self.factor * math.exp(-dt / _HOLD), 1.0)
        self._unsettled += dt

    def widen(self, covariance: Array) -> None:
        """Add the doubt to a physical covariance. That of the heading has no part in it."""
        if self.factor == 1:
            covariance[POSITION, POSITION] += self._strayed
            self._unsettled = 0.0
            return
        P = covariance[VELOCITY, VELOCITY]
        by_yaw = covariance[VELOCITY, YAW] / math.sqrt(max(covariance[YAW, YAW], 1e-12))
        own = P - by_yaw[:, None] * by_yaw
        lasting = _LASTING * self._unsettled * max(self.factor - _REAL_TRACKS, 0.0)
        self._strayed, self._unsettled = self._strayed + lasting * own, 0.0
        P += (self.factor - 1) * own
        covariance[POSITION, POSITION] += self._strayed
