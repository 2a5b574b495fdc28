"""The hybrid MSCEqF (chapter 7): the blocks and outputs that a camera adds to any filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from eqf_ros.arrays import Array
from eqf_ros.filters.camera_blocks import Clones
from eqf_ros.filters.camera_rig import CameraRig
from eqf_ros.filters.constraints import Constraints
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.landmarks import FREE, Landmarks
from eqf_ros.filters.track_table import TrackTable
from eqf_ros.filters.triangulation import Views, triangulate
from eqf_ros.samples import Tracks
from eqf_ros.settings.root import Settings

_FEWEST_VIEWS = 3
_GATE = 0.01  # share of good measurements that are refused
_REFUSALS = 3  # in a row end a landmark; one bad frame must not end them all
_PROMOTION_PARALLAX = 15.0  # a landmark's distance is known to one part in this
_LANDMARK_DRIFT = 0.2  # px/√s; what is tracked is never quite a fixed point
_LARGEST_NOISE = 3.0  # px; residuals beyond this are a fault of the estimate, not of the tracks
_LINEARISATION = 0.1  # share of a calibration error that a linear model misses
_NOISE_RATE = 0.002  # per track
_GYRO_RATE = 0.05  # per update
_GYRO_NOISE_RANGE = (2e-5, 5e-3)  # rad/s/√Hz


@dataclass(frozen=True)
class Verdict:
    """How one frame's tracks and landmarks agreed with the estimate."""

    tried: int
    accepted: int
    ranged: int  # accepted, and near enough to tell of the translation
    nis: float | None  # squared innovation per row; about 1 if the noise is as assumed


