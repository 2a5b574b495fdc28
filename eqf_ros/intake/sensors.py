"""Sensor ingestion: raw readings in, checked SI samples out. Files and topics both pass here."""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.intake.geodesy import Geodesy
from eqf_ros.intake.repeats import Repeats
from eqf_ros.intake.series import AIDING, IMU, series_of
from eqf_ros.intake.stamps import StampOrder
from eqf_ros.intake.units import ImuUnits
from eqf_ros.samples import Block, ClippingBlock, GnssFix, ImuBlock, LocalFix, with_plain_arrays
from eqf_ros.settings.rig import ImuSettings
from eqf_ros.settings.root import Settings
from eqf_ros.warning_counter import Severity, WarningCounter, current

GAP_INTERVALS = 4.5  # a pause of more usual intervals than this is a gap
_SHORTEST_GAP = 0.04  # s
_SLOW_IMU = 1 / 70  # s between samples
_WILDEST = (200.0, 5000.0)  # rad/s and m/s²; beyond any IMU's range


def _undoing(imu: ImuSettings) -> Array | None:
    """Return the matrix (6, 6) that takes a row of readings to true values, if any is given."""
    M = np.eye(6)
    gyro = slice(0, 3)
    accel = slice(3, 6)
    for at, given in (
        ((gyro, gyro), imu.gyroscope_matrix),
        ((gyro, accel), imu.gyroscope_sensitivity),
        ((accel, accel), imu.accelerometer_matrix),
    ):
        M[at] = np.reshape(given or M[at], (3, 3))
    return None if np.array_equal(M, np.eye(6)) else np.linalg.inv(M).T


class Sensors:
    """Drops what is unusable, converts the rest, and counts each kind of fault in `warnings`."""

    def __init__(self, settings: Settings) -> None:
        self.warnings: list[str] = []
        self._counter = WarningCounter(self.warnings, lambda: self._imu_t)
        self._imu_order = StampOrder("IMU samples", self._counter)
        self._orders = {s: StampOrder(f"{s.sensor} samples", self._counter, 5.0) for s in AIDING}
        self._units = ImuUnits(settings, self._counter)
        self._repeats = Repeats(self._counter)
        self._geodesy = Geodesy(settings.gnss)
        self._undo = _undoing(settings.imu)
        self._imu_t = math.nan
        # The other filters find their sensors' delays against the IMU, whatever its own is.
        self._delay = settings.attitude.imu_delay * (settings.filter == "attitude")
        self._interval = math.nan
        self._intervals = np.empty(0)
        self._filter = settings.filter
        self._fix_t: dict[int, float] = {}

    @property
    def current_warnings(self) -> list[str]:
        """Those whose cause has not cleared."""
        return current(self.warnings, self._imu_t)

    def push(self, sample: Block | GnssFix) -> list[Block | LocalFix]:
        """Take one raw sample, and return the checked ones that it completes."""
        sample = with_plain_arrays(sample)
        if isinstance(sample, GnssFix):
            return [self._geodesy.local(sample)] if self._is_usable(sample) else []
        if isinstance(sample, ClippingBlock):  # These are rare events, and no steady stream.
            return [sample]
        if (series := series_of(sample)) is not IMU:
            rows = series.valued(series.rows(sample))
            if np.count_nonzero(rows) < rows.size:
                rows, count = rows[rows[:, 1:].any(1)], len(rows)
                self._counter.add(
                    f"Dropped {{n}} {series.sensor} samples of zero.", count - len(rows)
                )
            return [series.of(run) for run in self._orders[series].push(rows)]
        runs = self._imu_order.push(IMU.rows(sample))
        return [block for run in runs if (block := self._imu(run)) is not None]

    def _imu(self, rows: Array) -> ImuBlock | None:
        rows = self._repeats.without(rows)
        block = self._units.convert(IMU.of(rows)) if len(rows) else None
        if block is None:
            return None
        if np.vdot(block.gyro, block.gyro) + np.vdot(block.accel, block.accel) > _WILDEST[0] ** 2:
            sane = (np.abs([block.gyro, block.accel]).max(2).T <= _WILDEST).all(1)
            self._counter.add("Dropped {n} IMU samples beyond any sensor's range.", int(sum(~sane)))
            block = ImuBlock(block.t[sane], block.gyro[sane], block.accel[sane])
            if not sane.any():
                return None
        self._watch_pace(block.t)
        if self._undo is not None:
            block = ImuBlock(
                block.t, *np.hsplit(np.hstack([block.gyro, block.accel]) @ self._undo, 2)
            )
        return ImuBlock(block.t - self._delay, block.gyro, block.accel) if self._delay else block

    def _watch_pace(self, t: Array) -> None:
        before = self._imu_t
        self._imu_t = t[-1]
        if t[-1] - before < (len(t) + 1) * self._interval:  # no sample is missing
            return
        steps = np.diff(t, prepend=before)
        if math.isnan(self._interval):
            steps = self._intervals = np.concatenate([self._intervals, steps[steps > 0]])
            if len(steps) < 20:
                return
            self._interval = float(np.median(steps))
            self._counter.add(
                "The IMU runs at only {rate:.0f} Hz. Fast motion and vibration are then missed; "
                "100 Hz or more is better.",
                int(self._interval > _SLOW_IMU),
                severity=Severity.NOTE
                if self._filter == "ins"
                else Severity.MINOR,  # as autopilots log it
                permanent=True,
                rate=1 / self._interval,
            )
        gaps = steps[steps > max(GAP_INTERVALS * self._interval, _SHORTEST_GAP)]
        if len(gaps):
            self._counter.add(
                "The IMU has {n} gap(s), the first of {s:.2f} s.",
                len(gaps),
                topic="pause",
                s=gaps[0],
            )

    def _is_usable(self, fix: GnssFix) -> bool:
        latitude, longitude, height = fix.geodetic.tolist()
        fault = ""
        if not fix.locked:
            fault = "without a lock"
        elif not (abs(latitude) <= 90 and abs(longitude) <= 360) or abs(height) > 1e6:
            fault = "that are no place on Earth"
        elif abs(latitude) + abs(longitude) < 1e-6:
            fault = "at (0, 0), which a receiver reports before it has a position"
        elif fix.t == self._fix_t.get(fix.antenna):
            fault = "with a repeated or zero stamp"
        if fault:
            normal = not fix.locked or fault.startswith("at (0, 0)")  # an outage is judged as one
            self._counter.add(
                f"Dropped {{n}} GNSS fixes {fault}.",
                severity=Severity.NOTE if normal else Severity.MINOR,
            )
            return False
        self._fix_t[fix.antenna] = fix.t
        if math.isnan(height):
            self._counter.add("{n} GNSS fixes have no height, and were used without it.")
        if not 0 < fix.covariance[0, 0] < math.inf:
            self._counter.add(
                "{n} GNSS fixes have an unknown covariance; gnss.position_sigma is used."
            )
        return True
