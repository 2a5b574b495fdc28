"""The samples between the nodes: tables of float64 in PointCloud2, which any bag tool reads."""

from __future__ import annotations

import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, PointField

from eqf_ros.arrays import Array
from eqf_ros.intake.series import Series
from eqf_ros.recordings import outgoing
from eqf_ros.recordings.messages import split_stamp, table_of
from eqf_ros.samples import LocalFix

FIX_COLUMNS = (
    "t",
    "antenna",
    *"xyz",
    *(f"covariance_{row}{column}" for row in "xyz" for column in "xyz"),
    *(f"{name}_{axis}" for name in ("velocity", "velocity_sigma") for axis in "xyz"),
    *(f"datum_{name}" for name in ("latitude", "longitude", "height")),
)
DEPTH = 500  # blocks: ten seconds, so that a stalled estimator loses no sample


def columns_of(series: Series) -> tuple[str, ...]:
    """Return the fields of a series' table."""
    return ("t", *series.columns)


def block_of(series: Series, cloud: PointCloud2) -> Any:
    """Return the samples in a series' table."""
    return series.of(table_of(cloud, columns_of(series)))


def rows_of(cloud: PointCloud2) -> list[dict[str, float]]:
    """Return the rows of any table, by the names of its columns."""
    names = [field.name for field in cloud.fields]
    return [dict(zip(names, row, strict=True)) for row in table_of(cloud, names).tolist()]


def fix_row(fix: LocalFix) -> Array:
    """Return a fix as FIX_COLUMNS."""
    vectors = (fix.position, fix.covariance.ravel(), fix.velocity, fix.velocity_sigma, fix.datum)
    return np.concatenate([np.array([fix.t, fix.antenna]), *vectors])


def fix_of(row: Array) -> LocalFix:
    """Return the fix in a row of FIX_COLUMNS."""
    covariance = row[5:14].reshape(3, 3)
    return LocalFix(float(row[0]), int(row[1]), row[2:5], covariance, *row[14:].reshape(3, 3))


def frames_message(frames: Mapping[str, str]) -> DiagnosticStatus:
    """Return the message of eqf/frames, with the frame_id of each sensor."""
    return DiagnosticStatus(values=[KeyValue(key=key, value=name) for key, name in frames.items()])


def fill(message: Any, fields: outgoing.Fields) -> Any:
    """Set the fields of an rclpy message, and return it."""
    for name, value in fields.items():
        if isinstance(value, dict):
            fill(getattr(message, name), value)
        elif name == "fields":
            message.fields = [PointField(**field) for field in value]
        elif name == "data":  # any other sequence would be checked byte by byte
            message.data = array.array("B", value.tobytes())
        else:
            setattr(message, name, value)
    return message


def set_stamp(message: Any, t: float) -> None:
    """Stamp a message. ROS has no time before zero."""
    message.header.stamp.sec, message.header.stamp.nanosec = split_stamp(max(t, 0.0)).values()


class TablePublisher:
    """Publishes tables reliably. The message is kept, for building its fields is the slow part."""

    def __init__(self, node: Node, topic: str, depth: int = DEPTH, latched: bool = False) -> None:
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=depth, durability=durability)
        self.publisher = node.create_publisher(PointCloud2, topic, qos)
        self._message, self._columns = PointCloud2(), tuple[str, ...]()

    def publish(self, t: float, frame: str, rows: Array, columns: Sequence[str]) -> None:
        """Send `rows` (n, len(columns))."""
        message = self._message
        if tuple(columns) != self._columns:
            self._columns = tuple(columns)
            fill(message, outgoing.table(rows, columns))
        set_stamp(message, t)
        message.header.frame_id, message.width, message.row_step = frame, len(rows), 8 * rows.size
        message.data = array.array("B", np.asarray(rows, "<f8").tobytes())
        self.publisher.publish(message)
