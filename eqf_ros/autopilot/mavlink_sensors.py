"""The sensors in an autopilot's MAVLink messages, as samples on the autopilot's clock."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.autopilot.clock import EvenStamps
from eqf_ros.autopilot.frames import FLIP
from eqf_ros.intake.series import (
    BAROMETER,
    CLIPPING,
    DOWNWARD,
    IMU,
    MAGNETOMETER,
    RANGEFINDER,
    Series,
)
from eqf_ros.samples import GnssFix

_UNITS = np.concatenate([1e-3 * FLIP, 9.80665e-3 * FLIP])  # from mrad/s and mg
_MAG_PERIOD = 0.039  # s; RAW_IMU repeats the field
_RAW_INTERVAL = 1e-3  # s between the raw samples that an autopilot counts, on most boards
_UNKNOWN = 65535
_SAME_CLOCK = 2.0  # s


class MavlinkSensors:
    """Gives each sample once, however often it is sent. A row begins with its stamp.

    PX4 takes its own estimates of the biases out of HIGHRES_IMU, and makes those estimates from our
    odometry. SCALED_IMU is outside that loop, so it is the IMU there, as RAW_IMU is on ArduPilot.
    """

    def __init__(self, is_px4: bool, imu_name: str = "") -> None:
        self._imu_name = imu_name or ("SCALED_IMU" if is_px4 else "RAW_IMU")
        self._mag_name = "HIGHRES_IMU" if is_px4 else "RAW_IMU"
        self._even = EvenStamps()
        self.t = self._mag_t = -math.inf  # s, of the last IMU sample as it was stamped
        self._fix_stamp = 0
        self._clipped: int | None = None  # raw samples since the boot

    def streams(self, imu_rate: float, mag: bool, gnss: bool) -> dict[str, float]:
        """Return the messages to ask for, with their rates in Hz. The IMU's is the last."""
        rates = {"SCALED_PRESSURE": 10.0, "DISTANCE_SENSOR": 10.0, "VIBRATION": 25.0}
        if mag and self._mag_name != self._imu_name:
            rates[self._mag_name] = 20.0
        if gnss:
            rates["GPS_RAW_INT"] = 10.0
        rates[self._imu_name] = imu_rate
        return rates

    def rows(self, message: Any) -> dict[Series, Array]:
        """Return the new row of each series that the message has."""
        found = {IMU: self.imu(message), MAGNETOMETER: self.mag(message)}
        name = message.get_type()
        if name == "SCALED_PRESSURE":
            found[BAROMETER] = np.array([1e-3 * message.time_boot_ms, 100 * message.press_abs])
        elif name == "VIBRATION":
            found[CLIPPING] = self._clipping(message)
        elif name == "DISTANCE_SENSOR" and message.orientation == DOWNWARD:
            reading = message.current_distance
            t = 1e-3 * message.time_boot_ms
            if (
                message.min_distance < reading < message.max_distance
                and message.signal_quality != 1
            ):
                found[RANGEFINDER] = np.array([t, reading / 100])
        return {series: row for series, row in found.items() if row is not None}

    def imu(self, message: Any) -> Array | None:
        """Return the row of the gyro and the accelerometer, if the message has a new one."""
        if message.get_type() != self._imu_name or _instance(message):
            return None
        in_ms = self._imu_name == "SCALED_IMU"
        t = 1e-3 * message.time_boot_ms if in_ms else 1e-6 * message.time_usec
        if self.t == (t := float(t)):
            return None
        self.t = t
        whole = np.array(
            [getattr(message, axis + name) for name in ("gyro", "acc") for axis in "xyz"]
        )
        if self._imu_name == "HIGHRES_IMU":
            return np.append(t, whole * np.tile(FLIP, 2))
        # Both firmwares round towards zero, which would be a bias that changes with the sign.
        return np.append(self._even.push(t) if in_ms else t, (whole + np.sign(whole) / 2) * _UNITS)

    def mag(self, message: Any) -> Array | None:
        """Return the row of the magnetic field, if the message has a new one."""
        if message.get_type() != self._mag_name or _instance(message):
            return None
        t = 1e-6 * message.time_usec
        field = [message.xmag, message.ymag, message.zmag]
        if not any(field) or abs(t - self._mag_t) < _MAG_PERIOD:
            return None
        self._mag_t = t
        return np.append(t, FLIP * field * (1e-7 if self._mag_name == "RAW_IMU" else 1e-4))

    def fix(self, message: Any) -> GnssFix | None:
        """Return a new fix. GPS_RAW_INT has no vertical velocity."""
        if message.get_type() != "GPS_RAW_INT" or message.time_usec == self._fix_stamp:
            return None
        self._fix_stamp = message.time_usec
        t = 1e-6 * message.time_usec
        if message.fix_type < 3:
            return None
        height = 1e-3 * (message.alt_ellipsoid or message.alt)
        sigma = 1e-3 * np.array([message.h_acc, message.h_acc, message.v_acc, message.vel_acc])
        sigma[sigma == 0] = np.nan
        course = math.radians(message.cog / 100)
        velocity = np.full(3, np.nan)
        if _UNKNOWN not in (message.vel, message.cog):
            velocity[:2] = message.vel / 100 * np.array([math.sin(course), math.cos(course)])
        return GnssFix(
            t if abs(t - self.t) < _SAME_CLOCK else self.t,  # a recent PX4 gives UTC
            0,
            np.array([1e-7 * message.lat, 1e-7 * message.lon, height]),
            np.diag(sigma[:3] ** 2),
            velocity,
            np.full(3, sigma[3]),
        )

    def _clipping(self, message: Any) -> Array | None:
        before, self._clipped = self._clipped, message.clipping_0
        if before is None or message.clipping_0 <= before:
            return None
        return np.array([self.t, (message.clipping_0 - before) * _RAW_INTERVAL])


def _instance(message: Any) -> int:
    return message.id if "id" in message.fieldnames else 0  # else that is the type's number
