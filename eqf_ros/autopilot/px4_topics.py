"""PX4's messages under /fmu as samples, and odometry as one of them.

Only fields are read and set, by name, so bags and topics share this, and so do the versions of PX4.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from eqf_ros.autopilot.frames import FLIP, Sent
from eqf_ros.intake.series import DOWNWARD
from eqf_ros.samples import GnssFix

RECEIVER_DELAY = 0.11  # s before its stamp at which a usual receiver has measured
# For each stream: its topics under /fmu/out, with their types in px4_msgs.
STREAMS = {
    "imu": {"sensor_combined": "SensorCombined"},
    "mag": {"vehicle_magnetometer": "VehicleMagnetometer"},
    "pressure": {"vehicle_air_data": "VehicleAirData"},
    "range": {"distance_sensor": "DistanceSensor"},
    "gnss": {"vehicle_gps_position": "SensorGps", "vehicle_gnss": "VehicleGnss"},
}
SKIPPING = (
    "PX4 skips IMU samples on their way to DDS, so vibration aliases. Set IMU_INTEG_RATE to 100, "
    "the rate of the topic."
)
_INVALID = 0x7FFFFFFF
_FIX_TYPES = range(3, 7)  # 3D to RTK
_NED = 1
_FRD = 2
_BODY_FRD = 3
_ENOUGH = 100  # samples


class ImuRows:
    """Turns SensorCombined into rows, and notices when samples are `skipping`."""

    def __init__(self) -> None:
        self._stamp = self._count = 0
        self._skipped = 0.0  # the recent share of intervals in which some were

    @property
    def skipping(self) -> bool:
        """Whether most of the samples lack the one before them."""
        return self._count > _ENOUGH and self._skipped > 0.5

    def row(self, message: Any) -> list[float]:
        """Return the stamp, gyro and accelerometer. They are means, so the stamp is midway."""
        span = int(message.gyro_integral_dt)
        stamp = int(message.timestamp)
        self._skipped += ((stamp - self._stamp > 1.5 * span > 0) - self._skipped) / _ENOUGH
        self._stamp = stamp
        self._count = self._count + 1
        valid = 1.0 if message.accelerometer_timestamp_relative != _INVALID else math.nan
        gyro = message.gyro_rad * FLIP
        accel = message.accelerometer_m_s2 * FLIP * valid
        return [1e-6 * (stamp - span / 2), *gyro, *accel]


def clipping_row(message: Any) -> list[float]:
    """Return the stamp and the span in s of a SensorCombined whose accelerometer has clipped."""
    return [1e-6 * message.timestamp, 1e-6 * message.accelerometer_integral_dt]


def aiding_row(stream: str, message: Any) -> list[float]:
    """Return the stamp and the values of a message of `mag`, `pressure` or `range`."""
    if stream == "mag":
        return [1e-6 * message.timestamp_sample, *(1e-4 * FLIP * message.magnetometer_ga)]
    if stream == "pressure":
        return [1e-6 * message.timestamp_sample, message.baro_pressure_pa]
    usable = message.min_distance < message.current_distance < message.max_distance
    usable = usable and message.orientation == DOWNWARD and message.signal_quality != 0
    return [1e-6 * message.timestamp, message.current_distance if usable else math.nan]


def gnss_fix(message: Any, delay_is_set: bool) -> GnssFix:
    """Return a SensorGps of any version, or a VehicleGnss."""
    if own := getattr(message, "receiver", None):  # PX4 has taken the delay out of its stamp
        t = 1e-6 * message.timestamp_sample
        place = (own.latitude, own.longitude, own.altitude_ellipsoid)
        velocity = (own.vel_east, own.vel_north, -own.vel_down)
        sigma = own.speed_accuracy
    else:
        own = message
        t = 1e-6 * message.timestamp - (0.0 if delay_is_set else RECEIVER_DELAY)
        if hasattr(own, "lat"):
            place = 1e-7 * own.lat, 1e-7 * own.lon, 1e-3 * own.alt_ellipsoid
        else:
            place = own.latitude_deg, own.longitude_deg, own.altitude_ellipsoid_m
        velocity = (own.vel_e_m_s, own.vel_n_m_s, -own.vel_d_m_s)
        sigma = own.s_variance_m_s
    measured = np.array(velocity) * (1.0 if own.vel_ned_valid else math.nan)
    covariance = np.diag(np.square([own.eph, own.eph, own.epv]))
    locked = own.fix_type in _FIX_TYPES
    return GnssFix(t, 0, np.array(place), covariance, measured, np.full(3, sigma), locked)


def odometry_fields(sent: Sent) -> dict[str, Any]:
    """Return the fields of a VehicleOdometry."""
    vectors = {
        "position": sent.position,
        "q": sent.quaternion_wxyz,
        "velocity": sent.twist[:3],
        "angular_velocity": sent.twist[3:],
        "position_variance": sent.pose_variances[:3],
        "orientation_variance": sent.pose_variances[3:],
        "velocity_variance": sent.twist_variances[:3],
    }
    return {
        **dict.fromkeys(("timestamp", "timestamp_sample"), round(1e6 * max(sent.t, 0.0))),
        **{name: np.array(values, np.float32) for name, values in vectors.items()},
        "pose_frame": _NED if sent.is_ned else _FRD,
        "velocity_frame": _BODY_FRD,
        "reset_counter": sent.reset_counter,
        "quality": sent.quality,
    }
