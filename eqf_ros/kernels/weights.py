"""Weighing linearised tracks: the kind of each one's noise, and its constraint."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera import constraints
from eqf_ros.filters.camera.constraints import Linearised
from eqf_ros.filters.camera.learning import track_noise
from eqf_ros.filters.camera.triangulation import INVERSE_DISTANCE_SIGMA
from eqf_ros.kernels.jit import B2, F1, F2, F3, F4, I1, kernel, twin_of
from eqf_ros.kernels.small import (
    apply,
    cross,
    gather,
    gram,
    inverse_root,
    place,
    put,
    root,
    times,
    vec,
)


@kernel
def _chances(
    by_point: F4,
    residual: F3,
    seen: B2,
    last: I1,
    sizes: F1,
    prior: F2,
    shapes: F4,
    log_determinants: F2,
    sure: float,
) -> Any:
    (n, k), logs = seen.shape, np.log(sizes)
    chance, G, row = np.empty((n, len(shapes), len(sizes))), np.empty((4, 4)), np.empty(4)
    for i in range(n):
        views, least, total = seen[i].sum(), math.inf, 0.0
        for shape in range(len(shapes)):
            G.fill(0.0)
            for j in range(k):
                for axis in range(2 * seen[i, j]):
                    x = y = z = r = 0.0
                    for view in range(j, last[i] + 1):
                        w, F = shapes[shape, last[i], j, view], by_point[i, view, axis]
                        x, y, z = x + w * F[0], y + w * F[1], z + w * F[2]
                        r += w * residual[i, view, axis]
                    row[0], row[1], row[2], row[3] = x, y, z, r
                    for a in range(4):
                        for b in range(4):
                            G[a, b] += row[a] * row[b]
            for a in range(4):
                G[a, a] = (G[a, a] + (sure if a == 2 else 1e-9)) * (1 + 1e-10)
            L = root(G)
            shared = log_determinants[shape, views - 1] + math.log(L[0, 0] * L[1, 1] * L[2, 2])
            for j in range(len(sizes)):
                cost = shared + (2 * views - 3) * logs[j] + 0.5 * (L[3, 3] / sizes[j]) ** 2
                chance[i, shape, j], least = cost, min(least, cost)
        for kind in np.ndindex(prior.shape):
            chance[i][kind] = math.exp(least - chance[i][kind]) * prior[kind]
            total += chance[i][kind]
        for kind in np.ndindex(prior.shape):
            chance[i][kind] /= total
    return chance


@twin_of(track_noise._chances)
def chances(*arguments: Array) -> Array:
    shapes = track_noise._shapes(arguments[2].shape[1])
    return _chances(*arguments, *shapes, INVERSE_DISTANCE_SIGMA**-2)


@kernel
def _eliminated(
    by_point: F4,
    by_pose: F4,
    by_lens: F4,
    residual: F3,
    whitening: F3,
    first: I1,
    anchor: F2,
    direction: F2,
    approach: F1,
    sigma: F1,
    said: F2,
) -> Any:
    n, k, _, lens = by_lens.shape
    height, width = 2 * k + 1, 6 * k + lens + 1
    rows, fixing, roots = np.zeros((n, height, width)), np.zeros((n, 3, width)), np.empty((n, 3, 3))
    basis = np.empty((height, 3))
    for i in range(n):
        basis.fill(0.0)
        own = rows[i]
        for j in range(k):
            for view in range(k):
                w = whitening[i, j, view]
                for axis in range(2 if w else 0):
                    row = 2 * j + axis
                    for c in range(3):
                        basis[row, c] += w * by_point[i, view, axis, c]
                    for c in range(6):
                        own[row, 6 * view + c] = w * by_pose[i, view, axis, c]
                    for c in range(lens):
                        own[row, 6 * k + c] += w * by_lens[i, view, axis, c]
                    own[row, -1] += w * residual[i, view, axis]
        for c in range(said.shape[1]):
            own[-1, width - said.shape[1] + c] = said[i, c]
        along = times(approach[i] / sigma[i], vec(direction[i]))
        put(own[-1, 6 * first[i] :], cross(vec(anchor[i]), along))
        put(own[-1, 6 * first[i] + 3 :], along)
        basis[-1, 2] = 1 / sigma[i]
        L_inverse = inverse_root(gram(basis))
        place(roots[i], 0, 0, L_inverse)
        for row in range(height):
            put(basis[row], apply(L_inverse, vec(basis[row])))
            for c in range(3):
                gather(fixing[i, c], basis[row, c], own[row])
        for row in range(height):
            for c in range(3):
                gather(own[row], -basis[row, c], fixing[i, c])
    return rows, fixing, roots


@twin_of(constraints._eliminated)
def eliminated(tracks: Linearised, whitening: Array, sigma: Array, said: Array) -> Any:
    views, points = tracks.views, tracks.points
    parts = tracks.by_point, tracks.by_pose, tracks.by_lens, tracks.residual, whitening
    prior = points.direction, tracks.nearness * points.inverse_distance, sigma, said
    return _eliminated(*parts, views.first, views.anchor, *prior)
