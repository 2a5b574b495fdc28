"""Widens the velocity's covariance when the autopilot reports that its accelerometer has clipped.

An autopilot filters its samples, so they no longer pile up at the limit as `ImuCheck` expects. What
was cut off is missing from the velocity, and no report says how much that was. The first report
after a quiet spell is a blow, which may cost more than a metre per second. Reports that keep coming
are vibration, whose peaks only just clip:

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

_BEYOND = 50.0  # m/s², in vibration
_BLOW_SIGMA = 1.5  # m/s
_LARGEST_OF_VIBRATION = 0.3  # m/s
_QUIET = 2.0  # s without a report, after which the next is a blow
_SPREAD = 0.1  # s over which that noise is added


class ClippingReports(SeriesFeed):
    """Each is passed on at once."""

    kinds = (ClippingBlock,)
    series = CLIPPING
    period = -math.inf


class ClippingAid(Aid):
    """Measures nothing, and only adds process noise."""

    name = "clipping"
    offers = NOTHING
    feed_type = ClippingReports
    _density = 0.0  # m/s²/√Hz
    _until = -math.inf  # s

    def imu_noise(self) -> Array | None:
        # A report is taken as soon as it has come, and not only when the filter next fuses.
        if block := self.feed.take(self.host.imu.end):
            self.fuse(block)
        return np.repeat([0.0, self._density, 0.0, 0.0], 3) if self.host.t < self._until else None

    def fuse(self, block: ClippingBlock) -> bool:
        t = self.host.t
        sigma = min(_BEYOND * float(block.seconds.sum()), _LARGEST_OF_VIBRATION)
        if t > self._until + _QUIET:
            sigma = _BLOW_SIGMA
        if t >= self._until or sigma > self._density * math.sqrt(_SPREAD):  # the larger one holds
            self._density = sigma / math.sqrt(_SPREAD)
            self._until = t + _SPREAD
        said = "The autopilot reported {n} time(s) that its accelerometer clipped."
        self.host.context.warnings.add(said, severity=Severity.MINOR)
        return False
