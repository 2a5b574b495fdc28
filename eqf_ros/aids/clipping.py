"""Widens the velocity's covariance when the autopilot reports that its accelerometer has clipped.

An autopilot filters its samples, so they no longer pile up at the limit as `ImuCheck` expects. What
was cut off is missing from the velocity:

    σ_v = (how far beyond the range the force went) · (the time for which it clipped).
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.feed import SeriesFeed
from eqf_ros.aids.status import NOTHING
from eqf_ros.arrays import Array
from eqf_ros.intake.series import CLIPPING
from eqf_ros.samples import ClippingBlock
from eqf_ros.warning_counter import Severity

_BEYOND = 150.0  # m/s²: as much again as the usual range of 16 g
_LARGEST_SIGMA = 1.5  # m/s
_SPREAD = 0.1  # s over which that noise is added


class ClippingReports(SeriesFeed):
    """Each is passed on at once."""

    kinds = (ClippingBlock,)
    series = CLIPPING
    period = 0.0


class ClippingAid(Aid):
    """Measures nothing, and only adds process noise."""

    name = "clipping"
    offers = NOTHING
    feed_type = ClippingReports
    _density = 0.0  # m/s²/√Hz
    _until = -math.inf  # s

    def fuse(self, block: ClippingBlock) -> bool:
        sigma = min(_BEYOND * float(block.seconds.sum()), _LARGEST_SIGMA)
        self._density = sigma / math.sqrt(_SPREAD)
        self._until = self.host.t + _SPREAD
        said = "The autopilot reported {n} time(s) that its accelerometer clipped."
        self.host.context.warnings.add(said, severity=Severity.MINOR)
        return False

    def imu_noise(self) -> Array | None:
        return np.repeat([0.0, self._density, 0.0, 0.0], 3) if self.host.t < self._until else None
