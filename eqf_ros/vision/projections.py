"""How far from the centre a lens would put a ray, before any distortion.

Each takes the sine and the cosine of the ray's angle to the axis, times any positive length, and
the lens's own parameters in Kalibr's order. It returns what the sine is to be divided by.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eqf_ros.arrays import Array


def _pinhole(across: Array, depth: Array) -> Array:
    return depth


def _equidistant(across: Array, depth: Array) -> Array:
    return across / np.arctan2(across, depth)


def _omni(across: Array, depth: Array, xi: float) -> Array:
    """The unified model of Mei and Rives (2007)."""
    return depth + xi * np.hypot(across, depth)


def _eucm(across: Array, depth: Array, alpha: float, beta: float) -> Array:
    """The extended unified model of Khomutenko, Garcia and Martinet (2016)."""
    return alpha * np.sqrt(beta * across**2 + depth**2) + (1 - alpha) * depth


def _double_sphere(across: Array, depth: Array, xi: float, alpha: float) -> Array:
    """That of Usenko, Demmel and Cremers (2018)."""
    return _eucm(across, _omni(across, depth, xi), alpha, 1.0)


DIVISORS: dict[str, Callable[..., Array]] = {
    "pinhole": _pinhole,
    "equidistant": _equidistant,
    "omni": _omni,
    "eucm": _eucm,
    "ds": _double_sphere,
}
