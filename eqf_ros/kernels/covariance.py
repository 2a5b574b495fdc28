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
        for j in range(np.uint64(i + 1), np.uint64(len(P))):
            P[i, j] = P[j, i]


@helper
def _moved(P: Array, Phi: Array, at: int, parent: int, own: Array, gain: Array) -> Array:
    """Return the core's rows and then the bank's, of the transition times P."""
    n, size = len(Phi), own.shape[1]
    rows, change = np.empty((n + len(gain), P.shape[1])), np.empty((gain.shape[1], P.shape[1]))
    np.dot(Phi, P[:n], rows[:n])
    for i in range(len(change)):
        for j in range(P.shape[1]):
            change[i, j] = rows[parent + i, j] - P[parent + i, j]
    np.dot(gain, change, rows[n:])
    for i in range(len(gain)):
        for b in range(size):
            weight, source = own[i // size, i % size, b], at + i - i % size + b
            for j in range(P.shape[1]):
                rows[n + i, j] += weight * P[source, j]
    return rows


@kernel
def _transport(P: W2, Phi: W2, Q: W2, at: int, parent: int, own: F3, gain: W2) -> None:
    """The bank is the last. What lies between the core and it stays as it is."""
    n, once = len(Phi), _moved(P, Phi, at, parent, own, gain)
    square = np.empty((len(once), len(once)))
    for i in range(len(once)):
        for j in range(n):
            square[j, i] = once[i, j]
        for j in range(len(gain)):
            square[n + j, i] = once[i, at + j]
    twice = _moved(square, Phi, n, parent, own, gain)
    shared = np.dot(gain, Q[parent : parent + gain.shape[1]])
    both = np.dot(shared[:, parent : parent + gain.shape[1]].copy(), gain.T)
    for i in range(n):
        for j in range(n):
            P[i, j] = twice[i, j] + Q[i, j]
        for j in range(n, at):
            P[j, i] = once[i, j]
    for i in range(len(gain)):
        for j in range(n):
            P[at + i, j] = twice[n + i, j] + shared[i, j]
        for j in range(np.uint64(n), np.uint64(at)):
            P[at + i, j] = once[n + i, j]
        bank, moved = P[at + i, at:], twice[n + i, n:]
        for j in range(i + 1):
            bank[j] = moved[j] + both[i, j]
    _mirror(P)


@twin_of(covariance.transported)
def transported(P: Array, Phi: Array, Q: Array, moves: list[tuple[slice, Carried]]) -> Array:
    if len(moves) != 1 or moves[0][0].stop != len(P):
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
