"""A landmark's life in the filter: how it enters, is measured and leaves (section 7.6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array, block_diagonal, count, median
from eqf_ros.filters.camera.frame import Frame
from eqf_ros.filters.camera.landmark_gate import gate
from eqf_ros.filters.camera.landmarks import FREE, Landmarks
from eqf_ros.filters.camera.rig import CameraRig, Rays
from eqf_ros.filters.camera.track_table import TrackTable
from eqf_ros.filters.camera.track_updates import UsedTracks
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.weighting import quantile

GATE = quantile(2, 1e-3)
_MOST_REJECTIONS = 3  # in a row; one bad frame must not end all landmarks


@dataclass(frozen=True)
class Bearings:
    """How the landmarks agreed with one frame. The arrays hold slots."""

    output: Output | None
    agreeing: Array
    rejected: Array
    tried: int  # without the rejected ones whose distance was only a guess
    residual: float = 0.0  # px, of the median landmark

    @classmethod
    def none(cls) -> Bearings:
        """Return the result of a frame without landmarks."""
        empty = np.empty(0, int)
        return cls(None, empty, empty, 0)

    @property
    def slots(self) -> Array:
        """All that were compared."""
        return np.concatenate([self.agreeing, self.rejected])

    def outputs(self) -> list[Output]:
        """Return the output of those that agree."""
        return [self.output] if self.output else []


class LandmarkUpdates:
    """Works on the slots of `landmarks`. Each landmark keeps the noise that its track had."""

    def __init__(self, eqf: EqF, rig: CameraRig, landmarks: Landmarks) -> None:
        self._eqf = eqf
        self._rig = rig
        self._landmarks = landmarks
        slots = len(landmarks.ids)
        self._rejections = np.zeros(slots, int)
        self._white_variance = np.ones(slots)  # px²
        self._drift_variance = np.ones(slots)  # px² per frame
        self.is_guessed = np.zeros(slots, bool)  # whether it was placed without a triangulation
        self.uv = np.full((slots, 4), np.nan)  # px in the newest frame, as in the `TrackTable`

    def measure(self, table: TrackTable, frame: Frame) -> Bearings:
        """Compare the landmarks with the newest frame, and drop those that are no longer seen."""
        landmarks = self._landmarks
        held = landmarks.held
        found, rows = table.find(landmarks.ids[held])
        self.drop(held[~found])
        slots = held[found]
        if not len(slots):
            return Bearings.none()
        self.uv[slots] = table.uv[rows, -1]
        table.mark_used(rows)
        return self.compare(slots, frame)

    def compare(self, slots: Array, frame: Frame) -> Bearings:
        """Linearise and test the newest bearings of the landmarks in `slots`."""
        landmarks = self._landmarks
        rays = self._rig.rays(self.uv[slots, :2], frame.motion)
        residual, by_landmark, by_calibration, columns = self.linearise(slots, rays, frame.motion)
        columns = np.concatenate([landmarks.rows(slots)[:, :2].ravel(), columns])
        typical = median((residual**2).sum(1)) ** 0.5
        residual, C, chi_squared = gate(
            self._eqf.covariance,
            columns,
            by_landmark,
            by_calibration,
            residual,
            np.sqrt(self._white_variance[slots] + frame.extra_noise**2),
            self._drift_variance[slots],
            (rays.bearing * landmarks.Q[slots, 2]).sum(1) > 0,
        )
        good = chi_squared < GATE
        output = Output(residual[good].ravel(), C[good].reshape(-1, len(columns)), columns)
        return Bearings(
            output=output if good.any() else None,
            agreeing=slots[good],
            rejected=slots[~good],
            tried=count(good | ~self.is_guessed[slots]),
            residual=typical,
        )

    def drop_rejected(self, bearings: Bearings) -> None:
        """Marginalise the landmarks that have now been rejected several times in a row."""
        self._rejections[bearings.agreeing] = 0
        self._rejections[bearings.rejected] += 1
        self.drop(np.flatnonzero(self._rejections >= _MOST_REJECTIONS))

    def linearise(
        self, slots: Array, rays: Rays, motion: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the bearings' residuals (n, 2) in px, and their output matrix C in two parts.

        The first part (n, 2, 2) is by each landmark's direction. The second (n, 2, m) is by the
        calibration, whose columns (m,) come last.
        """
        landmarks, rig = self._landmarks, self._rig
        residual, by_landmark = landmarks.bearing_output(slots, rays)
        _, by_camera = landmarks.chart()
        by_offset = by_landmark @ by_camera[slots, :2] @ rig.pose_by_offset(motion)
        by_lens = rig.by_lens(rays, residual, 1 / landmarks.distances()[slots])
        columns = np.concatenate([rig.offset.columns, rig.lens_columns])
        return residual, by_landmark, np.concatenate([by_offset, by_lens], 2), columns

    def promote(self, used: UsedTracks) -> None:
        """Make landmarks of the best tracks, as far as there are free slots.

        This is the delayed initialisation: the three rows that the constraint has eliminated give
        the point's error as a function of the clones' errors and of the pixel noise.
        """
        landmarks, constraints = self._landmarks, used.constraints
        slots = landmarks.free[: len(used.candidates)]
        tracks = used.candidates[: len(slots)]
        if not len(slots):
            return
        shift, by_error, by_noise = constraints.placement(tracks)
        landmarks.place(slots, used.ids[tracks], constraints.positions(tracks))
        self.set_noise(slots, used.errors.white[tracks], used.errors.drift[tracks])
        by_position, by_camera = (each[slots] for each in landmarks.chart())
        # The derivatives hold at the point of linearisation, so the point is shifted only now.
        landmarks.correct_slots(slots, (by_position @ shift[:, :, None]).ravel())
        noise_root = by_position @ by_noise
        self._eqf.assign(
            landmarks.rows(slots).ravel(),
            np.concatenate([by_position @ by_error, by_camera], 2).reshape(3 * len(slots), -1),
            np.concatenate([used.columns, self._rig.pose.columns]),
            block_diagonal(noise_root @ noise_root.swapaxes(1, 2)),
        )

    def set_noise(self, slots: Array, white: Array | float, drift: Array | float) -> None:
        """Give new landmarks the noise of their tracks, in px."""
        self._white_variance[slots] = white**2
        self._drift_variance[slots] = drift**2

    def drop(self, slots: Array) -> None:
        """Marginalise the landmarks in `slots`."""
        if len(slots):
            self._landmarks.ids[slots] = FREE
            self._rejections[slots] = 0
            self.is_guessed[slots] = False
            self.uv[slots] = np.nan
            self._eqf.release(self._landmarks.rows(slots).ravel())
