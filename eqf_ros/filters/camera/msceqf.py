"""The hybrid MSCEqF (chapter 7): the blocks and outputs that a camera adds to any filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array, median
from eqf_ros.filters import gauge
from eqf_ros.filters.camera.constraints import SCENERY
from eqf_ros.filters.camera.landmark_updates import Bearings, LandmarkUpdates
from eqf_ros.filters.camera.landmarks import Landmarks
from eqf_ros.filters.camera.learning.imu_noise import LearnedNoise
from eqf_ros.filters.camera.learning.refinement import Refinement
from eqf_ros.filters.camera.learning.restlessness import Restlessness
from eqf_ros.filters.camera.learning.scale import Scale
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.camera.track_table import TrackTable
from eqf_ros.filters.camera.track_updates import TrackUpdates, UsedTracks
from eqf_ros.filters.camera.window import CloneWindow
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.inertial import POSITION
from eqf_ros.lie import se3
from eqf_ros.samples import FEWEST_TRACKS, Tracks
from eqf_ros.settings.root import Settings

_STARVED = 2.0  # s without a track that could be promoted
_BARE = 1.0  # s of the same while nothing holds the position, as in a slow take-off
_PLENTY = 0.75  # share of the slots whose landmarks hold the estimate alone for a frame
_RANGING = 5  # updates between two in which a second camera ranges a landmark
_NOISY = 0.045  # m/s²/√Hz, at which a window's path is a few px off without the camera
_LINEARISATION = 0.06  # share of a calibration error that a linear model misses
_COMMON_SLIDE = 0.6  # share of a typical track's walk that all tracks have together


@dataclass(frozen=True)
class Verdict:
    """How one frame's tracks and landmarks agreed with the estimate."""

    tried: int
    accepted: int
    ranged: int  # accepted, and near enough to tell of the translation
    nis: float | None  # squared innovation per row; about 1 if the noise is as assumed
    reversed: bool  # whether most tracks saw the opposite of the estimated motion


