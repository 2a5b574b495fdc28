"""The one owner of `odom`. It outlives runs, and carries the pose on between corrections."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqf_ros.aids.host import Host
from eqf_ros.aids.status import Axes
from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.odometry import BaseFrame, Odometry
from eqf_ros.filters import gauge
from eqf_ros.filters.inertial import InertialState, advanced, increments, integrate
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_noise import densities
from eqf_ros.lie import se3
from eqf_ros.settings.root import Settings

_LONGEST_PREDICTION = 1.0  # s
_COVARIANCE_LIFE = 0.05  # s; it hardly changes in that time, and is most of the work
_SMOOTH = 0.015  # m; where there is a `map`, any larger correction is kept out of `odom`


class OutputStage:
    """Keeps the last estimate and `T_map_odom`, and predicts from them with the newest samples."""

    def __init__(self, settings: Settings, imu: ImuBuffer, last: Estimate | None = None) -> None:
        self.last, self.T_map_odom = last, np.eye(4)
        self._imu, self._base, self._live = imu, BaseFrame(settings), False
        self._densities, self._gravity = densities(settings.imu), settings.imu.gravity
        self._moves = settings.filter != "attitude"
        self._covariance, self._covariance_t = np.zeros((12, 12)), -np.inf

    def begin(self, T_map_imu: Array) -> None:
        """Let a new run's first pose continue the last one in `odom`."""
        if (last := self.last) is not None:
            T_odom_imu = se3.inverse(last.T_map_odom) @ se3.pose(last.R_world_imu, last.position)
            self.T_map_odom = gauge.joining(T_map_imu, T_odom_imu)

    def correct(self, before: Array, host: Host, offers: Axes) -> None:
        """Learn that an aid has moved the pose (4, 4). What a global one does is not felt."""
        is_global = "heading" in offers or "position" in offers
        if is_global or host.datum is not None:
            after = host.T_world_imu
            step = after[:3, 3] - before[:3, 3]
            if is_global or step @ step > _SMOOTH**2:
                self.T_map_odom = gauge.joining(after, before) @ self.T_map_odom

    def give(self, estimate: Estimate) -> None:
        """Go on from this estimate."""
        self.last, self._live, self._covariance_t = estimate, True, -np.inf

    def stop(self) -> None:
        """Predict nothing until the next estimate."""
        self._live = False

    def predict(self) -> Odometry | None:
        """Return the odometry in `odom` at the newest sample, or None without a recent estimate."""
        estimate, t = self.last, self._imu.end
        if estimate is None or not (self._live and abs(t - estimate.t) < _LONGEST_PREDICTION):
            return None
        first, imu, T = _state(estimate), self._imu.between(estimate.t, t), estimate.T_map_odom
        if t - self._covariance_t < _COVARIANCE_LIFE:
            state = advanced(first, increments(imu, first.bias)[-1], self._gravity)
        else:
            motion = integrate(first, imu, self._gravity)
            F, state = motion.transition, motion.state
            P = F @ estimate.covariance @ F.T + motion.noise(self._densities)
            self._covariance, self._covariance_t = self._mapped(state, P, T), t
        if not self._moves:
            state = replace(first, R=state.R)
        odometry = self._base.odometry(t, state, imu.gyro[-1], T, self._covariance)
        total = self._covariance.sum() + odometry.twist.sum() + odometry.position.sum()
        return odometry if np.isfinite(total) else None

    def corrected(self, estimate: Estimate, in_map: bool) -> Odometry:
        """Return an estimate for the base frame at its own time, in `map` or in `odom`."""
        state, T = _state(estimate), np.eye(4) if in_map else estimate.T_map_odom
        gyro = self._imu.between(estimate.t, estimate.t).gyro[-1]
        covariance = self._mapped(state, estimate.covariance, T)
        return self._base.odometry(estimate.t, state, gyro, T, covariance)

    def _mapped(self, state: InertialState, P: Array, T_map_world: Array) -> Array:
        gyro_variance = self._densities[0] ** 2 / self._imu.interval
        return self._base.covariance(state, P, T_map_world, gyro_variance)


def _state(estimate: Estimate) -> InertialState:
    bias = np.concatenate([estimate.gyro_bias, estimate.accel_bias])
    return InertialState(estimate.R_world_imu, estimate.velocity, estimate.position, bias)
