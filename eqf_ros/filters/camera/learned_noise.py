"""The noise of the tracks and of the gyro, as the filter's own corrections show it."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array

_LARGEST_NOISE = 3.0  # px; residuals beyond this are a fault of the estimate, not of the tracks
_PIXEL_RATE = 0.002  # per track
_GYRO_RATE = 0.05  # per update
_GYRO_RANGE = (2e-5, 5e-3)  # rad/s/√Hz


class LearnedNoise:
    """Takes the place of tuning. Neither noise falls below the configured one."""

    def __init__(self, least_pixel_noise: float) -> None:
        self.pixel = self._least = least_pixel_noise  # px
        self.gyro = _GYRO_RANGE[0]  # rad/s/√Hz that the configured density lacks

    def learn_pixel(self, above_median: Array) -> None:
        """Move `pixel` until half of the tracks lie above the median that it predicts."""
        noise = self.pixel * np.exp(_PIXEL_RATE * (2 * above_median.sum() - len(above_median)))
        self.pixel = max(min(float(noise), _LARGEST_NOISE), self._least)

    def learn_gyro(self, before: tuple[Array, float], after: tuple[Array, float]) -> None:
        """Move `gyro` until updates change the last turn by as much as they should.

        Each argument is that turn (3, 3) and its total variance. The squared change of an estimate
        is expected to equal the fall of its variance.
        """
        fall = before[1] - after[1]
        if fall > 0.05 * before[1] > 0:
            ratio = ((after[0] - before[0]) ** 2).sum() / 2 / fall
            noise = self.gyro * np.exp(_GYRO_RATE * (min(ratio, 6.0) - 1.2))
            self.gyro = float(np.clip(noise, *_GYRO_RANGE))