class Msceqf:
    """Updates `eqf` with feature tracks.

    A track is used when it ends or fills the window of clones. If a slot is free and its distance
    is known well, it also becomes a landmark, and from then on is measured in every frame.
    """

    def __init__(
        self, eqf: EqF, settings: Settings, distance: float = 0.0, first: Tracks | None = None
    ) -> None:
        """`distance` is the scenery's in m, if known. Two cameras tell it at the `first` frame."""
        self._eqf, tuning = eqf, settings.msceqf
        self.rig = rig = CameraRig(eqf, settings)
        if rig.stereo and first is not None and not distance:
            distance = rig.stereo.distance(first.uv, first.uv2)
        self.window = window = CloneWindow(eqf, rig, tuning.clones)
        self.landmarks = Landmarks(tuning.landmarks, rig.pose, eqf.navigation.state)
        if tuning.landmarks:
            eqf.add(self.landmarks)
        self._table, self.tracks = TrackTable(tuning.clones), TrackUpdates(eqf, rig, window, tuning)
        self._updates = LandmarkUpdates(eqf, rig, self.landmarks)
        self.imu_noise, self._refinement = LearnedNoise(eqf, window), Refinement(eqf, rig)
        self.scale = Scale(eqf, rig.pose, self.landmarks, window, known=distance > 0)
        self.restlessness = Restlessness(eqf)
        self.distance = distance or SCENERY
        self._t = self._fed_t = np.nan  # s, of the last frame, and of the last promotion
        self._frames, self._postponed = 0, False
        self._tells_rest = tuning.zero_velocity  # else a rest would pass for a slow take-off
        self._drift = 0.0
        self._used: UsedTracks | None = None

    def points(self) -> Array:
        """Return the landmarks and the points that were last triangulated (n, 3), in the world."""
        held, used = self.landmarks.in_world()[self.landmarks.held], self._used
        return np.concatenate([held, used.constraints.positions(used.ranged)]) if used else held

    def update(
        self, tracks: Tracks, motion: Array, at_rest: bool = False, spot: Array | None = None
    ) -> Verdict:
        """Fuse a frame. The filter must stand at its time. `motion` (3, 3) is the rig's.

        `spot` (3,) is where a rangefinder meets the ground, in the IMU frame.
        """
        dt, self._t = float(np.fmin(tracks.t - self._t, 1.0)), tracks.t
        twist, least = self.rig.twist(motion), _LINEARISATION * self.rig.doubt()
        self.window.add(tracks.t, motion, twist)
        self._table.add(tracks, keep_ended=self._postponed)
        bearings = self._measure_landmarks(twist, least)
        held, baseline = self.landmarks.held, not at_rest and self.window.has_baseline()
        outputs, counts = bearings.outputs, np.array([bearings.tried, *[bearings.agreeing] * 2])
        if spot is not None:
            T, up = self.rig.pose.T_imu_cam, self._eqf.navigation.state.R[2]
            outputs += self._updates.grounded(up @ T[:3, :3], se3.apply_inverse(T, spot))
        parallax = opposite = False
        # Most of the tracks' cost is by the update, so they may wait a frame for the next ones.
        frames, plenty = 1 + self._postponed, bearings.agreeing > _PLENTY * len(self.landmarks.ids)
        self._postponed = plenty and self.scale.is_known and not self._postponed
        due = self._table, self.distance, least, at_rest, baseline, frames
        if not self._postponed and (used := self.tracks.use(*due)):
            self._promote(used, baseline)
            outputs = outputs + used.outputs()
            # Without a baseline, what lies behind the camera says nothing against the estimate.
            counts += np.sum(baseline | ~used.behind), used.good.sum(), used.ranged.sum()
            parallax = baseline and bool(used.ranged.mean() > 1 / 3)
            opposite = (
                baseline and len(used.ids) >= FEWEST_TRACKS and bool(used.behind.mean() > 0.7)
            )
        self.scale.begin(held, parallax, dt)
        nis = self._fuse(outputs, dt, at_rest)
        self.scale.end()
        self._updates.retire(bearings.leaving)
        self._fed_t = self._t if bearings.misplaced else self._fed_t
        self._seed_if_starved(at_rest, baseline, twist)
        self._wander()
        tried, accepted, ranged = (counts * (1, nis is not None, nis is not None)).tolist()
        return Verdict(tried, accepted, ranged, nis, opposite)

    def disown(self, ids: Array) -> None:
        """Forget what the tracks `ids` have shown so far."""
        self._table.spend(self._table.find(ids)[1])

    def _measure_landmarks(self, twist: Array, least: float) -> Bearings:
        """Return the landmarks' bearings, and drop those that are gone."""
        held = self.landmarks.held
        found, rows = self._table.find(self.landmarks.ids[held])
        self._updates.drop(held[~found])
        if not len(rows):
            return Bearings([], 0, 0, rows)
        rays = self.rig.rays(self._table.uv[rows, -1, :2], self.window.motions[-1])
        self._table.spend(rows)
        bearings = self._updates.measure(slots := held[found], rays, twist, least)
        self._frames += 1
        due = (slots + self._frames) % _RANGING == 0  # a match errs alike for a while
        if self.rig.stereo and due.any():
            ranges = self.rig.stereo.ranges(*np.hsplit(self._table.uv[rows[due], -1], 2))
            bearings.outputs.extend(self._updates.ranged(slots[due], ranges))
        return bearings

    def _promote(self, used: UsedTracks, baseline: bool) -> None:
        """Make landmarks of the best tracks, and learn how far the scenery is."""
        self._used = used
        if len(held := self.landmarks.held) >= 3:
            self.distance = median(self.landmarks.distances()[held])
        elif baseline and used.good.any():
            s, sigma = used.constraints.mean_inverse_distance(used.good)
            self.distance = 1 / s if s > 3 * sigma else self.distance
        if len(used.fit):
            self._fed_t = self._t
            self._updates.promote(used)

    def _fuse(self, outputs: list[Output], dt: float, at_rest: bool) -> float | None:
        if not (outputs and (step := self._eqf.weigh(outputs))):
            return None
        self.imu_noise.learn(step)
        spin = self.window.motions[-1, 0]
        self._refinement.review(step, dt, spin, guessing=len(self._updates.seeds) > 0)
        self.scale.review(step, self.restlessness.unusual)
        self.restlessness.review(step, dt)
        if at_rest and self.scale.is_known:
            # The IMU's noise passes for motion without parallax, which would push the seeds away.
            step.delta[self.landmarks.rows(self._updates.seeds)[:, 2]] = 0.0
        self._eqf.correct(step.delta)
        return step.nis

    def _seed_if_starved(self, at_rest: bool, baseline: bool, twist: Array) -> None:
        """Fill half of the slots from single views where tracks cannot be triangulated.

        A hover or a creep gives no parallax, and a noisy accelerometer gives no baseline.
        """
        table, window, held = self._table, self.window, len(self.landmarks.held)
        if (at_rest and not held) or np.isnan(self._fed_t):
            self._fed_t = self._t
        settled = window.filled >= (3 if self.scale.excess else window.size)
        noisy = self._eqf.navigation.densities[3] > _NOISY
        adrift = settled and noisy and not (at_rest or baseline or held)
        wanted = min(len(self.landmarks.ids), held + int(table.seen[:, -1].sum())) // 2 - held
        patience = _STARVED if held or baseline or not self._tells_rest else _BARE
        if wanted <= 0 or not (adrift or self._t - self._fed_t >= patience):
            return
        if len(rows := np.flatnonzero(table.seen[:, -1])[:wanted]):  # the oldest tracks
            rays = self.rig.rays(table.uv[rows, -1, :2], window.motions[-1])
            table.spend(rows)
            if not held:
                self.scale.doubt(assumed=self.distance == SCENERY)
            noise = self.tracks.noise.white
            self.distance = self._updates.seed(table.ids[rows], rays, twist, self.distance, noise)

    def _wander(self) -> None:
        """Add the drift that the tracks' slides have in common, which no track can show.

        Corners that are no points fail alike on like surfaces, and again on each visit.
        """
        angle = _COMMON_SLIDE * self.tracks.noise.walk / self.rig.camera.focal
        self._drift += (angle * self.distance) ** 2
        if self._drift > 0.01 * self._eqf.covariance[POSITION.start, POSITION.start]:
            shifts = gauge.gauge(self._eqf, np.zeros(3))[:, 1:]
            gauge.loosen(self._eqf, shifts, self._drift * np.eye(3))
            self._drift = 0.0
