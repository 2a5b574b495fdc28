"""A barometer as an aid to any filter that has a position.

    pressure height = (1 + warmth) (z - level) + suction v²/2g + noise

The level of equal pressure drifts with the weather. Air that is warmer than the standard's
stretches the heights. The airflow sucks or presses at the sensor, by a share of the dynamic
pressure, which as a height is v²/2g.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.feed import SeriesFeed
from eqf_ros.aids.status import Calibrated, Innovation
from eqf_ros.arrays import Array
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.levels import Level, height_output, lay
from eqf_ros.intake.series import BAROMETER
from eqf_ros.samples import PressureBlock

_HECTOPASCALS = 1200.0  # a reading below this is in hPa, as MAVROS sends those of PX4
_POSSIBLE = 5e3, 1.2e5  # Pa
_WARMTH, _SUCTION = 0.05, 0.3  # their standard deviations
_AIRFLOW = 0.2  # share of the dynamic pressure that changes with the wind and the attitude
_GUST_TIME = 2.0  # s for which an error lasts
_CALMING = 5.0  # s in which the noise of a gust is forgotten
_WASH = 1.5  # m from the first height, within which the rotors may press air under the vehicle
_CUSHION = 3.0  # times itself is the noise of a reading that seems to come of that
_LOST, _PATIENCE = 5.0, 10.0  # sigmas, and s for which it may be so far off


def pressure_height(pascals: float) -> float:
    """Return the height in m at which the standard atmosphere has that pressure."""
    return 44330.8 * (1 - (pascals / 101325) ** 0.190263)


class Pressures(SeriesFeed):
    """In Pa, whichever unit came."""

    kinds, series, period = (PressureBlock,), BAROMETER, 0.25

    def push(self, block: PressureBlock) -> None:
        pascals = np.where(block.pressure < _HECTOPASCALS, 100 * block.pressure, block.pressure)
        usable = (pascals > _POSSIBLE[0]) & (pascals < _POSSIBLE[1])
        said = "Dropped {n} barometer samples that are no air pressure in Pa or hPa."
        self.context.tally.add(said, int(np.sum(~usable)))
        super().push(PressureBlock(block.t[usable], pascals[usable]))


class BarometerAid(Aid):
    """Tells how the height changes. The first sample tells nothing but the level."""

    name, offers, feed_type = "barometer", frozenset({"height"}), Pressures

    def admits(self, block: PressureBlock) -> bool:
        return self.host.settings.barometer.enabled

    def start(self, block: PressureBlock) -> None:
        self._settings = self.host.settings.barometer
        self._level = self.eqf.add(Level(np.zeros(3)), np.array([0.0, _WARMTH, _SUCTION]))
        self._first = pressure_height(float(np.median(block.pressure)))  # the level's own
        self._t = self._agreed_t = self.host.t
        self._usual = self._gusts = self._noise = 0.0  # m, m² and m
        self._level.values[0] = self.eqf.navigation.state.p[2]
        lay(self.eqf, self._level, self._output(block, self._settings.noise))

    def fuse(self, block: PressureBlock) -> bool:
        t, at, P = self.host.t, self._level.at.start, self.eqf.covariance
        span, self._t = t - self._t, t
        if not span:
            return False
        P[at, at] += self._settings.drift**2 * span
        output = self._output(block, 0.0)
        self._noise = noise = self._judged(float(output.residual[0]), span)
        predicted = (output.C @ part(P, output.columns) @ output.C.T).item()
        nis = output.residual.item() ** 2 / (predicted + noise**2)
        self.innovations[self.name] = Innovation(nis, abs(output.residual.item()), "m")
        if nis > _LOST**2:
            if t - self._agreed_t > _PATIENCE:  # a door was shut, or the other sensors have won
                lay(self.eqf, self._level, self._output(block, noise))
                self._usual = self._gusts = 0.0
            return False
        # The readings of one gust have to share the weight of one.
        variance = noise**2 * max(2 * _GUST_TIME / span, 1.0)
        self.eqf.update([self._output(block, math.sqrt(variance))])
        self.used_t = self._agreed_t = t
        return True

    def report(self, covariance: Array, sigma: Array) -> dict[str, Calibrated]:
        values, own = self._level.values, sigma[self._level.at]
        return {"barometer_suction": Calibrated(values[2:], own[2:], "1")}

    def figures(self) -> dict[str, tuple[float, str]]:
        return {"barometer_noise": (self._noise, "m")}

    def _head(self) -> float:
        """Return the dynamic pressure in still air, as a height."""
        navigation = self.eqf.navigation
        return float(navigation.state.v @ navigation.state.v) / (2 * navigation.gravity)

    def _output(self, block: PressureBlock, noise: float) -> Output:
        state, (_, warmth, suction) = self.eqf.navigation.state, self._level.values
        read = pressure_height(float(np.median(block.pressure))) - self._first
        read += state.v[2] * (self.host.t - float(block.t.mean()))
        above = (1 - warmth) * read - suction * self._head()
        output = height_output(self.eqf.navigation, self._level, np.zeros(3), noise)
        # By the estimated climb: by the one that was read, noise would pass for warmth.
        climb = state.p[2] - self._level.values[0]
        C = np.append(output.C, [-climb, -self._head()])[None]
        columns = np.append(output.columns, self._level.columns[1:])
        return Output(output.residual - above, C, columns, output.noise)

    def _judged(self, residual: float, span: float) -> float:
        """Return the noise of a reading that is lower than expected by `residual`, m."""
        gust = residual - self._usual
        self._usual += gust * min(span / _GUST_TIME, 1.0)
        self._gusts += (gust**2 - self._gusts) * min(span / _CALMING, 1.0)
        variance = self._settings.noise**2 + (_AIRFLOW * self._head()) ** 2
        variance += max(self._gusts, gust**2 / 2)
        if self.eqf.navigation.state.p[2] - self._level.values[0] < _WASH:
            variance += (_CUSHION * max(residual - 2 * self._settings.noise, 0.0)) ** 2
        return math.sqrt(variance)
