"""Samples as ROS messages, given as nested fields, so that a bag and a live player share them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.recordings.messages import TRACK_COLUMNS, split_stamp
from eqf_ros.samples import GnssFix, Image, ImuBlock, MagBlock, RawSample

Fields = dict[str, Any]
TOPICS = {
    "imu": "sensor_msgs/msg/Imu",
    "mag": "sensor_msgs/msg/MagneticField",
    "gnss/fix": "sensor_msgs/msg/NavSatFix",
    "gnss2/fix": "sensor_msgs/msg/NavSatFix",
    "gnss/velocity": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "image": "sensor_msgs/msg/Image",
    "eqf/tracks": "sensor_msgs/msg/PointCloud2",
    "groundtruth": "geometry_msgs/msg/PoseStamped",
}
_NO_ORIENTATION = np.array([-1.0, *[0.0] * 8])


def header(t: float, frame: str) -> Fields:
    """Return a std_msgs/Header."""
    return {"stamp": split_stamp(t), "frame_id": frame}


def vector(values: Any) -> Fields:
    """Return a Vector3, a Point or, of four values, a Quaternion."""
    return dict(zip("xyzw", map(float, values), strict=False))


def messages_of(sample: RawSample) -> Iterator[tuple[float, str, Fields]]:
    """Yield the time, the topic and the fields of each message that carries `sample`."""
    if isinstance(sample, ImuBlock):
        for t, gyro, accel in zip(sample.t.tolist(), sample.gyro, sample.accel, strict=True):
            fields = {"angular_velocity": vector(gyro), "linear_acceleration": vector(accel)}
            yield _stamped(t, "imu", "imu", fields | {"orientation_covariance": _NO_ORIENTATION})
    elif isinstance(sample, MagBlock):
        for t, field in zip(sample.t.tolist(), sample.field, strict=True):
            yield _stamped(t, "mag", "imu", {"magnetic_field": vector(field)})
    elif isinstance(sample, GnssFix):
        yield from _fix_messages(sample)
    elif isinstance(sample, Image):
        height, width = sample.pixels.shape
        size = {"height": height, "width": width, "step": width}
        fields = {**size, "encoding": "mono8", "data": sample.pixels.ravel()}
        yield _stamped(sample.t, "image", "camera", fields)
    else:
        rows = np.column_stack([sample.ids, sample.uv])
        yield _stamped(sample.t, "eqf/tracks", "camera", table(rows, TRACK_COLUMNS))


def table(rows: Array, columns: Sequence[str]) -> Fields:
    """Return a PointCloud2, without its header, that holds rows of float64 values."""
    return {
        "height": 1,
        "width": len(rows),
        "fields": [
            {"name": name, "offset": 8 * i, "datatype": 8, "count": 1}
            for i, name in enumerate(columns)
        ],
        "point_step": 8 * len(columns),
        "row_step": 8 * rows.size,
        "data": np.ascontiguousarray(rows, "<f8").ravel().view(np.uint8),
    }


def _stamped(t: float, topic: str, frame: str, fields: Any) -> tuple[float, str, Fields]:
    return t, topic, {"header": header(t, frame), **fields}


def _fix_messages(fix: GnssFix) -> Iterator[tuple[float, str, Fields]]:
    if fix.antenna == 0 and np.isfinite(fix.velocity[:2]).all():
        variance = np.concatenate([np.nan_to_num(fix.velocity_sigma) ** 2, np.zeros(3)])
        twist = {"linear": vector(np.nan_to_num(fix.velocity))}
        fields = {"twist": {"twist": twist, "covariance": np.diag(variance).ravel()}}
        yield _stamped(fix.t, "gnss/velocity", "map", fields)
    known = np.isfinite(fix.covariance).all()
    place: Fields = dict(
        zip(("latitude", "longitude", "altitude"), fix.geodetic.tolist(), strict=True)
    )
    place["status"] = {"status": 0 if fix.locked else -1}
    place["position_covariance"] = fix.covariance.ravel() if known else np.zeros(9)
    place["position_covariance_type"] = 3 if known else 0
    yield _stamped(fix.t, "gnss2/fix" if fix.antenna else "gnss/fix", "antenna", place)
