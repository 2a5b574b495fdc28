"""A landmark's life in the filter: how it enters, is measured and leaves (section 7.6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array, count
from eqf_ros.filters.camera.ground import on_ground
from eqf_ros.filters.camera.landmark_gate import gated
from eqf_ros.filters.camera.landmarks import FREE, SEED_DOUBT, Landmarks
from eqf_ros.filters.camera.rig import CameraRig, Rays
from eqf_ros.filters.camera.stereo import Ranges
from eqf_ros.filters.camera.track_updates import UsedTracks
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.weighting import quantile

_REFUSALS = 3  # in a row end a landmark; one bad frame must not end them all
_SURPRISING = quantile(2, 1e-3)
_LEARNING = 0.15  # share of a landmark's excess innovation that goes into its walk
_LASTING = 2.0  # times its track's walk is a landmark's, for a slide tends to keep its direction
_WORST_WALK = 0.5  # px per view, at which a landmark gives up its slot
_SEED_SPREAD = 0.6  # of the logarithm of a seed's distance about the others'


@dataclass(frozen=True)
class Bearings:
    """The landmarks in one frame."""

    outputs: list[Output]
    tried: int  # without the seeds that disagree, which have only been put at a wrong distance
    agreeing: int
    leaving: Array  # the slots that are to be freed after the update
    misplaced: bool = False  # whether the seeds leave, for most are at a wrong distance


class LandmarkUpdates:
    """Works on the slots of `landmarks`. A `twist` is the rig's, at the time of the frame.

    Each landmark has the noise that its track had shown. If it begins to slide, its walk grows.
    """

    def __init__(self, eqf: EqF, rig: CameraRig, landmarks: Landmarks) -> None:
        self._eqf, self._rig, self._landmarks = eqf, rig, landmarks
        self._refusals = np.zeros(len(landmarks.ids), int)
        self._white, self._least_walk, self._walk = np.ones((3, len(landmarks.ids)))  # px²
        self._seeded = np.zeros(len(landmarks.ids), bool)
        self._off_beam = np.full(len(landmarks.ids), np.inf)  # as last seen; NaN once ranged

    @property
    def seeds(self) -> Array:
        """The slots of the landmarks that were placed without a triangulation."""
        return self._seeded.nonzero()[0]

    def measure(self, slots: Array, rays: Rays, twist: Array, least: float) -> Bearings:
        """Judge the bearings of `slots`. `least` px are added to each one's noise."""
        landmarks, sigma = self._landmarks, np.sqrt(self._white[slots] + least**2)
        residual, own, shared, columns = self._bearing_rows(slots, rays, twist)
        columns = np.concatenate([landmarks.rows(slots)[:, :2].ravel(), columns])
        ahead = (rays.bearing * landmarks.Q[slots, 2]).sum(1) > 0
        residual, C, chi, gross, spread = gated(
            self._eqf.covariance, columns, own, shared, residual, sigma, self._walk[slots], ahead
        )
        good = ~gross & (chi < _SURPRISING)

        # An innovation larger than predicted, in px², is taken for a step of the landmark's walk.
        excess = _LEARNING * (np.minimum(chi, 20.0) / 2 - 1.2) * spread * sigma**2
        self._walk[slots] = np.maximum(self._walk[slots] + excess, self._least_walk[slots])
        self._refusals[slots] = np.where(good, 0, self._refusals[slots] + 1)
        sliding = self._walk[slots] > _WORST_WALK**2 + self._white[slots] + least**2
        leaving, agreeing = (self._refusals[slots] >= _REFUSALS) | sliding, good & ~sliding
        seeds = self._seeded[slots]
        if misplaced := bool(2 * count(seeds & ~good) > max(count(seeds), 4)):
            leaving, good = leaving | seeds, good & ~seeds
        output = Output(residual[good].ravel(), C[good].reshape(-1, len(columns)), columns)
        tried = count(agreeing | ~seeds)
        return Bearings(
            [output] if good.any() else [], tried, count(agreeing), slots[leaving], misplaced
        )

    def ranged(self, slots: Array, ranges: Ranges) -> list[Output]:
        """Return what a second camera says of the distances of `slots`."""
        s, rows = 1 / self._landmarks.distances()[slots], self._landmarks.rows(slots)[:, 2]
        assert self._rig.stereo is not None
        columns = np.concatenate([rows, self._rig.stereo.pose.columns])
        C = np.hstack([np.diag(s), -ranges.by_block]) / ranges.sigma[:, None]
        residual = (ranges.s - s) / ranges.sigma
        spread = 1 + (C @ part(self._eqf.covariance, columns) * C).sum(1)
        good = ranges.valid & (residual**2 < _SURPRISING * spread)
        return [Output(residual[good], C[good], columns)] if good.any() else []

    def grounded(self, up: Array, spot: Array) -> list[Output]:
        """Return what a rangefinder says of the landmarks. The arguments are `on_ground`'s.

        A landmark's height above the ground stays the same, so each is ranged once: where it
        passes nearest to the beam, for there a slope matters least.
        """
        slots = self._landmarks.held
        s, rows = 1 / self._landmarks.distances()[slots], self._landmarks.rows(slots)[:, 2]
        ranges = on_ground(self._landmarks.in_camera()[slots] * s[:, None], up, spot)
        share, before = ranges.sigma / ranges.s, self._off_beam[slots]
        due = ranges.valid & (share >= before)
        self._off_beam[slots] = np.where(due | np.isnan(before), np.nan, share)
        residual = np.log(ranges.s / s)
        good = due & (residual**2 < _SURPRISING * (share**2 + self._eqf.covariance[rows, rows]))
        output = Output((residual / share)[good], np.diag(1 / share[good]), rows[good])
        return [output] if good.any() else []

    def retire(self, leaving: Array) -> None:
        """Drop those slots, and the seeds once there are enough landmarks of known distance."""
        ranged = len(self._landmarks.held) - self._seeded.sum()
        self.drop(leaving)
        if ranged >= len(self._seeded) / 4:
            self.drop(self.seeds)

    def drop(self, slots: Array) -> None:
        """Marginalise the landmarks in `slots`."""
        if len(slots):
            self._landmarks.ids[slots], self._refusals[slots] = FREE, 0
            self._seeded[slots], self._off_beam[slots] = False, np.inf
            self._eqf.release(self._landmarks.rows(slots).ravel())

    def promote(self, used: UsedTracks) -> None:
        """Make landmarks of the tracks that are fit for it, as far as there are free slots."""
        landmarks, constraints, fit = self._landmarks, used.constraints, used.fit
        slots = np.flatnonzero(landmarks.ids == FREE)[: len(fit)]
        fit, n = fit[: len(slots)], len(slots)
        if not n:
            return
        shift, by_error, by_noise = constraints.placement(fit)
        landmarks.place(slots, used.ids[fit], constraints.positions(fit))
        self._set_noise(slots, used.kinds.white[fit], used.kinds.walk[fit])
        by_position, by_camera = (each[slots] for each in landmarks.chart())
        # The derivatives hold at the point that was linearised about, so it is shifted only now.
        landmarks.nudge(slots, (by_position @ shift[:, :, None]).ravel())
        N = by_position @ by_noise
        covariance = np.zeros((n, 3, n, 3))
        covariance[np.arange(n), :, np.arange(n)] = N @ N.swapaxes(1, 2)
        self._eqf.assign(
            landmarks.rows(slots).ravel(),
            np.concatenate([by_position @ by_error, by_camera], 2).reshape(3 * n, -1),
            np.concatenate([used.columns, self._rig.pose.columns]),
            covariance.reshape(3 * n, 3 * n),
        )

    def seed(self, ids: Array, rays: Rays, twist: Array, distance: float, noise: float) -> float:
        """Make landmarks of unknown distance from single views. Return the distance taken, m.

        They hold the position at once, and gather a baseline for as long as it takes. Each starts
        at the others' mean distance and shares its error, so that no scale is made up.
        """
        landmarks, n = self._landmarks, len(ids)
        held, slots = landmarks.held, np.flatnonzero(landmarks.ids == FREE)[:n]
        if len(held):
            logs = np.log(landmarks.distances()[held])
            distance = float(np.exp(logs.mean()))
        landmarks.place(slots, ids, landmarks.at_distance(rays.bearing, distance))
        self._set_noise(slots, np.full(n, noise), np.full(n, 0.1 * noise))
        self._seeded[slots] = True

        # The residual is zero by construction, which ties the two turns to the other errors.
        _, own, shared, columns = self._bearing_rows(slots, rays, twist)
        inverse = np.linalg.inv(own)
        C, P = np.zeros((n, 3, len(columns) + len(held))), np.zeros((n, 3, n, 3))
        C[:, :2, : len(columns)], C[:, 2, len(columns) :] = -inverse @ shared, 1 / max(len(held), 1)
        P[np.arange(n), :2, np.arange(n), :2] = noise**2 * inverse @ inverse.swapaxes(1, 2)
        P[:, 2, :, 2] = _SEED_SPREAD**2 * np.eye(n) + (0 if len(held) else SEED_DOUBT**2)
        columns = np.concatenate([columns, landmarks.rows(held)[:, 2]])
        self._eqf.assign(
            landmarks.rows(slots).ravel(), C.reshape(3 * n, -1), columns, P.reshape(3 * n, -1)
        )
        return distance

    def _set_noise(self, slots: Array, white: Array, walk: Array) -> None:
        self._white[slots] = white**2
        self._walk[slots] = self._least_walk[slots] = (_LASTING * walk) ** 2

    def _bearing_rows(
        self, slots: Array, rays: Rays, twist: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the residuals, C on each landmark, and C on the calibration with its columns."""
        residual, own = self._landmarks.bearing_output(slots, rays)
        by_offset = own @ self._landmarks.chart()[1][slots, :2] @ twist[:, None]
        by_lens = self._rig.by_lens(rays, residual, 1 / self._landmarks.distances()[slots])
        columns = np.concatenate([self._rig.offset.columns, self._rig.lens_columns])
        return residual, own, np.concatenate([by_offset, by_lens], 2), columns
