"""The faults of a multirotor's IMU that a simulated flight can have."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.simulation.multirotor import HOVER_THRUST, LEGS, Multirotor

_MOTORS_BIAS = np.array([0.002, -0.002, 0.002, 0.1, -0.1, 0.3])  # rad/s and m/s², in a hover
_GYRO_STEP = np.array([0.02, -0.02, 0.02, 0.0, 0.0, 0.0])
_RANGE = 32767.5 * 9.80665 / 2048  # m/s², the last count of a 16 g accelerometer
_DOWNDRAUGHT = 10.0  # m/s²
_DOWNDRAUGHT_HEIGHT = 0.4  # m
_HARD_LEGS = 150.0  # rad/s


def spoiled(readings: Array, vehicle: Multirotor, faults: set[str]) -> Array:
    """Return the readings (6,) with the faults that hold now, and within the sensor's range."""
    if "motors-bias" in faults:
        readings = readings + _MOTORS_BIAS * min(vehicle.thrusts.mean() / HOVER_THRUST, 1.0) ** 0.5
    if "gyro-step" in faults:
        readings = readings + _GYRO_STEP
    return readings.clip(-_RANGE, _RANGE)


class HardLanding:
    """Lets the first landing end in a downdraught, and on hard ground."""

    def __init__(self) -> None:
        self._is_over = False

    def step(self, vehicle: Multirotor, is_landing: bool) -> None:
        """Set what acts on the vehicle now."""
        falls = is_landing and vehicle.position[2] < _DOWNDRAUGHT_HEIGHT and not self._is_over
        vehicle.downdraught = _DOWNDRAUGHT if falls else 0.0
        if falls:
            vehicle.legs = _HARD_LEGS
            self._is_over = vehicle.stands
        elif vehicle.position[2] > _DOWNDRAUGHT_HEIGHT:
            vehicle.legs = LEGS
