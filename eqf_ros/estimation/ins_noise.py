"""The IMU's noise for a filter that is corrected more weakly than by a camera."""

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.imu_noise import ImuNoise
from eqf_ros.samples import ImuBlock

_ALIASED = 0.02  # s; at this interval between samples all of the gyro's vibration is taken to stay
_SCALE_ERROR = 0.003  # √s: noise density per rad/s of a fast turn
_SLOW_TURN = 0.3  # rad/s


class WaryNoise(ImuNoise):
    """Counts in full what shakes the accelerometer, and adds errors of slow logs and fast turns.

    GNSS and gravity take seconds to show a wrong tilt, so too little noise here loses the estimate,
    where too much only blunts it.
    """

    def measure_warily(self, imu: ImuBlock) -> Array:
        """Take the next samples, and return the densities (12,) in the order of the inputs."""
        densities, n = self.measure(imu), len(imu.t)
        aliased = min(abs(imu.t[-1] - imu.t[0]) / (n - 1) / _ALIASED, 1.0)
        turn = max(math.sqrt((imu.gyro * imu.gyro).sum() / n) - _SLOW_TURN, 0.0)
        gyro = max(densities[0] ** 2, aliased**2 * self._vibration[0]) + (_SCALE_ERROR * turn) ** 2
        densities[:3] = math.sqrt(gyro)
        densities[3:6] = np.sqrt(max(densities[3] ** 2, self._vibration[1]))
        return densities
