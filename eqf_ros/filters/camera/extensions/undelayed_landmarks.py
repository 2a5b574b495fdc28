"""Places landmarks from a single view, when no track can be triangulated.

A hover or a creep gives no parallax, and a noisy accelerometer gives no certain baseline. The
position would then drift with the IMU. An *undelayed* landmark holds it at once, and gathers a
baseline for as long as that takes. Its direction is the measured ray. Its distance is a guess, with
the relative error

    λ + η_i,

where λ is the scale error that all landmarks share, and η_i is its own. So no scale is made up.
"""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array, block_diagonal, count, length
from eqf_ros.filters.camera.frame import Extension, Frame
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.camera.scene import UNKNOWN_SCALE
from eqf_ros.filters.inertial import VELOCITY

_OWN_SIGMA = 0.6  # of η
_LIKE_THE_LAST = 0.8  # the sigma of λ for new scenery, if the last one's distance was known
_PATIENCE = 2.0  # s without a track that could become a landmark
_SHORT_PATIENCE = 1.0  # s of the same while nothing holds the position, as in a slow take-off
_STANDING_PATIENCE = 1.6  # s of the same while the vehicle may still stand
_STANDING = 0.08  # m/s
_SLOW = 0.8  # m/s
_NOISY_ACCELEROMETER = 0.045  # m/s²/√Hz, at which the IMU alone is a few px off within a window
_STILL_FLOW = 0.007  # rad/s, the fastest flow that can pass for a still image
_DRIFT_SHARE = 0.2  # of the pixel noise


