"""The kinds of sample that are stamped rows of numbers, each declared once.

Folders, bags, flight logs, topics and the checks all work from these declarations. Images and GNSS
fixes are not rows, and have readers of their own.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.samples import ImuBlock, MagBlock


@dataclass(frozen=True)
class Logged:
    """Where an autopilot logs a series. Three fields are a vector in FRD."""

    message: str
    fields: tuple[str, ...]
    scale: float = 1.0  # to SI


@dataclass(frozen=True, eq=False)
class Series:
    """A kind of sample. Its `block` holds the stamps `t` (n,), then arrays of (n, 3) or (n,)."""

    name: str  # of its topic, and of the setting input.<name>_topic
    sensor: str  # in messages, and in the settings log.<sensor> and <sensor>.enabled
    block: type
    columns: tuple[str, ...]  # after the stamp
    file: str  # below mav0
    header: str
    message: str  # its type in sensor_msgs
    fields: tuple[str, ...]  # of the message, one for each array of the block
    dataflash: Logged | None = None
    ulog: Logged | None = None

    def rows(self, block: Any) -> Array:
        """Return a block as rows (n, 1 + columns) that begin with the stamp."""
        return np.column_stack(list(vars(block).values()))

    def joined(self, blocks: Iterable[Any]) -> Any:
        """Return blocks as one."""
        parts = zip(*(vars(block).values() for block in blocks), strict=True)
        return self.block(*map(np.concatenate, parts))

    def of(self, rows: Any) -> Any:
        """Return the block that such rows hold."""
        rows = np.reshape(rows, (-1, 1 + len(self.columns)))
        if len(self.fields) == len(self.columns):
            return self.block(*rows.T)
        return self.block(rows[:, 0], *(rows[:, i : i + 3] for i in range(1, rows.shape[1], 3)))


XYZ = "{0}_x [{1}],{0}_y [{1}],{0}_z [{1}]".format
IMU = Series(
    name="imu",
    sensor="IMU",
    block=ImuBlock,
    columns=tuple(f"{name}_{axis}" for name in ("gyro", "accel") for axis in "xyz"),
    file="imu0/data.csv",
    header=f"{XYZ('gyro', 'rad/s')},{XYZ('accel', 'm/s^2')}",
    message="Imu",
    fields=("angular_velocity", "linear_acceleration"),
)
MAGNETOMETER = Series(
    name="mag",
    sensor="magnetometer",
    block=MagBlock,
    columns=("x", "y", "z"),
    file="mag0/data.csv",
    header=XYZ("field", "T"),
    message="MagneticField",
    fields=("magnetic_field",),
    dataflash=Logged("MAG", ("MagX", "MagY", "MagZ"), 1e-7),
    ulog=Logged("vehicle_magnetometer", tuple(f"magnetometer_ga[{i}]" for i in range(3)), 1e-4),
)
AIDING = [MAGNETOMETER]  # all but the IMU, which is the clock of the others


def series_of(block: object) -> Series:
    """Return the declaration of a block."""
    return next(series for series in (IMU, *AIDING) if isinstance(block, series.block))
