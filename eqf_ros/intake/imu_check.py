"""Faults of an IMU that its own samples show: a force that is not gravity, and clipping."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array, count
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.samples import ImuBlock
from eqf_ros.tally import Tally, Weight

_PERIOD = 0.25  # s
_NEAR_GRAVITY = 0.25  # share by which a mean force may differ from it
_CERTAIN = 6.0  # s for which no vehicle keeps up another force from the moment it is switched on
_LEAST_RANGE = np.repeat([0.5, 15.0], 3)  # rad/s and m/s² of any real sensor
_AT_LIMIT, _NEAR_LIMIT, _PILE = 0.999, 0.98, 4  # shares of the peak, and samples
_MANY = 20  # clipped readings, which are more than a landing's
_BEYOND = 0.3  # share of its range by which a clipped reading may fall short
_NAMES = (("gyro", "rad/s"), ("accelerometer", "m/s²"))


class ImuCheck:
    """`doubt` keeps a filter from starting, and `fault` is the same once it is certain."""

    def __init__(self, gravity: float, imu: ImuBuffer, tally: Tally) -> None:
        self._gravity, self._imu, self._tally = gravity, imu, tally
        self._peak, self._at, self._near = np.zeros((3, 6))
        self._clips, self._notable = np.zeros(6, bool), _LEAST_RANGE
        self.clear()

    def clear(self) -> None:
        """Judge the accelerometer anew."""
        self._t, self._wrong_for, self._felt_gravity = -np.inf, 0.0, False
        self.doubt = self.fault = ""

    def push(self, block: ImuBlock) -> None:
        """Take the samples that the buffer has just been given."""
        sizes = np.abs(np.concatenate([block.gyro, block.accel], 1))
        if count(sizes > self._notable):
            self._watch_peaks(sizes)
        imu = self._imu
        if not self._felt_gravity and abs(imu.end - self._t) > _PERIOD <= imu.end - imu.start:
            self._t = imu.end
            self._weigh(imu.between(imu.end - _PERIOD, imu.end).accel.mean(0))

    def condemn(self, fault: str) -> None:
        """Take a fault of the IMU that another sensor has shown."""
        self.doubt = self.fault = fault

    def clipping_noise(self, block: ImuBlock) -> Array | None:
        """Return the densities (12,) that stand for what the clipped readings of a block lack."""
        if not count(self._clips):
            return None
        at = np.abs(np.concatenate([block.gyro, block.accel], 1)) >= _AT_LIMIT * self._peak
        # The loss has one sign for as long as it lasts, which is taken to be half a second.
        return np.pad(self._clips * _BEYOND * self._peak * at.mean(0) * 0.5**0.5, (0, 6))

    def _weigh(self, force: Array) -> None:
        size = float(np.linalg.norm(force))
        self._felt_gravity = abs(size / self._gravity - 1) < _NEAR_GRAVITY
        self._wrong_for += _PERIOD
        cause = "Its driver has the wrong range or unit."
        if size < 0.4 * self._gravity:
            cause = "Gravity seems to have been removed: use the raw readings."
        said = f"The accelerometer averages {size:.1f} m/s², where gravity is {self._gravity:.1f}."
        self.doubt = "" if self._felt_gravity else f"{said} {cause}"
        self.fault = self.doubt if self._wrong_for >= _CERTAIN else ""

    def _watch_peaks(self, sizes: Array) -> None:
        """A sensor that clips piles its readings up at the peak, where a free one has few."""
        peak = np.maximum(self._peak, sizes.max(0))
        before, self._peak = self._peak, peak
        self._notable = np.maximum(_NEAR_LIMIT * peak, _LEAST_RANGE)
        at = (sizes >= _AT_LIMIT * peak).sum(0)
        near = (sizes >= _NEAR_LIMIT * peak).sum(0) - at
        self._near = self._near * (before >= _NEAR_LIMIT * peak) + near
        self._at = self._at * (before >= _AT_LIMIT * peak) + at
        self._clips = (self._at >= _PILE + self._near) & (peak > _LEAST_RANGE)
        for axis in np.flatnonzero(self._clips * at).tolist():
            name, unit = _NAMES[axis // 3]
            self._tally.add(
                f"The {name} clipped at {{peak:.3g}} {unit} in {{n}} readings. Widen its range.",
                int(at[axis]),
                weight=Weight.GRAVE if self._at[axis] > _MANY else Weight.MINOR,
                peak=peak[axis],
            )
