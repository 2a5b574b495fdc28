"""The IMU's noise in flight, which is more than on the bench where it was calibrated."""

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.rig import ImuSettings

# Most vibration integrates to nothing. This share of it, for the gyro and the accelerometer, is
# taken to stay, through aliasing and rectification.
_LASTING_SHARE = np.array([0.25, 0.25])
_MEMORY = 0.3  # s
_ALIASED = 0.02  # s; at this interval between samples all of the gyro's vibration is taken to stay
_SCALE_ERROR = 0.003  # √s: noise density per rad/s of a fast turn
_SLOW_TURN = 0.3  # rad/s


def densities(imu: ImuSettings) -> Array:
    """Return the configured noise (12,) in the order of the filter's inputs."""
    white = [imu.gyroscope_noise_density, imu.accelerometer_noise_density]
    return np.repeat([*white, imu.gyroscope_random_walk, imu.accelerometer_random_walk], 3)


class ImuNoise:
    """The configured densities, plus a share of the vibration that the samples show."""

    def __init__(self, settings: ImuSettings) -> None:
        self._configured = densities(settings)[::3]
        self._vibration = np.zeros(2)  # squared densities

    def measure(self, imu: ImuBlock) -> Array:
        """Take the next samples, and return the densities (12,) in the order of the inputs."""
        duration = abs(imu.t[-1] - imu.t[0])
        if len(imu.t) >= 3:
            rates = np.array([imu.gyro, imu.accel])
            bends = rates[:, 2:] - 2 * rates[:, 1:-1] + rates[:, :-2]  # motion hardly shows in them
            squared = (bends * bends).sum((1, 2)) / (18 * bends.shape[1]) * duration / len(imu.t)
            self._vibration += (squared - self._vibration) * min(duration / _MEMORY, 1.0)
        total = self._configured.copy()
        total[:2] = np.sqrt(total[:2] ** 2 + _LASTING_SHARE**2 * self._vibration)
        return total.repeat(3)

    def measure_warily(self, imu: ImuBlock) -> Array:
        """Do the same with all the accelerometer's shaking, and errors of slow logs and fast turns.

        GNSS and gravity take seconds to show a wrong tilt, so too little noise loses the estimate,
        where too much only blunts it.
        """
        densities, n = self.measure(imu), len(imu.t)
        aliased = min(abs(imu.t[-1] - imu.t[0]) / (n - 1) / _ALIASED, 1.0)
        turn = max(math.sqrt((imu.gyro * imu.gyro).sum() / n) - _SLOW_TURN, 0.0)
        gyro = max(densities[0] ** 2, aliased**2 * self._vibration[0]) + (_SCALE_ERROR * turn) ** 2
        densities[:3] = math.sqrt(gyro)
        densities[3:6] = np.sqrt(max(densities[3] ** 2, self._vibration[1]))
        return densities
