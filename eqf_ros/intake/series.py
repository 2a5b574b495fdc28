"""The kinds of sample that are stamped rows of numbers, each declared once.

Folders, bags, flight logs, topics and the checks all work from these declarations. Images and GNSS
fixes are not rows, and have readers of their own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.samples import ClippingBlock, ImuBlock, MagBlock, PressureBlock, RangeBlock


@dataclass(frozen=True)
class Logged:
    """Where an autopilot logs a series. Three fields are a vector in FRD."""

    message: str
    fields: tuple[str, ...]
    scale: float = 1.0  # to SI
    # A row counts only if these of its columns, as far as it has them, lie between two values.
    only: Mapping[str, tuple[float, float]] = field(default_factory=dict)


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
    topics: str = ""  # a pattern for its topic in a bag, if other sensors have the same type
    may_lapse: bool = False  # whether a sample without a value is normal, and no fault

    def rows(self, block: Any) -> Array:
        """Return a block as rows (n, 1 + columns) that begin with the stamp."""
        parts = map(np.asarray, vars(block).values())
        return np.concatenate([part if part.ndim > 1 else part[:, None] for part in parts], 1)

    def valued(self, rows: Array) -> Array:
        """Return the rows without those that normally have no value."""
        return rows[(rows[:, 1] > 0) & (rows[:, 1] < np.inf)] if self.may_lapse else rows

    def joined(self, blocks: Iterable[Any]) -> Any:
        """Return blocks as one."""
        parts = zip(*(vars(block).values() for block in blocks), strict=True)
        return self.block(*map(np.concatenate, parts))

    def of(self, rows: Any) -> Any:
        """Return the block that such rows hold."""
        rows = np.asarray(rows).reshape(-1, 1 + len(self.columns))
        if len(self.fields) == len(self.columns):
            return self.block(*rows.T)
        return self.block(rows[:, 0], *[rows[:, i : i + 3] for i in range(1, rows.shape[1], 3)])


XYZ = "{0}_x [{1}],{0}_y [{1}],{0}_z [{1}]".format
DOWNWARD = 25  # in MAVLink's list of orientations, which ArduPilot and PX4 follow
_HEALTHY = {"Health": (1, 1)}
_DOWN = (DOWNWARD, DOWNWARD)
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
    dataflash=Logged("MAG", ("MagX", "MagY", "MagZ"), 1e-7, _HEALTHY),
    ulog=Logged("vehicle_magnetometer", tuple(f"magnetometer_ga[{i}]" for i in range(3)), 1e-4),
)
BAROMETER = Series(
    name="pressure",
    sensor="barometer",
    block=PressureBlock,
    columns=("pressure",),
    file="baro0/data.csv",
    header="pressure [Pa]",
    message="FluidPressure",
    fields=("fluid_pressure",),
    dataflash=Logged("BARO", ("Press",), only=_HEALTHY),
    ulog=Logged("vehicle_air_data", ("baro_pressure_pa",)),
    topics=r"^(?!.*(diff|water|depth))",
)
RANGEFINDER = Series(
    name="range",
    sensor="rangefinder",
    block=RangeBlock,
    columns=("range",),
    file="range0/data.csv",
    header="range [m]",
    message="Range",
    fields=("range",),
    dataflash=Logged("RFND", ("Dist",), only={"Stat": (4, 4), "Orient": _DOWN}),
    ulog=Logged("distance_sensor", ("current_distance",), only={"orientation": _DOWN}),
    topics=r"^/range$|down|ground|bottom|height|altimeter|rangefinder|lidarlite|hrlv_ez4",
    may_lapse=True,
)
AIDING = [MAGNETOMETER, BAROMETER, RANGEFINDER]  # all but the IMU, which is the clock of the others
# Only the nodes for autopilots give this one. It has no file, and no type in sensor_msgs.
CLIPPING = Series(
    name="clipping",
    sensor="clipping",
    block=ClippingBlock,
    columns=("seconds",),
    file="",
    header="",
    message="",
    fields=("seconds",),
)


def beside_imu() -> list[Series]:
    """Return all that can reach the estimator, but for the IMU."""
    return [*AIDING, CLIPPING]


def series_of(block: object) -> Series:
    """Return the declaration of a block."""
    if isinstance(block, ImuBlock):
        return IMU
    return next(series for series in beside_imu() if isinstance(block, series.block))
