"""A downward rangefinder as an aid to any filter that has a position.

The ground is a level that wanders as the beam moves over it. So the height is held in a hover and
over even ground, and elsewhere the ground gives way. A camera takes its scale from the readings.
"""

from __future__ import annotations

import bisect
import math
from collections import deque

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.feed import Context, SeriesFeed
from eqf_ros.aids.status import Innovation
from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.late import late_outputs
from eqf_ros.filters.levels import Level, height_output, lay
from eqf_ros.filters.weighting import chi_squared_gate
from eqf_ros.intake.series import RANGEFINDER
from eqf_ros.samples import RangeBlock
from eqf_ros.tally import Notice

_REMEMBERED = 1000  # readings
_SAME_TIME = 0.25  # s
_STUCK = 3  # equal readings in a row, of the largest so far, are the sensor's limit
_STEEPEST = 0.7  # cosine of the beam's angle from straight down
_NOISE, _SHARE = 0.03, 0.01  # m, and of the distance
_SLOPE, _SLOPE_TIME = 0.15, 10.0  # of usual ground, and s for which it lasts
_LEVEL, _SLOPE_WAY, _SMOOTHING = 0.007, 100.0, 2.0  # the least; m of its memory; s to measure it
_CREEP = 0.05  # m/s by which the beam may move unnoticed
_STEP = 3.0  # sigmas
_HOME = 1.5  # m from the first place, within which the ground is the same
_HOME_PERIOD = 3.0  # s
_PATIENCE = 20.0  # s
_ASTRAY = Notice("The rangefinder does not point down. Check rangefinder.direction.")


class Distances(SeriesFeed):
    """Leaves out what is out of range, and tells any other aid where the ground is."""

    kinds, series, period = (RangeBlock,), RANGEFINDER, 0.09

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._settings = settings = context.settings.rangefinder
        if not any(settings.direction):
            raise EqfError("rangefinder.direction is zero, and so is no direction")
        self.beam = np.array(settings.direction) / np.linalg.norm(settings.direction)
        if settings.enabled:
            context.ground = self.ground

    def clear(self) -> None:
        super().clear()
        self._readings: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)
        self._largest, self._repeats = 0.0, 0

    def push(self, block: RangeBlock) -> None:
        kept = []
        for t, distance in zip(block.t.tolist(), block.distance.tolist(), strict=True):
            if self._settings.least < distance < self._settings.most:
                self._repeats = (self._repeats + 1) * (distance == self._largest)
                self._largest = max(self._largest, distance)
                kept += [(t, distance)] * (self._repeats < _STUCK - 1)
        if kept:
            self._readings.extend(kept)
            super().push(self.series.of(kept))

    def spot(self, distance: float) -> Array:
        """Return where the beam ends (3,), in the IMU frame."""
        return np.array(self._settings.position) + distance * self.beam

    def ground(self, t: float) -> tuple[float, Array] | None:
        """Return the time of the reading nearest to `t`, and its spot, if there is one."""
        after = bisect.bisect(self._readings, (t, 0.0))
        near = [self._readings[i] for i in (after - 1, after) if 0 <= i < len(self._readings)]
        then, distance = min(near, key=lambda row: abs(row[0] - t), default=(math.inf, 0.0))
        return (then, self.spot(distance)) if abs(then - t) < _SAME_TIME else None


