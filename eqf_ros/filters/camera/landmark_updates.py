"""A landmark's life in the filter: how it enters, is measured and leaves (section 7.6)."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.constraints import Constraints
from eqf_ros.filters.camera.landmarks import FREE, Landmarks
from eqf_ros.filters.camera.rig import CameraRig, Rays
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.weighting import quantile

_REFUSALS = 3  # in a row end a landmark; one bad frame must not end them all
# Of the logarithm of a seeded landmark's distance: its own part, and the part that all share.
_SEED_SPREAD, _SEED_DOUBT = 0.6, 1.0


class LandmarkUpdates:
    """Works on the slots of `landmarks`. A `twist` is the rig's, at the time of the frame."""

    def __init__(self, eqf: EqF, rig: CameraRig, landmarks: Landmarks) -> None:
        self._eqf, self._rig, self._landmarks = eqf, rig, landmarks
        self._refusals = np.zeros(len(landmarks.ids), int)

    def measure(self, slots: Array, rays: Rays, twist: Array) -> list[Output]:
        """Return the output of the bearings that pass the gate, and drop those that never do."""
        landmarks, n = self._landmarks, len(slots)
        residual, own, shared, columns = self._bearing_rows(slots, rays, twist)
        C = np.zeros((n, 2, n, 2))
        C[np.arange(n), :, np.arange(n)] = own
        C = np.concatenate([C.reshape(n, 2, -1), shared], 2)
        columns = np.concatenate([landmarks.rows(slots)[:, :2].ravel(), columns])
        CP = C.reshape(2 * n, -1) @ self._eqf.covariance[columns][:, columns]
        S = CP.reshape(C.shape) @ C.swapaxes(1, 2) + np.eye(2)
        chi = (residual * np.linalg.solve(S, residual[:, :, None])[:, :, 0]).sum(1)
        ahead = (rays.bearing * landmarks.in_camera()[slots]).sum(1) > 0
        good = ahead & (chi < quantile(2))
        self._refusals[slots] = np.where(good, 0, self._refusals[slots] + 1)
        self.drop(slots[self._refusals[slots] >= _REFUSALS])
        if not good.any():
            return []
        return [Output(residual[good].ravel(), C[good].reshape(-1, len(columns)), columns)]

    def drop(self, slots: Array) -> None:
        """Marginalise the landmarks in `slots`."""
        if len(slots):
            self._landmarks.ids[slots], self._refusals[slots] = FREE, 0
            self._eqf.release(self._landmarks.rows(slots).ravel())

    def promote(self, constraints: Constraints, fit: Array, ids: Array, columns: Array) -> None:
        """Make landmarks of the tracks `fit`, as far as there are free slots."""
        landmarks = self._landmarks
        slots = np.flatnonzero(landmarks.ids == FREE)[: len(fit)]
        fit, n = fit[: len(slots)], len(slots)
        if not n:
            return
        position, by_error, by_noise = constraints.placement(fit)
        landmarks.place(slots, ids[fit], position)
        by_position, by_camera = (part[slots] for part in landmarks.chart())
        N = by_position @ by_noise
        noise = np.zeros((n, 3, n, 3))
        noise[np.arange(n), :, np.arange(n)] = N @ N.swapaxes(1, 2)
        self._eqf.assign(
            landmarks.rows(slots).ravel(),
            np.concatenate([by_position @ by_error, by_camera], 2).reshape(3 * n, -1),
            np.concatenate([columns, self._rig.pose.columns]),
            noise.reshape(3 * n, 3 * n),
        )

    def seed(self, ids: Array, rays: Rays, twist: Array, distance: float) -> float:
        """Make landmarks of unknown distance from single views. Return the distance taken, m.

        They hold the position at once, and gather a baseline for as long as it takes. Each starts
        at the others' mean distance and shares its error, so that no scale is made up.
        """
        landmarks, n = self._landmarks, len(ids)
        held, slots = landmarks.held, np.flatnonzero(landmarks.ids == FREE)[:n]
        if len(held):
            logs = np.log(np.linalg.norm(landmarks.in_camera()[held], axis=1))
            distance = float(np.exp(logs.mean()))
        landmarks.place(slots, ids, landmarks.at_distance(rays.bearing, distance))

        # The residual is zero by construction, which ties the two turns to the other errors.
        _, own, shared, columns = self._bearing_rows(slots, rays, twist)
        inverse = np.linalg.inv(own)
        C, noise = np.zeros((n, 3, len(columns) + len(held))), np.zeros((n, 3, n, 3))
        C[:, :2, : len(columns)], C[:, 2, len(columns) :] = -inverse @ shared, 1 / max(len(held), 1)
        noise[np.arange(n), :2, np.arange(n), :2] = inverse @ inverse.swapaxes(1, 2)
        noise[:, 2, :, 2] = _SEED_SPREAD**2 * np.eye(n) + (0 if len(held) else _SEED_DOUBT**2)
        columns = np.concatenate([columns, landmarks.rows(held)[:, 2]])
        self._eqf.assign(
            landmarks.rows(slots).ravel(), C.reshape(3 * n, -1), columns, noise.reshape(3 * n, -1)
        )
        return distance

    def _bearing_rows(
        self, slots: Array, rays: Rays, twist: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the residuals, C on each landmark, and C on the calibration with its columns."""
        residual, own = self._landmarks.bearing_output(slots, rays)
        by_offset = own @ self._landmarks.chart()[1][slots, :2] @ twist[:, None]
        columns = np.concatenate([self._rig.offset.columns, self._rig.lens_columns])
        return residual, own, np.concatenate([by_offset, rays.lens], 2), columns