class UndelayedLandmarks(Extension):
    """Fills half of the slots with guesses, and drops them once real landmarks have come."""

    def __init__(self, msceqf: Msceqf, detects_rest: bool) -> None:
        self._msceqf = msceqf
        self._detects_rest = detects_rest  # if not, a rest passes for a slow take-off
        self._waited = 0.0  # s

    def after_update(self, frame: Frame) -> None:
        msceqf = self._msceqf
        updates, used = msceqf.landmark_updates, msceqf.used
        guessed = updates.is_guessed.nonzero()[0]
        triangulated = len(msceqf.landmarks.held) - len(guessed)
        # If most guesses disagree with the image, then their distance was far too wrong.
        misplaced = 2 * count(updates.is_guessed[msceqf.bearings.rejected]) > max(len(guessed), 4)
        if misplaced or 4 * triangulated >= len(msceqf.landmarks.ids):
            updates.drop(guessed)

        held_count = len(msceqf.landmarks.held)
        self._waited += frame.dt * (msceqf.window.filled > 1)
        if misplaced or (used and len(used.candidates)) or (frame.at_rest and not held_count):
            self._waited = 0.0
        if self._is_needed(frame, held_count):
            visible = np.flatnonzero(msceqf.table.seen[:, -1])  # the oldest tracks come first
            wanted = min(len(msceqf.landmarks.ids), held_count + len(visible)) // 2 - held_count
            if wanted > 0:
                self._place(visible[:wanted], frame)

    def _is_needed(self, frame: Frame, held_count: int) -> bool:
        """Tell whether to guess now. The more the IMU alone would drift, the shorter the wait."""
        msceqf = self._msceqf
        scene = msceqf.scene

        # 1. After a start in motion, the velocity rests on the assumed distance. Without landmarks
        # that share its error, the tracks would take that distance for true.
        has_rested = frame.at_rest or scene.suppressed_flow > 0
        if scene.is_assumed and not has_rested and not held_count:
            return True

        # 2. Some landmarks or a baseline hold the position, so there is no hurry. But before any
        # parallax, a slow motion may be no more than a shift of the accelerometer's bias.
        speed = length(msceqf.eqf.navigation.state.v)
        may_be_bias = scene.is_assumed and speed < _SLOW
        if held_count or (frame.has_baseline and not may_be_bias):
            return self._waited >= _PATIENCE

        # 3. A noisy accelerometer never gives a certain baseline. With a known scale, the tracks
        # first get a whole window in which to show their parallax.
        is_noisy = msceqf.eqf.navigation.white_noise()[1] > _NOISY_ACCELEROMETER
        frames = msceqf.window.size if scene.scale_is_known else 3
        if is_noisy and not frame.at_rest and msceqf.window.filled >= frames:
            return True

        # 4. Nothing holds the position, as in a hover or a slow take-off.
        # A vehicle whose motors spin up rocks on its legs, but has not moved and need not hurry.
        if scene.hides_motion and speed < _STANDING:
            return self._waited >= _STANDING_PATIENCE
        return self._waited >= (_SHORT_PATIENCE if self._detects_rest else _PATIENCE)

    def _admit_unknown_distance(self) -> None:
        """Raise the variances of λ and of the velocity, before the first guesses are placed."""
        eqf = self._msceqf.eqf
        scene = self._msceqf.scene
        least = UNKNOWN_SCALE if scene.is_assumed else _LIKE_THE_LAST
        scene.scale_variance = max(scene.scale_variance, least**2)
        if scene.is_assumed and scene.suppressed_flow:
            # Zero-velocity updates took that guess for true, and far scenery hides a faster motion.
            at = eqf.navigation.columns[VELOCITY]
            eqf.covariance[at, at] += scene.scale_variance * (_STILL_FLOW * scene.distance) ** 2

    def _shared_error(self) -> tuple[Array, Array, float]:
        """Return the new landmarks' common error as h ε[columns] + noise: h, columns, variance.

        A landmark's error is that of its inverse distance, so this is -λ.
        """
        eqf = self._msceqf.eqf
        landmarks = self._msceqf.landmarks
        scene = self._msceqf.scene
        if len(held := landmarks.held):
            return np.full(len(held), 1 / len(held)), landmarks.distance_rows(held), 0.0

        # A velocity that was found with the same guess has the error λ v. So regress λ on it.
        variance = scene.scale_variance
        v = eqf.navigation.state.v
        columns = eqf.navigation.columns[VELOCITY]
        h = variance * np.linalg.solve(eqf.covariance[VELOCITY, VELOCITY], v)
        explained = float(h @ v)  # share of the variance of λ
        # A share well above 1 shows a velocity that is too certain to have come from the guess.
        if not scene.is_assumed or explained > 1.5:
            return np.zeros(3), columns, variance
        return -h / max(explained, 1.0) ** 0.5, columns, variance * max(1 - explained, 0.0)

    def _place(self, rows: Array, frame: Frame) -> None:
        """Make landmarks of the tracks in those rows of the table."""
        msceqf = self._msceqf
        n = len(rows)
        landmarks = msceqf.landmarks
        updates = msceqf.landmark_updates
        scene = msceqf.scene
        held = landmarks.held
        slots = landmarks.free[:n]
        rays = msceqf.rig.rays(msceqf.table.uv[rows, -1, :2], frame.motion)
        msceqf.table.mark_used(rows)

        if len(held):
            scene.distance = float(np.exp(np.log(landmarks.distances()[held]).mean()))
        else:
            self._admit_unknown_distance()
        shared, shared_columns, shared_variance = self._shared_error()
        positions = landmarks.at_distance(rays.bearing, scene.distance)
        landmarks.place(slots, msceqf.table.ids[rows], positions)
        noise = msceqf.track_updates.noise.white
        updates.set_noise(slots, noise, _DRIFT_SHARE * noise)
        updates.is_guessed[slots] = True

        # The residual is zero by construction. That ties the direction to the calibration's error.
        _, by_landmark, by_calibration, columns = updates.linearise(slots, rays, frame.motion)
        by_pixel = np.linalg.inv(by_landmark)
        C = np.zeros((n, 3, len(columns) + len(shared)))
        C[:, :2, : len(columns)] = -by_pixel @ by_calibration
        C[:, 2, len(columns) :] = shared

        own = np.zeros((n, 3, 3))
        own[:, :2, :2] = noise**2 * by_pixel @ by_pixel.swapaxes(1, 2)
        own[:, 2, 2] = _OWN_SIGMA**2
        covariance = block_diagonal(own)
        covariance[2::3, 2::3] += shared_variance

        columns = np.concatenate([columns, shared_columns])
        msceqf.eqf.assign(landmarks.rows(slots).ravel(), C.reshape(3 * n, -1), columns, covariance)
