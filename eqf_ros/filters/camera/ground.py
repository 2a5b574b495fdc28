"""The scale from a rangefinder: features near its beam lie about as low as the beam's spot."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.stereo import Ranges

_CONE = 0.8  # cosine of a feature's largest angle from the beam
_STEEPEST = 0.5  # cosine of the largest angle from straight down
_NEAREST = 0.3  # m; on the ground, the camera sees little of what the beam meets
_ROUGHNESS, _SLOPE = 0.04, 0.15  # of the height, and per height of distance from the spot


def on_ground(bearings: Array, up: Array, spot: Array) -> Ranges:
    """Return the inverse distances of features on level ground.

    Their unit `bearings` (n, 3), the vector `up` and the beam's `spot` in m are in the camera's
    frame. The last two are (3,) or (n, 3), and a spot may be NaN.
    """
    height, sink = -(spot * up).sum(-1), -(bearings * up).sum(-1)
    reach = np.linalg.norm(spot, axis=-1)
    valid = ((bearings * spot).sum(-1) > _CONE * reach) & (sink > _STEEPEST)
    valid &= height > np.maximum(_STEEPEST * reach, _NEAREST)
    s = np.where(valid, sink / np.maximum(height, _NEAREST), 1.0)
    aside = np.linalg.norm(bearings - s[:, None] * np.nan_to_num(spot), axis=1) / sink.clip(0.1)
    nothing = np.zeros((len(s), 6))
    sigma = s * np.hypot(_ROUGHNESS, _SLOPE * aside)
    return Ranges(valid, s, sigma, 0 * s, nothing, 0 * s, nothing)
