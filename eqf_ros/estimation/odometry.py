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
    advanced,
    increments,
    integrate,
)
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.rig_check import rigid_transform
from eqf_ros.settings.root import Settings

_LONGEST_PREDICTION = 1.0  # s
_COVARIANCE_LIFE = 0.05  # s; it hardly changes in that time, and is most of the work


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
        T_base_imu = mounting(settings)
        self._R_base_imu, self._arm = T_base_imu[:3, :3], se3.inverse(T_base_imu)[:3, 3]
        # The twist (6, 3) that the IMU's angular rate gives the base.
        self._by_rate = np.vstack([-self._R_base_imu @ so3.hat(self._arm), self._R_base_imu])
        self._covariance, self._covariance_t = np.zeros((12, 12)), -np.inf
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
        self._estimate, self._covariance_t = estimate, -np.inf

    def predict(self) -> Odometry | None:
        """Return the odometry in `odom` at the newest sample, or None without a recent estimate."""
        estimate, t = self._estimate, self._imu.end
        if estimate is None or not abs(t - estimate.t) < _LONGEST_PREDICTION:
            return None
        first, imu = _state(estimate), self._imu.between(estimate.t, t)
        R_odom_map = estimate.T_map_odom[:3, :3].T
        if t - self._covariance_t < _COVARIANCE_LIFE:
            state = advanced(first, increments(imu, first.bias)[-1], self._gravity)
        else:
            motion = integrate(first, imu, self._gravity)
            F, state = motion.transition, motion.state
            P = F @ estimate.covariance @ F.T + motion.noise(self._densities)
            self._covariance, self._covariance_t = self._mapped(state, P, R_odom_map), t
        if not self._moves:
            state = replace(first, R=state.R)
        odometry = self._for_base(t, state, imu.gyro[-1], estimate.T_map_odom, self._covariance)
        total = self._covariance.sum() + odometry.twist.sum() + odometry.position.sum()
        return odometry if np.isfinite(total) else None

    def corrected(self, estimate: Estimate, in_map: bool) -> Odometry:
        """Return an estimate for the base frame at its own time, in `map` or in `odom`."""
        state, T_map_world = _state(estimate), np.eye(4) if in_map else estimate.T_map_odom
        covariance = self._mapped(state, estimate.covariance, T_map_world[:3, :3].T)
        gyro = self._imu.between(estimate.t, estimate.t).gyro[-1]
        return self._for_base(estimate.t, state, gyro, T_map_world, covariance)

    def _for_base(
        self, t: float, state: InertialState, gyro: Array, T_map_world: Array, covariance: Array
    ) -> Odometry:
        R_world_map, R_base_imu = T_map_world[:3, :3].T, self._R_base_imu
        twist = self._by_rate @ (gyro - state.bias[:3])
        twist[:3] += R_base_imu @ (state.v @ state.R)
        return Odometry(
            t,
            R_world_map @ state.R @ R_base_imu.T,
            R_world_map @ (state.p + state.R @ self._arm - T_map_world[:3, 3]),
            covariance[:6, :6],
            twist,
            covariance[6:, 6:],
        )

    def _mapped(self, state: InertialState, P: Array, R_world_map: Array) -> Array:
        """Return the covariance (12, 12) of the pose and the twist, given the estimate's."""
        R_base_map = self._R_base_imu @ state.R.T
        across = so3.hat(np.array([state.R @ self._arm, state.v]))
        J = np.zeros((12, 15))
        J[:3, POSITION] = J[3:6, ATTITUDE] = R_world_map
        J[:3, ATTITUDE] = -R_world_map @ across[0]
        J[6:9, VELOCITY], J[6:9, ATTITUDE] = R_base_map, R_base_map @ across[1]
        J[6:, GYRO_BIAS] = -self._by_rate
        covariance = J @ P @ J.T
        # The twist holds one reading of the gyro, with that reading's noise.
        variance = self._densities[0] ** 2 / self._imu.interval
        covariance[6:, 6:] += variance * self._by_rate @ self._by_rate.T
        return covariance


def _state(estimate: Estimate) -> InertialState:
    bias = np.concatenate([estimate.gyro_bias, estimate.accel_bias])
    return InertialState(estimate.R_world_imu, estimate.velocity, estimate.position, bias)


def mounting(settings: Settings) -> Array:
    """Return T_base_imu (4, 4)."""
    given = settings.output.T_base_imu
    return rigid_transform(np.reshape(given, (4, 4)), "output.T_base_imu") if given else np.eye(4)
