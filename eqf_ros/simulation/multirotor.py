"""A quadrotor with four motors and legs, for an autopilot to fly. The IMU is at its centre."""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.lie import so3

HOVER_THRUST, THRUST_CURVE = 0.4, 0.5  # share of the full thrust; share of that which is quadratic
# Front right, back left, front left, back right: the order of both firmwares. Per unit of each
# one's share of the full thrust, the angular accelerations in rad/s².
_TURNING = np.array([[-1, 1, 1, -1], [-1, 1, -1, 1], [-1, -1, 1, 1]]) * [[70.0], [70.0], [8.0]]
_MOTOR_LAG = 0.025  # s
_DRAG, _SPIN_DRAG = 0.25, 0.5  # 1/s
_GUST, _GUST_TIME = 0.15, 1.0  # m/s² and s
_GUSTINESS = 0.25
LEGS = 40.0  # rad/s


class Multirotor:
    """It begins on the ground, which is where its height is zero."""

    def __init__(
        self, heading: float, gravity: float, rng: np.random.Generator, wind: float = 0.0
    ) -> None:
        """`wind` is its mean speed in m/s. It blows along x, with gusts of a quarter of that."""
        self.R = so3.exp(heading * so3.E3)
        self.rate, self.velocity, self.position, self._gust = np.zeros((4, 3))
        self.thrusts = np.zeros(4)  # shares of the full one
        self.legs = LEGS  # rad/s at which they would spring
        self.downdraught = 0.0  # m/s²
        self._wind = np.array([wind, 0.0, 0.0])
        self._gust_sigma = _GUST + _DRAG * wind * _GUSTINESS
        self._gravity = gravity
        self._rng = rng

    @property
    def stands(self) -> bool:
        """Whether the legs touch the ground."""
        return bool(self.position[2] < self._gravity / self.legs**2)

    def step(self, commands: Array, dt: float) -> Array:
        """Take the motors' `commands` (4,) from 0 to 1. Return an ideal IMU's means (6,)."""
        wanted = commands * (1 - THRUST_CURVE + THRUST_CURVE * commands)
        self.thrusts = self.thrusts + (wanted - self.thrusts) * dt / _MOTOR_LAG
        lift = self.thrusts.sum() / 4 / HOVER_THRUST * self._gravity
        force = lift * self.R[:, 2] - _DRAG * self.velocity
        spin_up = _TURNING @ self.thrusts - _SPIN_DRAG * self.rate
        if self.stands:
            push = (
                self._gravity - self.legs**2 * self.position[2] - 2 * self.legs * self.velocity[2]
            )
            grip = LEGS * min(max(push, 0.0) / self._gravity, 1.0)
            force += [*(-grip * self.velocity[:2]), max(push, 0.0)]
            spin_up += grip * (LEGS * (so3.hat(so3.E3) @ self.R[2]) - 2 * self.rate)
        else:
            kick = self._rng.normal(0, self._gust_sigma * math.sqrt(2 * dt / _GUST_TIME), 3)
            self._gust = self._gust * (1 - dt / _GUST_TIME) + kick
            force += self._gust + _DRAG * self._wind - self.downdraught * so3.E3
        rate = self.rate + dt / 2 * spin_up
        change = dt * (force - self._gravity * so3.E3)
        half = so3.exp(dt / 2 * rate)
        middle = self.R @ half
        self.R = middle @ half
        self.rate = self.rate + dt * spin_up
        self.position = self.position + dt * (self.velocity + change / 2)
        self.velocity = self.velocity + change
        return np.concatenate([rate, force @ middle])