class Msceqf:
    """Updates `eqf` with feature tracks.

    A track is used when it ends or fills the window of clones. If a slot is free and its distance
    is known well, it also becomes a landmark, and from then on is measured in every frame.
    """

    def __init__(self, eqf: EqF, settings: Settings) -> None:
        self._eqf, self._tuning = eqf, settings.msceqf
        self.rig = CameraRig(eqf, settings)
        self.clones = eqf.add(Clones(self._tuning.clones))
        drift = _LANDMARK_DRIFT / self.rig.camera.focal
        self.landmarks = Landmarks(
            self._tuning.landmarks, self.rig.pose, eqf.navigation.state, drift
        )
        if self._tuning.landmarks:
            eqf.add(self.landmarks)
        self.pixel_noise = self._tuning.pixel_noise
        self.gyro_noise = _GYRO_NOISE_RANGE[
            0
        ]  # what the camera finds missing from the gyro's noise
        self._doubt = np.inf
        self._table = TrackTable(self._tuning.clones)
        self._slots = np.arange(self._tuning.clones)  # the clones, oldest first
        self._refusals = np.zeros(self._tuning.landmarks, int)
        self._used_points = np.empty((0, 3))
        freedom = np.arange(2 * self._tuning.clones).clip(1)
        self._gate, self._median = chdtri(freedom, _GATE), chdtri(freedom, 0.5)

    def points(self) -> Array:
        """Return the landmarks and the points that were last triangulated (n, 3), in the world."""
        held = self.landmarks.in_world()[self.landmarks.ids != FREE]
        return np.concatenate([held, self._used_points])

    def _last_turn(self) -> tuple[Array, float]:
        """Return the rotation (3, 3) between the two newest clones, and its total variance."""
        older, newer = self._slots[-2:]
        a, b = (slice(i, i + 3) for i in self.clones.at.start + 6 * self._slots[-2:])
        P, R = self._eqf.covariance, self.clones.T_world_cam[:, :3, :3]
        return R[older].T @ R[newer], float((P[a, a] + P[b, b] - 2 * P[a, b]).trace())

    def update(self, tracks: Tracks, gyro: Array) -> Verdict:
        """Fuse a frame. The filter must stand at its time, at which the gyro read `gyro` (3,)."""
        if self._doubt > self._tuning.pixel_noise:
            self._doubt = self.rig.doubt()
        twist = self.rig.twist(gyro)
        self._clone(twist)
        self._table.add(tracks)
        outputs: list[Output] = []
        bearings = self._measure_landmarks(twist, outputs)
        constraints = self._constrain_clones(outputs)
        turn, variance = self._last_turn()
        nis = self._eqf.update(outputs) if outputs else None
        self._learn_gyro_noise(turn, variance)
        tried, accepted, ranged = (a + b for a, b in zip(bearings, constraints, strict=True))
        return Verdict(tried, 0, 0, None) if nis is None else Verdict(tried, accepted, ranged, nis)

    def _noise(self) -> float:
        """Return the noise in px. A rough calibration adds the error of linearising about it."""
        return float(np.hypot(self.pixel_noise, _LINEARISATION * self._doubt))

    def _clone(self, twist: Array) -> None:
        """Let the oldest clone become the pose from which this image was taken."""
        self._slots = np.roll(self._slots, -1)
        slot, rig = self._slots[-1], self.rig
        self.clones.T_world_cam[slot] = rig.pose.in_world(self._eqf.navigation.state)
        self._eqf.assign(
            self.clones.columns[6 * slot : 6 * slot + 6],
            np.column_stack([np.eye(6), twist]),
            np.concatenate([rig.pose.columns, rig.offset.columns]),
        )

    def _measure_landmarks(self, twist: Array, outputs: list[Output]) -> tuple[int, int, int]:
        """Append the landmarks' bearings to `outputs`, and drop those that are gone or wrong."""
        held = np.flatnonzero(self.landmarks.ids != FREE)
        if not len(held):
            return 0, 0, 0
        found, rows = self._table.find(self.landmarks.ids[held])
        self._drop(held[~found])
        slots, n = held[found], len(rows)
        if not n:
            return 0, 0, 0
        rays = self.rig.rays(self._table.uv[rows, -1], self._noise())
        self._table.spend(rows)
        residual, own = self.landmarks.bearing_output(slots, rays)
        by_camera = self.landmarks.chart()[1][slots, :2]
        C = np.zeros((n, 2, n, 2))
        C[np.arange(n), :, np.arange(n)] = own
        C = np.concatenate([C.reshape(n, 2, -1), own @ by_camera @ twist[:, None], rays.lens], 2)
        columns = np.concatenate(
            [
                self.landmarks.rows(slots)[:, :2].ravel(),
                self.rig.offset.columns,
                self.rig.lens_columns,
            ]
        )
        CP = C.reshape(2 * n, -1) @ self._eqf.covariance[columns][:, columns]
        S = CP.reshape(C.shape) @ C.swapaxes(1, 2) + np.eye(2)
        chi = (residual * np.linalg.solve(S, residual[:, :, None])[:, :, 0]).sum(1)
        ahead = (rays.bearing * self.landmarks.in_camera()[slots]).sum(1) > 0
        good = ahead & (chi < self._gate[2])
        self._refusals[slots] = np.where(good, 0, self._refusals[slots] + 1)
        self._drop(slots[self._refusals[slots] >= _REFUSALS])
        accepted = int(good.sum())
        if accepted:
            outputs.append(
                Output(residual[good].ravel(), C[good].reshape(2 * accepted, -1), columns)
            )
        return n, accepted, accepted

    def _drop(self, slots: Array) -> None:
        if len(slots):
            self.landmarks.ids[slots], self._refusals[slots] = FREE, 0
            self._eqf.release(self.landmarks.rows(slots).ravel())

    def _constrain_clones(self, outputs: list[Output]) -> tuple[int, int, int]:
        """Append the constraint of the tracks that are due to `outputs`, and promote the best."""
        table, tuning = self._table, self._tuning
        rows = self._due()
        if not len(rows):
            return 0, 0, 0
        seen = table.seen[rows]
        table.spend(rows)
        rays = self.rig.rays(table.uv[rows], self._noise())
        views = Views(self.clones.T_world_cam[self._slots], rays, seen, tuning.projection)
        constraints = Constraints(
            views, triangulate(views, tuning.triangulation, tuning.parametrisation)
        )
        columns = self.clones.columns.reshape(-1, 6)[self._slots].ravel()
        columns = np.concatenate([columns, self.rig.lens_columns])
        chi = constraints.chi_squared(self._eqf.covariance[columns][:, columns])
        good = (chi < self._gate[constraints.freedom]) & (constraints.parallax > -4)
        self._learn_pixel_noise(chi > self._median[constraints.freedom])
        if good.any():
            outputs.append(Output(*constraints.compressed(good), columns))

        ranged = good & (constraints.parallax > 4)
        self._used_points = constraints.positions(ranged)
        fit = np.flatnonzero(good & seen[:, -1] & (constraints.parallax > _PROMOTION_PARALLAX))
        self._promote(constraints, fit, table.ids[rows], columns)
        return len(rows), int(good.sum()), int(ranged.sum())

    def _due(self) -> Array:
        """Return the rows of the tracks to use now, longest first."""
        seen = self._table.seen
        views = seen.sum(1)
        rows = np.flatnonzero((seen[:, 0] | ~seen[:, -1]) & (views >= _FEWEST_VIEWS))
        order = np.argsort(-views[rows], kind="stable")
        return rows[order[: self._tuning.tracks_per_update]]

    def _promote(self, constraints: Constraints, fit: Array, ids: Array, columns: Array) -> None:
        """Make landmarks of the tracks `fit`, as far as there are free slots."""
        slots = np.flatnonzero(self.landmarks.ids == FREE)[: len(fit)]
        fit, n = fit[: len(slots)], len(slots)
        if not n:
            return
        position, by_error, by_noise = constraints.placement(fit)
        self.landmarks.place(slots, ids[fit], position)
        by_position, by_camera = (part[slots] for part in self.landmarks.chart())
        N = by_position @ by_noise
        noise = np.zeros((n, 3, n, 3))
        noise[np.arange(n), :, np.arange(n)] = N @ N.swapaxes(1, 2)
        self._eqf.assign(
            self.landmarks.rows(slots).ravel(),
            np.concatenate([by_position @ by_error, by_camera], 2).reshape(3 * n, -1),
            np.concatenate([columns, self.rig.pose.columns]),
            noise.reshape(3 * n, 3 * n),
        )

    def _learn_gyro_noise(self, turn: Array, variance: float) -> None:
        """Move `gyro_noise` until updates change the last turn by as much as they should.

        The squared change of an estimate is expected to equal the fall of its variance.
        """
        corrected, left = self._last_turn()
        if variance - left > 0.05 * variance > 0:
            ratio = ((corrected - turn) ** 2).sum() / 2 / (variance - left)
            noise = self.gyro_noise * np.exp(_GYRO_RATE * (min(ratio, 6.0) - 1.2))
            self.gyro_noise = float(np.clip(noise, *_GYRO_NOISE_RANGE))

    def _learn_pixel_noise(self, above_median: Array) -> None:
        """Move the pixel noise until half of the tracks lie above the median that it predicts."""
        noise = self.pixel_noise * np.exp(
            _NOISE_RATE * (2 * above_median.sum() - len(above_median))
        )
        self.pixel_noise = max(min(float(noise), _LARGEST_NOISE), self._tuning.pixel_noise)
