"""Two symmetries of the attitude and the gyro bias (chapter 4).

Their physical error is (attitude, gyro bias). The rest of their `InertialState` stays as it is.
"""

from __future__ import annotations

import dataclasses
from abc import ABC

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.blocks import Navigation
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.inertial import ATTITUDE, GYRO_BIAS
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock

INERTIAL_ROWS = np.r_[ATTITUDE, GYRO_BIAS]  # where its errors are among the inertial state's
KEPT = np.ix_(INERTIAL_ROWS, INERTIAL_ROWS)


class Attitude(Navigation, ABC):
    """The part of the inertial system that the gyro alone drives."""

    dim = 6

    def advance(self, imu: ImuBlock) -> tuple[Array, Array]:
        before = self.state
        transition, noise = super().advance(imu)
        self.state = dataclasses.replace(before, R=self.state.R)
        return transition[KEPT], noise[KEPT]

    def bias_output(self, rate: Array, variance: float) -> Output:
        """Return the output of a mean gyro reading (3,) in rad/s that was taken at rest."""
        C = self.chart()[3:, 3:].T
        return Output(rate - self.state.bias[:3], C, self.columns[3:], variance * np.eye(3))

    def _set(self, R: Array, bias_change: Array) -> None:
        bias = self.state.bias + np.concatenate([bias_change, np.zeros(3)])
        self.state = dataclasses.replace(self.state, R=R, bias=bias)


class TangentAttitude(Attitude):
    """The tangent group SO(3) ⋉ so(3): φ((A, a), (R, b)) = (R A, Aᵀ(b - a))."""

    def chart(self) -> Array:
        M = np.eye(6)
        M[3:, 3:] = -self.state.R
        return M

    def correct(self, delta: Array) -> None:
        step = se3.exp(delta)  # as a group this is SE(3)
        R = step[:3, :3] @ self.state.R
        self._set(R, -R.T @ step[:3, 3])

    def curvature(self, delta: Array) -> Array:
        return se3.left_jacobian(delta)


class ImperfectAttitude(Attitude):
    """SO(3) x R^3, which gives the Imperfect-IEKF: φ((A, a), (R, b)) = (R A, b + a)."""

    def chart(self) -> Array:
        return np.eye(6)

    def correct(self, delta: Array) -> None:
        self._set(so3.exp(delta[:3]) @ self.state.R, delta[3:])

    def curvature(self, delta: Array) -> Array:
        J = np.eye(6)
        J[:3, :3] = so3.left_jacobian(delta[:3])
        return J
