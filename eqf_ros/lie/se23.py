"""SE_2(3): extended poses (..., 5, 5). The algebra (..., 9) is rotation, velocity, position."""

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.lie.sek3 import ad, adjoint, assemble, exp, hat, inverse, left_jacobian, log

__all__ = ["DIM", "ad", "adjoint", "exp", "hat", "inverse", "left_jacobian", "log", "pose"]

DIM = 9


def pose(R: Array, v: Array, p: Array) -> Array:
    """Return the extended pose with a rotation (..., 3, 3), a velocity and a position (..., 3)."""
    return assemble(R, np.stack([v, p], -1))
