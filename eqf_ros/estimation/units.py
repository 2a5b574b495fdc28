"""Tell the IMU's units from its readings."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from eqf_ros.arrays import Array
from eqf_ros.samples import ImuBlock

STANDARD_GRAVITY = 9.80665  # m/s² in one g
ACCEL_SCALES = {"m/s2": 1.0, "g": STANDARD_GRAVITY}
GYRO_SCALES = {"rad/s": 1.0, "deg/s": np.pi / 180}
GYRO_WINDOW_S = 1.0
IN_G = (
    "The accelerometer reads about 1 where gravity is 9.8 m/s², so it is taken to be in g. "
    "Set input.accel_unit to say so, or to overrule this."
)
IN_DEGREES = (
    "The gyro's readings are possible only in deg/s, and are taken as such. "
    "Set input.gyro_unit to say so, or to overrule this."
)
_FASTEST_GYRO = 75.0  # rad/s: above the 4000 deg/s at which the widest MEMS gyros saturate


def typical_size(vectors: Array) -> float:
    """Return the median length of vectors (n, 3)."""
    return float(np.median(np.hypot(np.hypot(vectors[:, 0], vectors[:, 1]), vectors[:, 2])))


def accel_unit(accel: Array, gravity: float) -> str | None:
    """Name the unit in which the typical reading is near gravity. None: neither fits."""
    size = typical_size(accel) / gravity
    if 0.4 < size < 5:
        return "m/s2"
    return "g" if 0.75 < size * STANDARD_GRAVITY < 2.5 else None


def gyro_unit(window: ImuBlock, gravity: float) -> str | None:
    """Name the gyro's unit from about a second of samples in m/s². None: they do not tell.

    Turned into a fixed frame by the right gyro, the accelerometer averages to about gravity.
    Rates 57 times too large spin it round, and the average shrinks.
    """
    if typical_size(window.gyro) > _FASTEST_GYRO:
        return "deg/s"
    turns = np.clip(window.gyro[:-1], -1e4, 1e4) * np.diff(window.t)[:, None]
    if len(turns) < 10:
        return None
    as_radians, as_degrees = (
        _mean_force(turns * scale, window.accel[1:]) / gravity for scale in GYRO_SCALES.values()
    )
    if as_radians < 0.7 and abs(as_degrees - 1) < 0.15:
        return "deg/s"
    # A turn of this size would have been plain in the other unit.
    up = window.accel.mean(axis=0)
    tilting = np.linalg.norm(np.cross(turns, up), axis=1).sum() / max(np.linalg.norm(up), 1e-9)
    return "rad/s" if as_radians >= as_degrees and tilting > 0.2 else None


def _mean_force(turns: Array, accel: Array) -> float:
    R = Rotation.from_rotvec(turns).as_matrix()
    stride = 1
    while stride < len(R):  # all running products, in log n steps
        R[stride:] = R[:-stride] @ R[stride:]
        stride *= 2
    return typical_size(np.einsum("nij,nj->i", R, accel)[None] / len(R))


class GyroVote:
    """Collects the verdicts of successive windows until one unit is beyond doubt."""

    def __init__(self, gravity: float) -> None:
        self._gravity = gravity
        self._lead = 0  # of deg/s over rad/s

    def add(self, window: ImuBlock) -> str | None:
        """Return the unit once it is decided. A flip or a crash can fool a single window."""
        self._lead += {"deg/s": 1, "rad/s": -1, None: 0}[gyro_unit(window, self._gravity)]
        return "deg/s" if self._lead >= 3 else "rad/s" if self._lead <= -3 else None
