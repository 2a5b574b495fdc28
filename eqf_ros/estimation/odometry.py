"""The estimate as a controller needs it: for the vehicle's frame, and predicted to the present."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.imu_noise import densities
from eqf_ros.filters.inertial import (
    ATTITUDE,
    GYRO_BIAS,
    POSITION,
    VELOCITY,
    InertialState,
    integrate,
)
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.rig_check import rigid_transform
from eqf_ros.settings.root import Settings

_LONGEST_PREDICTION = 1.0  # s


@dataclass(frozen=True)
class Odometry:
    """The base frame's pose in a world frame, and its twist in its own, as in nav_msgs/Odometry.

    Both covariances have the translation first. The pose's rotation is about the world's axes.
    """

    t: float  # s, on the IMU's clock
    R_world_base: Array  # (3, 3)
    position: Array  # (3,) m
    pose_covariance: Array  # (6, 6)
    twist: Array  # (6,) m/s, then rad/s
    twist_covariance: Array  # (6, 6)


class Predictor:
    """Carries the latest estimate on with the IMU samples that have come since."""

    def __init__(self, settings: Settings) -> None:
        self.T_base_imu = mounting(settings)
        self._T_imu_base = se3.inverse(self.T_base_imu)
        self._densities, self._gravity = densities(settings.imu), settings.imu.gravity
        self._moves = settings.filter != "attitude"
        self._imu = ImuBuffer(2 * _LONGEST_PREDICTION)
        self._estimate: Estimate | None = None

    def push(self, imu: ImuBlock) -> None:
        """Take the next IMU samples. A step back in time starts afresh."""
        if imu.t[-1] < self._imu.end:
            self._imu, self._estimate = ImuBuffer(self._imu.seconds), None
        self._imu.append(imu)

    def correct(self, estimate: Estimate | None) -> None:
        """Go on from this estimate. None stops the predictions."""
        self._estimate = estimate

    def predict(self) -> Odometry | None:
        """Return the odometry in `odom` at the newest sample, or None without a recent estimate."""
        estimate = self._estimate
        if estimate is None or not abs(self._imu.end - estimate.t) < _LONGEST_PREDICTION:
            return None
        bias = np.concatenate([estimate.gyro_bias, estimate.accel_bias])
        state = InertialState(estimate.R_world_imu, estimate.velocity, estimate.position, bias)
        imu = self._imu.between(estimate.t, self._imu.end)
        motion = integrate(state, imu, self._gravity)
        F, after = motion.transition, motion.state
        now = replace(
            estimate,
            t=self._imu.end,
            R_world_imu=after.R,
            velocity=after.v if self._moves else state.v,
            position=after.p if self._moves else state.p,
            covariance=F @ estimate.covariance @ F.T + motion.noise(self._densities),
        )
        odometry = self._for_base(now, estimate.T_map_odom)
        total = odometry.pose_covariance.sum() + odometry.twist.sum() + odometry.position.sum()
        return odometry if np.isfinite(total) else None

    def corrected(self, estimate: Estimate, in_map: bool) -> Odometry:
        """Return an estimate for the base frame at its own time, in `map` or in `odom`."""
        return self._for_base(estimate, np.eye(4) if in_map else estimate.T_map_odom)

    def _for_base(self, estimate: Estimate, T_map_world: Array) -> Odometry:
        R_world_map, R = T_map_world[:3, :3].T, estimate.R_world_imu
        R_base_imu, arm = self.T_base_imu[:3, :3], self._T_imu_base[:3, 3]
        rate = self._imu.between(estimate.t, estimate.t).gyro[-1] - estimate.gyro_bias
        R_base_map = R_base_imu @ R.T
        across = so3.hat(np.array([R @ arm, estimate.velocity, arm]))

        J = np.zeros((12, 15))  # of the pose's and the twist's errors, by the estimate's
        J[:3, POSITION] = J[3:6, ATTITUDE] = R_world_map
        J[:3, ATTITUDE] = -R_world_map @ across[0]
        J[6:9, VELOCITY], J[6:9, ATTITUDE] = R_base_map, R_base_map @ across[1]
        J[6:9, GYRO_BIAS], J[9:, GYRO_BIAS] = R_base_imu @ across[2], -R_base_imu
        covariance = J @ estimate.covariance @ J.T
        # One reading of the gyro has its own noise, which acts as an error of the bias does.
        by_reading = J[6:, GYRO_BIAS] * (self._densities[0] / np.sqrt(self._imu.interval))
        linear = R_base_map @ estimate.velocity - R_base_imu @ across[2] @ rate
        return Odometry(
            estimate.t,
            R_world_map @ R_base_map.T,
            R_world_map @ (estimate.position + R @ arm - T_map_world[:3, 3]),
            covariance[:6, :6],
            np.concatenate([linear, R_base_imu @ rate]),
            covariance[6:, 6:] + by_reading @ by_reading.T,
        )


def mounting(settings: Settings) -> Array:
    """Return T_base_imu (4, 4)."""
    given = settings.output.T_base_imu
    return rigid_transform(np.reshape(given, (4, 4)), "output.T_base_imu") if given else np.eye(4)
