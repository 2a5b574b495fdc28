"""What an estimator reports, and the interface that every filter has."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.samples import Sample


@dataclass(frozen=True)
class Calibrated:
    """A quantity that is calibrated online. Rotations are given as rotation vectors."""

    value: Array  # (n,)
    sigma: Array  # (n,) standard deviations
    unit: str


@dataclass(frozen=True)
class Estimate:
    """The IMU's state at time `t`, in a world frame with z up.

    `covariance` is in physical terms, whatever the filter's symmetry. Its order is attitude,
    velocity, position, gyro bias, accelerometer bias. The attitude error e is about the world's
    axes, R_true = exp(e) R_world_imu; the others are plain differences.

    The world is REP 105's `map`. Global corrections move `T_map_odom` with them, so the pose in
    `odom`, inv(T_map_odom) T_world_imu, does not jump.
    """

    t: float  # s, on the IMU's clock
    R_world_imu: Array  # (3, 3)
    velocity: Array  # (3,) m/s, in the world
    position: Array  # (3,) m
    gyro_bias: Array  # (3,) rad/s
    accel_bias: Array  # (3,) m/s²
    covariance: Array  # (15, 15)
    # camera_rotation and camera_position (of T_imu_cam), intrinsics, time_offset, lever_arm_0, ...
    calibration: dict[str, Calibrated] = field(default_factory=dict)
    # Figures for plots and diagnostics: features, landmarks, <sensor>_nis, ...
    figures: dict[str, float] = field(default_factory=dict)
    T_map_odom: Array = field(default_factory=lambda: np.eye(4))  # a yaw and a translation
    datum: Array | None = None  # (3,) where the world is ENU: its origin, as in LocalFix


class State(Enum):
    """How far the estimate can be trusted. Estimates come only while tracking or degraded."""

    WAITING = "waiting"
    TRACKING = "tracking"
    DEGRADED = "degraded"
    LOST = "lost"


@dataclass(frozen=True)
class Health:
    """The estimator's state, and a sentence that says why where it is not tracking."""

    state: State
    reason: str = ""
    contradicted: bool = False  # the camera and the IMU are at odds, and not merely silent


class Filter(Protocol):
    """Takes samples in the order of their arrival, and sorts out their timing itself."""

    health: Health
    last: Estimate | None  # what a restart continues from
    resets: int
    warnings: list[str]

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the corrected estimates that it completes, oldest first."""

    def reset(self, reason: str) -> None:
        """Start afresh, continuing from the last pose. Time may then begin anywhere."""

    def landmarks(self) -> Array:
        """Return the points (n, 3) in the world, in m, that the filter now holds or just used."""
