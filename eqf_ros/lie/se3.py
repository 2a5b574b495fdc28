"""SE(3): poses (..., 4, 4), with the algebra (..., 6) ordered rotation, translation."""

from eqf_ros.arrays import Array
from eqf_ros.lie.sek3 import ad, adjoint, assemble, exp, hat, inverse, left_jacobian, log

__all__ = ["DIM", "ad", "adjoint", "exp", "hat", "inverse", "left_jacobian", "log", "pose"]

DIM = 6


def pose(R: Array, p: Array) -> Array:
    """Return the pose with the rotation R (..., 3, 3) and the position p (..., 3)."""
    return assemble(R, p[..., None])
