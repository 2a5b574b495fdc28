"""The errors of a simulated IMU."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.intake.imu_noise import densities
from eqf_ros.settings.rig import ImuSettings

_ROTORS = np.array([61.0, 67.0, 73.0, 79.0, 83.0, 89.0])  # Hz at which each axis shakes
_SHAKE = np.repeat([0.03, 1.0], 3)  # rad/s and m/s² per unit of vibration


def imu_errors(
    t: Array,
    noise: ImuSettings,
    bias_sigma: Array,
    vibration: float,
    rng: np.random.Generator,
    shaking: float = 0.0,
) -> tuple[Array, Array]:
    """Return the biases (n, 6) at the evenly spaced times `t`, and the whole errors (n, 6).

    `bias_sigma` (2,) is for the gyro's and the accelerometer's first bias. `vibration` is the
    amplitude of the rotors' shaking, in m/s², and `shaking` the density of what is broadband.
    """
    white, walk = np.split(densities(noise), 2)
    root_dt = np.sqrt(t[1] - t[0])
    bias = rng.normal(0, np.repeat(bias_sigma, 3)) + rng.normal(
        0, walk * root_dt, (len(t), 6)
    ).cumsum(0)
    shake = tones(t, vibration, rng)
    spread = np.hypot(white, shaking * _SHAKE) / root_dt
    return bias, bias + shake + rng.normal(0, spread, bias.shape)


def tones(t: Array, vibration: float, rng: np.random.Generator) -> Array:
    """Return the rotors' shaking (n, 6) of `vibration` m/s²."""
    return vibration * _SHAKE * np.sin(2 * np.pi * (np.outer(t, _ROTORS) + rng.random(6)))
