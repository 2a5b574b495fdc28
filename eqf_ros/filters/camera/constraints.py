"""The multi-state constraint: what a track says of the clones once its point is eliminated."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.triangulation import INVERSE_DISTANCE_SIGMA, Points, Views, information
from eqf_ros.lie import so3

CLEAR = 15.0  # a parallax at which the distance is known to one part in this


class Constraints:
    """The linearised views of n points, residual = C ε + F dz + noise, split in two by F.

    ε holds the k clones, then the intrinsics if they are estimated. The three rows within the range
    of F fix the point. The rest do not depend on it, and constrain ε alone. The anchor's own term
    of C lies within that range too, so it is never formed.
    """

    def __init__(self, views: Views, points: Points, distance: float) -> None:
        """`distance` is that of the scenery as far as it is known, in m."""
        n, k = views.seen.shape
        residual, J, F = views.linearise(points)
        L_inverse = np.linalg.inv(np.linalg.cholesky(information(F)))
        self.parallax = points.inverse_distance / L_inverse[:, 2, 2]  # s in standard deviations

        # How much a translation shows depends on s. Where s is mostly noise, expect the scenery's.
        # A point that may be placed keeps its own, or it would not move with the world.
        trust = np.where(self.parallax > CLEAR, 1.0, 1 / (1 + (L_inverse[:, 2, 2] * distance) ** 2))
        s = np.maximum(trust * points.inverse_distance + (1 - trust) / distance, 0.0)
        h = points.direction + s[:, None] * views.anchor
        by_pose = np.empty((n, k, 2, 6))
        by_pose[..., :3] = (J.reshape(n, -1, 3) @ so3.hat(h)).reshape(J.shape)
        by_pose[..., 3:] = -s[:, None, None, None] * J

        # Each track is one matrix [C, residual]. Its last row is the prior on s.
        rows = np.zeros((n, 2 * k + 1, 6 * k + views.lens.shape[-1] + 1))
        for j in range(k):
            rows[:, 2 * j : 2 * j + 2, 6 * j : 6 * j + 6] = by_pose[:, j]
        rows[:, :-1, 6 * k : -1] = views.lens.reshape(n, 2 * k, views.lens.shape[-1])
        rows[:, :-1, -1] = residual.reshape(n, -1)
        # That prior is on the distance from the true anchor, so a shift of the world leaves it be.
        approach = (
            (s * points.inverse_distance)[:, None] * points.direction / INVERSE_DISTANCE_SIGMA
        )
        by_anchor = np.hstack([(so3.hat(views.anchor) @ approach[:, :, None])[:, :, 0], approach])
        rows[np.arange(n)[:, None], -1, 6 * views.first[:, None] + np.arange(6)] = by_anchor
        basis = np.zeros((n, 2 * k + 1, 3))
        basis[:, :-1], basis[:, -1, 2] = F, 1 / INVERSE_DISTANCE_SIGMA
        basis = basis @ L_inverse.swapaxes(1, 2)  # orthonormal columns

        self._fixing = basis.swapaxes(1, 2) @ rows
        rows -= basis @ self._fixing
        self.rows = rows
        self.freedom = 2 * views.seen.sum(1) - 3
        self._views, self._points, self._L_inverse = views, points, L_inverse

    def chi_squared(self, covariance: Array) -> Array:
        """Return each track's squared residual (n,), weighed by its innovation covariance."""
        C, residual = self.rows[:, :, :-1], self.rows[:, :, -1:]
        CP = (C.reshape(-1, C.shape[2]) @ covariance).reshape(C.shape)
        S = CP @ C.swapaxes(1, 2) + np.eye(C.shape[1])
        return (residual * np.linalg.solve(S, residual)).sum((1, 2))

    def compressed(self, tracks: Array) -> tuple[Array, Array]:
        """Return a residual and a C, with no more rows than columns, that say what `tracks` say."""
        rows = self.rows[tracks].reshape(-1, self.rows.shape[2])
        normal = rows.T @ rows
        # Pivoting stops at the rank, which leaves the unobservable directions exactly empty.
        tolerance = 1e-12 * normal.diagonal()[:-1].max()
        U, order, rank, _ = lapack.dpstrf(normal[:-1, :-1], tol=tolerance)
        if rank == 0:
            return np.zeros(1), np.zeros((1, len(U)))
        U, order = np.triu(U[:rank]), order - 1
        C = np.empty_like(U)
        C[:, order] = U
        return lapack.dtrtrs(U[:, :rank], normal[order[:rank], -1], trans=1)[0], C

    def mean_inverse_distance(self, tracks: Array) -> tuple[float, float]:
        """Return the mean s of `tracks`, in 1/m, and its standard deviation.

        Together, many tracks tell how far the scenery is even if none has parallax on its own.
        """
        weight = self._L_inverse[tracks, 2, 2] ** -2
        total = weight.sum()
        return float(weight @ self._points.inverse_distance[tracks] / total), float(total**-0.5)

    def positions(self, tracks: Array) -> Array:
        """Return the points (m, 3) of `tracks` in the world, m. They must have parallax."""
        points = self._points
        offset = points.direction[tracks] / points.inverse_distance[tracks, None]
        return self._views.anchor[tracks] + offset

    def placement(self, tracks: Array) -> tuple[Array, Array, Array]:
        """Return p (m, 3), D (m, 3, columns) and N (m, 3, 3): the point is p + D ε + N noise."""
        h, s = self._points.direction[tracks], self._points.inverse_distance[tracks, None]
        by_point = np.concatenate(
            [self._views.across(self._points)[tracks], -(h / s)[:, :, None]], 2
        )
        N = by_point / s[:, :, None] @ self._L_inverse[tracks].swapaxes(1, 2)
        solved = N @ self._fixing[tracks]
        return self.positions(tracks) + solved[:, :, -1], -solved[:, :, :-1], N
