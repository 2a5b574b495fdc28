"""The hybrid MSCEqF (chapter 7): the blocks and outputs that a camera adds to any filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.blocks import Clones
from eqf_ros.filters.camera.constraints import CLEAR, Constraints
from eqf_ros.filters.camera.landmark_updates import LandmarkUpdates
from eqf_ros.filters.camera.landmarks import Landmarks
from eqf_ros.filters.camera.learned_noise import LearnedNoise
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.camera.track_table import TrackTable
from eqf_ros.filters.camera.triangulation import Views, triangulate
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.inertial import VELOCITY
from eqf_ros.filters.weighting import SURPRISE
from eqf_ros.samples import Tracks
from eqf_ros.settings.root import Settings

SCENERY = 5.0  # m; the distance that is assumed until the tracks tell
_FEWEST_VIEWS = 3
_LANDMARK_DRIFT = 0.07  # px/√s; what is tracked is never quite a fixed point
_STARVED = 2.0  # s without a track that could be promoted
_LINEARISATION = 0.1  # share of a calibration error that a linear model misses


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
        self._updates = LandmarkUpdates(eqf, self.rig, self.landmarks)
        self.noise = LearnedNoise(self._tuning.pixel_noise)
        self._doubt = np.inf
        self.distance, self._fed_t, self._promoted = SCENERY, np.nan, False
        self._table = TrackTable(self._tuning.clones)
        self._slots = np.arange(self._tuning.clones)  # the clones, oldest first
        self._used_points = np.empty((0, 3))
        freedom = np.arange(2 * self._tuning.clones).clip(1)
        self._gate, self._median = chdtri(freedom, SURPRISE), chdtri(freedom, 0.5)

    def points(self) -> Array:
        """Return the landmarks and the points that were last triangulated (n, 3), in the world."""
        held = self.landmarks.in_world()[self.landmarks.held]
        return np.concatenate([held, self._used_points])

    def _last_turn(self) -> tuple[Array, float]:
        """Return the rotation (3, 3) between the two newest clones, and its total variance."""
        older, newer = self._slots[-2:]
        a, b = (slice(i, i + 3) for i in self.clones.at.start + 6 * self._slots[-2:])
        P, R = self._eqf.covariance, self.clones.T_world_cam[:, :3, :3]
        return R[older].T @ R[newer], float((P[a, a] + P[b, b] - 2 * P[a, b]).trace())

    def update(self, tracks: Tracks, gyro: Array, at_rest: bool = False) -> Verdict:
        """Fuse a frame. The filter must stand at its time, at which the gyro read `gyro` (3,)."""
        if self._doubt > self._tuning.pixel_noise:
            self._doubt = self.rig.doubt()
        twist = self.rig.twist(gyro)
        self._clone(twist)
        self._table.add(tracks)
        outputs: list[Output] = []
        bearings = self._measure_landmarks(twist, outputs)
        constraints = self._constrain_clones(outputs)
        self._seed_if_starved(tracks.t, at_rest, twist)
        turn = self._last_turn()
        nis = self._eqf.update(outputs) if outputs else None
        self.noise.learn_gyro(turn, self._last_turn())
        tried, accepted, ranged = (a + b for a, b in zip(bearings, constraints, strict=True))
        return Verdict(tried, 0, 0, None) if nis is None else Verdict(tried, accepted, ranged, nis)

    def _noise(self) -> float:
        """Return the noise in px. A rough calibration adds the error of linearising about it."""
        return float(np.hypot(self.noise.pixel, _LINEARISATION * self._doubt))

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
        held = self.landmarks.held
        if not len(held):
            return 0, 0, 0
        found, rows = self._table.find(self.landmarks.ids[held])
        self._updates.drop(held[~found])
        if not len(rows):
            return 0, 0, 0
        rays = self.rig.rays(self._table.uv[rows, -1], self._noise())
        self._table.spend(rows)
        measured = self._updates.measure(held[found], rays, twist)
        outputs += measured
        accepted = sum(len(output.residual) // 2 for output in measured)
        return len(rows), accepted, accepted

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
            views, triangulate(views, tuning.triangulation, tuning.parametrisation), self.distance
        )
        columns = self.clones.columns.reshape(-1, 6)[self._slots].ravel()
        columns = np.concatenate([columns, self.rig.lens_columns])
        chi = constraints.chi_squared(self._eqf.covariance[columns][:, columns])
        good = (chi < self._gate[constraints.freedom]) & (constraints.parallax > -4)
        self.noise.learn_pixel(chi > self._median[constraints.freedom])
        if good.any():
            outputs.append(Output(*constraints.compressed(good), columns))
            self._learn_distance(*constraints.mean_inverse_distance(good))

        ranged = good & (constraints.parallax > 4)
        self._used_points = constraints.positions(ranged)
        fit = np.flatnonzero(good & seen[:, -1] & (constraints.parallax > CLEAR))
        self._promoted |= len(fit) > 0
        self._updates.promote(constraints, fit, table.ids[rows], columns)
        return len(rows), int(good.sum()), int(ranged.sum())

    def _due(self) -> Array:
        """Return the rows of the tracks to use now, longest first."""
        seen = self._table.seen
        views = seen.sum(1)
        rows = np.flatnonzero((seen[:, 0] | ~seen[:, -1]) & (views >= _FEWEST_VIEWS))
        order = np.argsort(-views[rows], kind="stable")
        return rows[order[: self._tuning.tracks_per_update]]

    def _seed_if_starved(self, t: float, at_rest: bool, twist: Array) -> None:
        """Fill half of the slots from single views where a hover or a creep gives no parallax."""
        table, held = self._table, len(self.landmarks.held)
        if self._promoted or (at_rest and not held) or np.isnan(self._fed_t):
            self._fed_t, self._promoted = t, False
        wanted = len(self.landmarks.ids) // 2 - held
        rows = np.flatnonzero(table.seen[:, -1])[: max(wanted, 0)]  # the oldest tracks
        if t - self._fed_t >= _STARVED and len(rows):
            rays = self.rig.rays(table.uv[rows, -1], self._noise())
            table.spend(rows)
            self.distance = self._updates.seed(table.ids[rows], rays, twist, self.distance)

    def _learn_distance(self, s: float, sigma: float) -> None:
        """Take the tracks' mean inverse distance for that of the scenery, if it means anything."""
        v = self._eqf.navigation.state.v
        moving = v @ v > 4 * self._eqf.covariance[VELOCITY, VELOCITY].trace()
        if moving and sigma < 0.3 * max(s, 1 / self.distance):
            self.distance = 1 / max(s, sigma, 1e-3)
