"""What it means when the fixes go on disagreeing with the estimate.

Inflation makes a single wild fix harmless. Left to itself in a lasting disagreement it listens less
and less, and then takes the gap for velocity and tilt. So three cases are told apart:

- A *shift* is sudden and then steady. The fixes are fused less the shift, so they still tell the
  motion, and the estimate glides over to them.
- *Strain* builds up. The IMU is worse than assumed, so its noise is raised.
- A *runaway* is strain that does not end. The estimate is lost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array

_GLITCH = 2.0  # s for which a shift is not followed at all
_GLIDE = 0.05  # m/s², divided by alpha: how the speed at which it is followed grows
_SUDDEN = 12.0  # NIS per row of a shift's first fix
_FADING = 3.0  # s, of the strain
_MEMORY = 5.0  # s over which the share of surprising fixes is taken
_DOUBTFUL, _HOPELESS = 0.2, 0.7  # that share
# Noise of the gyro and the accelerometer per m/s by which the estimate keeps missing the fixes.
_STRAIN_NOISE = np.repeat([0.05, 0.5, 0.0, 0.0], 3)


@dataclass
class _Streak:
    """One antenna's unbroken row of surprising positions."""

    since: float
    sudden: bool
    residuals: list[Array]


class Dispute:
    """Keeps account of the surprises. Residuals are the predicted minus the measured value."""

    def __init__(self, alpha: float) -> None:
        self._glide = _GLIDE / max(alpha, 0.05)
        self.shift: Array | None = None  # (3,) m, of the fixes from the estimate
        self._shifted_t = self._agreed_t = self._strained_t = -np.inf
        self._streaks: dict[int, _Streak] = {}
        self._velocity_since = np.inf
        self._strain = 0.0  # m/s
        self._missed = 0.0  # share of the recent fixes

    @property
    def doubtful(self) -> bool:
        """Whether the fixes and the estimate are at odds."""
        return self.shift is not None or self._missed > _DOUBTFUL

    @property
    def runaway(self) -> bool:
        """Whether they have been so for too long."""
        return self._missed > _HOPELESS

    def strain(self, t: float) -> Array | None:
        """Return the noise (12,) to add to the IMU's while the estimate keeps missing the fixes."""
        strain = self._faded(t)
        return None if strain < 1e-3 else strain * _STRAIN_NOISE

    def glide(self, t: float, span: float, residual: Array) -> Array | None:
        """Return by how much (3,) to move the estimate now, given a fix's own residual."""
        if self.shift is None:
            return None
        if np.linalg.norm(residual) < 0.5 * np.linalg.norm(residual + self.shift):
            self.shift = None  # the fixes are back
            return None
        length = self._glide * max(t - self._shifted_t - _GLITCH, 0.0) * span
        left = float(np.linalg.norm(self.shift))
        step = self.shift * min(length / left, 1.0)
        self.shift = self.shift - step if length < left else None
        return step

    def velocity(self, t: float, span: float, residual: Array, surprised: bool) -> None:
        """Take the verdict on a velocity, `span` seconds after the last fix."""
        self._velocity_since = min(self._velocity_since, t) if surprised else np.inf
        if t - self._velocity_since > 0.15:
            self._raise_strain(t, float(np.linalg.norm(residual)))
        self._count(span, surprised)

    def position(
        self, t: float, antenna: int, span: float, residual: Array, nis: float | None, alone: bool
    ) -> bool:
        """Take the verdict on a position: its `nis` if it surprised, else None.

        `alone` says that the fix had no velocity. Return whether the position is to be doubted.
        """
        if alone:
            self._count(span, nis is not None)
        if nis is None:
            self._streaks.pop(antenna, None)
            self._agreed_t = t
            return False
        streak = self._streaks.setdefault(antenna, _Streak(t, nis > _SUDDEN, []))
        streak.residuals = [*streak.residuals[-9:], residual]
        if len(streak.residuals) < 3 or t - max(streak.since, self._agreed_t) < 0.35:
            return False  # a glitch, or another antenna agrees with the estimate
        settled = np.array(streak.residuals[1:])  # the first may have caught half of the step
        mean = settled.mean(0)
        steady = np.linalg.norm(settled - mean, axis=1).max() < 0.25 * np.linalg.norm(mean)
        if streak.sudden and steady:
            self.shift = -mean if self.shift is None else self.shift - mean
            self._shifted_t, self._streaks = streak.since, {}
            return False
        if alone:
            self._raise_strain(t, 0.5 * float(np.linalg.norm(residual)))
        else:
            self._count(2 * span, True)  # outweighs the velocity's agreement
        return True

    def _count(self, span: float, surprised: bool) -> None:
        self._missed += (surprised - self._missed) * min(span / _MEMORY, 0.2)

    def _faded(self, t: float) -> float:
        return self._strain * math.exp(min(self._strained_t - t, 0.0) / _FADING)

    def _raise_strain(self, t: float, speed: float) -> None:
        self._strain, self._strained_t = max(self._faded(t), min(speed, 3.0)), t
