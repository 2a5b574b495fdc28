"""ROS sensor messages as samples. Only their fields are read, so bags and topics share this."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.intake.series import IMU, Series
from eqf_ros.recordings.images import file_pixels, raw_pixels
from eqf_ros.samples import GnssFix, Tracks
from eqf_ros.settings.calibration import camera_info_values

TRACK_COLUMNS = ("id", "u", "v")
MOST_TRACKS_PER_FRAME = 5000
FLOAT64 = 8  # PointField's name for it
_SAME_EPOCH = 0.05  # s between a fix and its velocity
_UNKNOWN = np.full(3, np.nan)


def stamp_of(message: Any) -> float:
    """Return the header's stamp in s, rounded as a stamp in nanoseconds is in a text file."""
    stamp = message.header.stamp
    return float(stamp.sec * 10**9 + stamp.nanosec) / 1e9


def split_stamp(t: float) -> dict[str, int]:
    """Return the fields of a builtin_interfaces/Time."""
    seconds = math.floor(t)
    return {"sec": seconds, "nanosec": min(round((t - seconds) * 1e9), 999_999_999)}


def xyz(vector: Any) -> tuple[float, float, float]:
    """Return the numbers of a Vector3 or a Point."""
    return vector.x, vector.y, vector.z


def series_row(series: Series, message: Any) -> list[float]:
    """Return a message's stamp and values. An IMU's that are marked as absent are NaN."""
    row = [stamp_of(message)]
    for name in series.fields:
        value = getattr(message, name)
        row += xyz(value) if hasattr(value, "x") else [value]
    # Some drivers write -1 where they mean an unknown covariance, so real readings count. MAVROS
    # marks every magnetic field so.
    if series is IMU and not any(row[4:]):
        marks = (getattr(message, f"{name}_covariance")[0] for name in series.fields)
        row[1:] = [math.nan] * 6 if -1 in marks else row[1:]
    return row


def gnss_fix(message: Any, antenna: int) -> GnssFix:
    """Return a NavSatFix, as yet without a velocity."""
    covariance = np.array(message.position_covariance, float).reshape(3, 3)
    if message.position_covariance_type == 0 or not covariance[0, 0] > 0:
        covariance = np.diag(_UNKNOWN)
    geodetic = np.array([message.latitude, message.longitude, message.altitude], float)
    locked = message.status.status >= 0
    return GnssFix(stamp_of(message), antenna, geodetic, covariance, _UNKNOWN, _UNKNOWN, locked)


class Velocities:
    """Recent velocities of a receiver, which come on a topic of their own, to add to its fixes."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Array, Array]] = deque(maxlen=100)
        self._has_vertical = False

    def add(self, message: Any) -> None:
        """Take a TwistStamped or a TwistWithCovarianceStamped, in ENU."""
        twist, sigma = message.twist, _UNKNOWN
        if hasattr(twist, "covariance"):
            variance = np.array(twist.covariance)[[0, 7, 14]]
            twist, sigma = twist.twist, np.sqrt(np.where(variance > 0, variance, np.nan))
        velocity = np.array(xyz(twist.linear))
        self._has_vertical |= bool(velocity[2])
        if not self._has_vertical:  # MAVROS and NMEA drivers send zero for it
            velocity[2] = np.nan
        self._recent.append((stamp_of(message), velocity, sigma))

    def completed(self, fix: GnssFix) -> GnssFix | None:
        """Return the fix with the velocity of its epoch, or None if that has not come."""
        nearest = min(self._recent, key=lambda entry: abs(entry[0] - fix.t), default=None)
        if nearest is None or abs(nearest[0] - fix.t) > _SAME_EPOCH:
            return None
        return dataclasses.replace(fix, velocity=nearest[1], velocity_sigma=nearest[2])


def image_pixels(message: Any) -> Array:
    """Return an Image or a CompressedImage as (height, width) uint8."""
    if hasattr(message, "format"):
        return file_pixels(message.data, message.format)
    size = message.width, message.height, message.step
    return raw_pixels(message.data, *size, message.encoding, bool(message.is_bigendian))


def camera_info(message: Any) -> dict[str, Any]:
    """Return a CameraInfo as dotted settings. ROS 1 names its matrices in capitals."""
    k, d = (message.k, message.d) if hasattr(message, "k") else (message.K, message.D)
    return camera_info_values(
        message.width, message.height, list(k), message.distortion_model, list(d)
    )


def table_of(cloud: Any, columns: Sequence[str]) -> Array:
    """Return the rows of a PointCloud2 that consists of exactly these float64 fields."""
    fields = [(field.name, field.datatype) for field in cloud.fields]
    if fields != [(name, FLOAT64) for name in columns] or len(cloud.data) % (8 * len(columns)):
        raise EqfError(f"expected a PointCloud2 with the float64 fields {', '.join(columns)}")
    return np.frombuffer(cloud.data, "<f8").reshape(-1, len(columns))


def tracks_of(cloud: Any) -> Tracks:
    """Return the tracks in a PointCloud2."""
    rows = table_of(cloud, TRACK_COLUMNS)[:MOST_TRACKS_PER_FRAME]
    rows = rows[np.abs(rows[:, 0]) < 2**53]
    ids, first = np.unique(rows[:, 0].astype(np.int64), return_index=True)
    return Tracks(stamp_of(cloud), ids, rows[first, 1:])
