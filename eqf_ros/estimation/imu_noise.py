"""The IMU's noise as a running vehicle makes it."""

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.imu_buffer import ImuBuffer

_WINDOW = 0.4  # s


def shaken(densities: Array, imu: ImuBuffer, t: float) -> Array:
    """Return `densities` (12,), raised to the white noise that the samples before `t` show.

    Motors shake an IMU far beyond its data sheet, and a log at a low rate folds that into slow
    errors. The second difference removes the motion and has six times the noise's variance.
    """
    block = imu.between(max(t - _WINDOW, imu.start), t)
    if len(block.t) < 6:
        return densities
    rates = np.concatenate([block.gyro, block.accel], 1)[1:-1]
    bends = rates[2:] - 2 * rates[1:-1] + rates[:-2]
    interval = (block.t[-2] - block.t[1]) / (len(rates) - 1)
    measured = np.sqrt((bends * bends).sum(0) * (interval / 6 / len(bends)))
    return np.concatenate([np.maximum(densities[:6], measured), densities[6:]])
