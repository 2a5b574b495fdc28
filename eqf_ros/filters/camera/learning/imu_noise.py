"""The IMU's noise, as the filter's own corrections show it.

The samples cannot show a wrong scale, a lag, or a camera that moves on its mount. An update changes
the last turn and the velocity. The squared change is expected to equal the fall of the variance,
and the noise is raised while it is clearly more.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.filters.camera.window import CloneWindow
from eqf_ros.filters.eqf import EqF, Step
from eqf_ros.filters.inertial import VELOCITY

_RATE = 0.05  # per update
# For the gyro and the accelerometer. The tracks' slides move the velocity too, so more is allowed.
_ALLOWED = (1.2, 2.0)
_RANGE = ((2e-5, 2e-2), (2e-4, 0.1))  # rad/s/√Hz and m/s²/√Hz
_TELLING = 0.03  # share of its variance that a quantity must lose in an update


class LearnedNoise:
    """`white` is what the stated densities and the samples' spectrum lack."""

    def __init__(self, eqf: EqF, window: CloneWindow) -> None:
        self._eqf, self._window = eqf, window
        self.white = [least for least, _ in _RANGE]

    def learn(self, step: Step) -> None:
        """Take an update."""
        a, b = (slice(first, first + 3) for first in self._window.columns[-2:, 0].tolist())
        P, delta, root = self._eqf.covariance, step.delta, step.root
        turn = delta[b] - delta[a], root[:, b] - root[:, a], P[a, a] + P[b, b] - 2 * P[a, b]
        speed = delta[VELOCITY], root[:, VELOCITY], P[VELOCITY, VELOCITY]
        for sensor, (moved, rows, left) in enumerate([turn, speed]):
            change, fall = moved @ moved, np.vdot(rows, rows)
            if fall > _TELLING * left.trace() > 0:
                push = _RATE * (min(change / fall, 6.0) - _ALLOWED[sensor])
                felt = 0.3 * self._eqf.navigation.densities[3 * sensor] * (push > 0)
                least, most = _RANGE[sensor]
                noise = max(self.white[sensor], felt) * math.exp(push)
                self.white[sensor] = min(max(noise, least), most)