class RangefinderAid(Aid):
    """A reading that surprises is a step in the ground, and moves only the ground."""

    name, offers, feed_type = "rangefinder", frozenset({"height"}), Distances
    _astray_since = math.inf

    def admits(self, block: RangeBlock) -> bool:
        if not self.host.settings.rangefinder.enabled:
            return False
        down = bool(-self.eqf.navigation.state.R[2] @ self.feed.beam > _STEEPEST)
        self._astray_since = math.inf if down else min(self._astray_since, self.host.t)
        self.feed.warning = _ASTRAY if self.host.t - self._astray_since > _PATIENCE else ""
        return down

    def start(self, block: RangeBlock) -> None:
        self._ground = self.eqf.add(Level(np.zeros(1)), np.zeros(1))
        self._t, self._steps, self._slope, self._smooth = -math.inf, 0, 3 * _LEVEL, 0.0
        self._home, self._home_t = self.eqf.add(Level(np.zeros(1)), np.zeros(1)), self.host.t
        self._home_place: Array | None = None  # (2,) in the world

    def locate(self, geodetic: Array, R_filter_local: Array, R_new_old: Array) -> None:
        if np.array_equal(R_new_old, np.eye(3)):  # a new world, and not just a new anchor
            self._home_place = None

    def fuse(self, block: RangeBlock) -> bool:
        eqf, t, at = self.eqf, self.host.t, self._ground.at.start
        middle = np.argsort(block.distance)[len(block.t) // 2]
        distance, state = float(block.distance[middle]), eqf.navigation.state
        spot = self.feed.spot(distance)
        aside = math.hypot(*state.R[:2] @ spot)  # a tilt takes the beam to other ground
        noise = math.hypot(_NOISE, _SHARE * distance, 2 * _SLOPE * aside)

        def measure() -> list[Output]:
            return [height_output(eqf.navigation, self._ground, spot, noise)]

        (output,) = late_outputs(eqf, self.host.imu.between(t, float(block.t[middle])), measure)
        span, self._t = t - self._t, t
        if span > self.life:
            lay(eqf, self._ground, output)
            self._smooth = float(self._ground.values[0])
            return False
        pace = math.hypot(*state.v[:2], _CREEP)
        # A step is judged against what a slope does in this span, which is less than its walk.
        own = (output.C @ part(eqf.covariance, output.columns) @ output.C.T).item()
        assert output.noise is not None
        nis = output.residual.item() ** 2 / (
            own + output.noise.item() + (_SLOPE * pace * span) ** 2
        )
        self.innovations[self.name] = Innovation(nis, abs(output.residual.item()), "m")
        self._learn_slope(float(self._ground.values[0] + output.residual[0]), span, pace)
        if nis > _STEP**2:
            lay(eqf, self._ground, output)
            self._steps += 1
            return False
        walk = math.hypot(self._slope * pace, _SLOPE * _CREEP)
        eqf.covariance[at, at] += walk**2 * _SLOPE_TIME * span
        eqf.update([output])
        self.used_t = t
        self._revisit(self.host.T_world_imu[:2, 3])
        return True

    def _learn_slope(self, ground: float, span: float, pace: float) -> None:
        """Ground that has lately been even, as fields and floors are, is likely to be level too."""
        rise = (ground - self._smooth) / _SMOOTHING
        self._smooth += rise * min(span, _SMOOTHING)
        kept = self._slope * math.exp(-pace * span / _SLOPE_WAY)
        self._slope = min(max(2 * abs(rise) / max(pace, 1.0), kept, _LEVEL), _SLOPE)

    def _revisit(self, place: Array) -> None:
        """Remember the first ground, and on coming back to land, find it as it was."""
        eqf, ground, home = self.eqf, self._ground, self._home
        if self._home_place is None:
            self._home_place, home.values = place, ground.values.copy()
            eqf.assign(home.columns, np.ones((1, 1)), ground.columns)
        distance = float(np.linalg.norm(place - self._home_place))
        if distance < _HOME and self.host.t - self._home_t > _HOME_PERIOD:
            self._home_t = self.host.t
            C, columns = np.array([[1.0, -1.0]]), np.append(ground.columns, home.columns)
            noise = np.array([[(_SLOPE * _HOME) ** 2]])
            eqf.update([Output(home.values - ground.values, C, columns, noise)], chi_squared_gate)

    def figures(self) -> dict[str, tuple[float, str]]:
        above = self.eqf.navigation.state.p[2] - self._ground.values[0]
        return {"above_ground": (float(above), "m"), "ground_steps": (self._steps, "1")}
