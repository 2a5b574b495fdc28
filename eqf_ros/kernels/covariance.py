"""The steps that touch the whole covariance, and the bending of the clones' path."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import blas

from eqf_ros.arrays import Array
from eqf_ros.filters import covariance
from eqf_ros.filters.blocks import Carried
from eqf_ros.filters.camera import bending
from eqf_ros.kernels.jit import F1, F2, F3, W2, helper, kernel, twin_of
from eqf_ros.kernels.small import EYE, cross, gather, root, undone, vec


@helper
def _mirror(P: Array) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(len(P)):
        for j in range(i):
            P[j, i] = P[i, j]


@helper
def _from_the_left(P: Array, Phi: Array, at: int, parent: int, own: Array, gain: Array) -> None:
    core, size = np.dot(Phi, P[: len(Phi)]), own.shape[1]
    change = core[parent : parent + gain.shape[1]].copy()
    for j in range(len(change)):
        gather(change[j], -1.0, P[parent + j])
    moved = np.dot(gain, change)
    for i in range(len(own)):
        for a in range(size):
            for b in range(size):
                gather(moved[size * i + a], own[i, a, b], P[at + size * i + b])
    for row in range(len(moved)):
        for j in range(len(P)):
            P[at + row, j] = moved[row, j]
    for row in range(len(core)):
        for j in range(len(P)):
            P[row, j] = core[row, j]


@kernel
def _transport(P: W2, Phi: W2, Q: W2, at: int, parent: int, own: F3, gain: W2) -> None:
    _from_the_left(P, Phi, at, parent, own, gain)
    for i in range(len(P)):
        for j in range(i):
            P[i, j], P[j, i] = P[j, i], P[i, j]
    _from_the_left(P, Phi, at, parent, own, gain)
    for i in range(len(Q)):
        gather(P[i, : len(Q)], 1.0, Q[i])
    shared = np.dot(gain, Q[parent : parent + gain.shape[1]])
    both = np.dot(shared[:, parent : parent + gain.shape[1]].copy(), gain.T)
    for row in range(len(gain)):
        gather(P[at + row, : len(Q)], 1.0, shared[row])
        gather(P[at + row, at : at + len(gain)], 1.0, both[row])
    _mirror(P)


@twin_of(covariance.transported)
def transported(P: Array, Phi: Array, Q: Array, moves: list[tuple[slice, Carried]]) -> Array:
    if len(moves) != 1:
        return covariance.transported.__wrapped__(P, Phi, Q, moves)  # type: ignore[attr-defined]
    (at, move), (P, Phi, Q) = moves[0], map(np.ascontiguousarray, (P, Phi, Q))
    _transport(P, Phi, Q, at.start, move.parent.at.start, move.own, move.gain)
    return P


@kernel
def _symmetrise(P: W2) -> None:
    _mirror(P)


@twin_of(covariance.add_square)
def add_square(P: Array, sign: float, G: Array) -> None:
    blas.dsyrk(sign, G.T, 1.0, P.T, overwrite_c=True)
    _symmetrise(P)


@kernel
def _bend_map(t: F1, density: float, wander: float, imu: F2, twists: F2) -> Any:
    k = len(t)
    free, total, own = np.zeros((k - 3, k)), np.empty((k, k)), np.empty((k, k))
    for i in range(k - 3):
        for j in range(i, i + 4):
            free[i, j] = 1.0
            for other in range(i, i + 4):
                free[i, j] /= t[j] - t[other] if other != j else 1.0
    for i in range(k):
        for j in range(k):
            early, late = min(t[i], t[j]), max(t[i], t[j])
            own[i, j] = density**2 * early**2 * (late / 2 - early / 6)
            total[i, j] = own[i, j] + wander * early
    felt, both = np.dot(np.dot(free, own), free.T), np.dot(np.dot(free, total), free.T)
    X = undone(root(both))
    W = np.dot(root(felt).T, np.dot(X.T, np.dot(X, free)))

    m = 3 * (k - 3)
    B, rigid = np.zeros((6 * k + 1, m)), np.zeros((4, m))
    for j in range(k):
        for axis in range(3):
            turned = cross(EYE[axis], vec(imu[j]))
            for i in range(k - 3):
                B[6 * j + 3 + axis, 3 * i + axis] = W[i, j]
                rigid[0, 3 * i + axis] += W[i, j] * imu[j, axis]
                for c in range(3):
                    B[6 * j + axis, 3 * i + c] = W[i, j] * turned[c]
                    rigid[1 + axis, 3 * i + c] += W[i, j] * turned[c]
        for c in range(6):
            gather(B[-1], -twists[j, c], B[6 * j + c])
    return B, rigid


@twin_of(bending._by_errors)
def by_errors(t: Array, density: float, wander: float, imu: Array, twists: Array) -> Any:
    return _bend_map(t, density, wander, imu, twists)
