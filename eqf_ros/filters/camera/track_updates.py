"""A track's one use in the filter: when it is due, how it is weighed, and what it gives."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array, median
from eqf_ros.filters.camera.constraints import CLEAR, Constraints, Linearised, leverage
from eqf_ros.filters.camera.learning.track_noise import Kinds, TrackNoise
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.camera.track_table import TrackTable
from eqf_ros.filters.camera.triangulation import Views, disagreeing, triangulate
from eqf_ros.filters.camera.window import CloneWindow
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.settings.vio import MsceqfSettings

_FEWEST_VIEWS, _FIRST_VIEWS = 3, 5  # of a track that has ended, and while the window still fills
_SPREAD = 1.1  # times the even share of the live tracks may be used in one update
_SEEN = 4.0  # a parallax, in standard deviations, that is no accident
_USABLE = 2.0  # px of error over a window, beyond which a track tells nothing
_STEADY = 0.25  # px per view, the most walk of a track that is to be a landmark
_MEMORY = 40  # tracks, of the typical inverse distance


@dataclass(frozen=True)
class UsedTracks:
    """The n tracks of one update."""

    ids: Array
    constraints: Constraints
    kinds: Kinds
    columns: Array  # of the error, to which the constraints refer
    good: Array  # (n,) whether each agrees with the estimate
    ranged: Array  # (n,) and tells of the translation too
    behind: Array  # (n,) whether it would agree, but lies behind the camera
    fit: Array  # the rows that could be landmarks, best first
    misses: list[Output]  # of a second camera

    def outputs(self) -> list[Output]:
        """Return what the good ones say of the clones and the lens."""
        if not self.good.any():
            return []
        return [Output(*self.constraints.compressed(self.good), self.columns), *self.misses]


class TrackUpdates:
    """A track is used when it ends or fills the window."""

    def __init__(
        self, eqf: EqF, rig: CameraRig, window: CloneWindow, tuning: MsceqfSettings
    ) -> None:
        self._eqf, self._rig, self._window, self._tuning = eqf, rig, window, tuning
        self.noise = TrackNoise(tuning.pixel_noise, tuning.clones)
        self._nearness = np.nan  # 1/m, of the median track

    def use(
        self,
        table: TrackTable,
        distance: float,
        least: float,
        at_rest: bool,
        baseline: bool,
        frames: int = 1,
    ) -> UsedTracks | None:
        """Spend the tracks that became due in the last `frames`, before scenery at `distance` m.

        `least` px are added to each one's noise. The camera is `at_rest`, or has a sure `baseline`.
        """
        if not len(rows := self._due(table.seen, frames)):
            return None
        window, tuning, seen = self._window, self._tuning, table.seen[rows]
        table.spend(rows)
        rays = self._rig.rays((uv := table.uv[rows])[..., :2], window.motions)
        views = Views(window.poses, rays, seen, tuning.projection)
        paired = at_odds = np.zeros(len(rows), bool)
        if (ranges := self._rig.ranges(uv, seen)) is not None:
            at_odds = disagreeing(views, ranges, self.noise.typical) & baseline
            views.measure(ranges := ranges.only(~at_odds), self.noise.typical)
            paired = ranges.valid
        points = triangulate(views, tuning.triangulation, tuning.parametrisation)
        tracks = Linearised(views, points, self._rig, distance, self.noise.typical)
        columns = np.concatenate([window.columns.ravel(), self._rig.lens_columns])
        kinds = self.noise.kinds(tracks.by_point, self._own_errors(tracks, columns), seen, least)
        usual = 1 / distance if np.isnan(self._nearness) else self._nearness
        share = min(len(rows) / _MEMORY, 1.0)
        self._nearness = usual + share * (median(tracks.nearness) - usual)
        near = leverage(tracks, self._nearness)
        constraints = Constraints(tracks, kinds.whitening / near[:, None, None])

        behind = constraints.parallax < -_SEEN
        usable = kinds.total < math.hypot(_USABLE + tuning.pixel_noise, 5 * least)
        good = usable & ~behind & ~at_odds
        if at_rest:  # what stands out then has moved by itself
            usual = max(median(tracks.parallax * ~paired), 0.0)
            good &= paired | (tracks.parallax < _SEEN + usual)
        ranged = good & (constraints.parallax > _SEEN) & (paired | baseline)
        steady = (kinds.walk < _STEADY + tuning.pixel_noise) & (near == 1)
        fit = np.flatnonzero(ranged & steady & seen[:, -1] & (constraints.parallax > CLEAR))
        fit = fit[np.argsort(kinds.total[fit])]
        stereo = self._rig.stereo
        parts = (
            good,
            ranged,
            behind & usable,
            fit,
            stereo.outputs(ranges) if stereo and ranges else [],
        )
        return UsedTracks(table.ids[rows], constraints, kinds, columns, *parts)

    def _due(self, seen: Array, frames: int) -> Array:
        """Return the rows of the tracks to use now, longest first."""
        views, size = seen.sum(1), self._window.size
        full = seen[:, -min(max(self._window.filled, _FIRST_VIEWS), size)] & seen[:, -1]
        # Tracks that began together are spread over the updates, so that none goes without.
        rows = full.nonzero()[0]
        most = frames * (int(_SPREAD * len(seen) / size) + 2)
        if len(rows) > most:  # evenly, for neighbours in the table are neighbours in the image
            rows = rows[np.arange(most) * len(rows) // most]
        rows = np.concatenate([rows, np.flatnonzero(~seen[:, -1] & (views >= _FEWEST_VIEWS))])
        return rows[
            np.argsort(-views[rows], kind="stable")[: frames * self._tuning.tracks_per_update]
        ]

    def _own_errors(self, tracks: Linearised, columns: Array) -> Array:
        """Return the residuals (n, k, 2) without the estimate's error, on which all agree."""
        rough, seen = np.hypot(tracks.own_noise(), self.noise.white), tracks.views.seen
        constraints = Constraints(tracks, np.eye(seen.shape[1]) / rough[:, None, None])
        delta, taken = constraints.correction(part(self._eqf.covariance, columns))
        left = 1 - taken / (2 * seen.sum() - 3 * len(seen))  # few tracks fit their own errors away
        return tracks.after(delta) / np.sqrt(max(left, 0.05))
