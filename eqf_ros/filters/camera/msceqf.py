"""The hybrid MSCEqF of chapter 7: the states and the update that a camera adds to a filter.

The state (7.1) is the IMU's extended pose and biases, the camera's pose on the IMU, and the
camera's intrinsics. `EqF.propagate` moves it with the matrices A and B (7.5, 7.6). This file adds a
window of past camera poses, the *clones*, and a few *landmarks* (section 7.6). It updates them all
with each frame.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.frame import Extension, Frame, FrameResult
from eqf_ros.filters.camera.landmark_updates import Bearings, LandmarkUpdates
from eqf_ros.filters.camera.landmarks import Landmarks
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.camera.scene import Scene
from eqf_ros.filters.camera.track_table import TrackTable
from eqf_ros.filters.camera.track_updates import TrackUpdates, UsedTracks
from eqf_ros.filters.camera.window import CloneWindow
from eqf_ros.filters.eqf import EqF
from eqf_ros.settings.root import Settings


class Msceqf:
    """Adds a camera to `eqf`, and updates it with feature tracks.

    A track is used once, when it ends or fills the window. If its distance is then well known and a
    slot is free, it becomes a landmark, which is measured in every later frame.
    """

    def __init__(self, eqf: EqF, settings: Settings, scene_distance: float = 0.0) -> None:
        """`scene_distance` is how far the scenery is in m, or 0 if that is not known."""
        tuning = settings.msceqf
        self.eqf = eqf
        self.rig = CameraRig(eqf, settings)
        self.window = CloneWindow(eqf, self.rig, tuning.clones)
        self.landmarks = Landmarks(tuning.landmarks, self.rig.pose, eqf.navigation.state)
        if tuning.landmarks:
            eqf.add(self.landmarks)
        self.scene = Scene(eqf, self.window, self.landmarks, scene_distance)
        self.table = TrackTable(tuning.clones)
        self.track_updates = TrackUpdates(eqf, self.rig, self.window, tuning)
        self.landmark_updates = LandmarkUpdates(eqf, self.rig, self.landmarks)
        self.extensions: list[Extension] = []
        self.extra_gyro_noise = 0.0  # rad/s/√Hz, which an extension may ask the propagation for

        # What the last frame gave.
        self.t = -math.inf
        self.bearings = Bearings.none()
        self.used: UsedTracks | None = None

    def update(self, frame: Frame) -> FrameResult:
        """Fuse a frame. The filter must have been propagated to its time."""
        frame.dt = min(frame.tracks.t - self.t, 1.0)
        self.t = frame.tracks.t
        for extension in self.extensions:
            extension.before_update(frame)

        # 1. Clone the camera's pose, and file the new pixels under their tracks.
        self.window.add(self.t, frame.motion)
        self.table.add(frame.tracks)
        may_rest = frame.at_rest or self.scene.hides_motion
        frame.has_baseline = not may_rest and self.window.has_baseline()

        # 2. Compare each landmark with its bearing (7.30, 7.31).
        self.bearings = self.landmark_updates.measure(self.table, frame)
        for extension in self.extensions:
            extension.review(frame)
        outputs = self.bearings.outputs()

        # 3. Turn the finished tracks into one constraint on the clones (7.8, 7.18, 7.19).
        self.used = self.track_updates.use(self.table, frame, self.scene.distance)
        if self.used:
            outputs += self.used.outputs()

        # 4. Keep the best of those tracks as new landmarks (section 7.6).
        self.scene.measure(frame, self.used)
        if self.used:
            self.landmark_updates.promote(self.used)

        # 5. Make one equivariant update with all outputs (section 3.2).
        for extension in self.extensions:
            outputs += extension.outputs(frame)
        step = self.eqf.weigh(outputs) if outputs else None
        if step is not None:
            for extension in self.extensions:
                extension.amend(step, frame)
            self.eqf.correct(step.delta)

        # 6. Marginalise the landmarks that no longer agree. The oldest clone goes in step 1.
        self.landmark_updates.drop_rejected(self.bearings)

        for extension in self.extensions:
            extension.after_update(frame)
        return self._result(frame, None if step is None else step.nis)

    def forget_window(self, kept: int = 1) -> None:
        """Keep only the newest views of each track, as if the window had just begun."""
        self.table.seen[:, :-kept] = False
        self.window.filled = min(self.window.filled, kept)

    def points(self) -> Array:
        """Return the landmarks and the points that were just triangulated (n, 3), in the world."""
        landmarks = self.landmarks.in_world()[self.landmarks.held]
        if self.used is None:
            return landmarks
        return np.concatenate([landmarks, self.used.constraints.positions(self.used.with_parallax)])

    def _result(self, frame: Frame, nis: float | None) -> FrameResult:
        tried = self.bearings.tried
        accepted = with_parallax = len(self.bearings.agreeing)
        is_reversed = False
        if used := self.used:
            # Without a baseline, a point behind the camera says nothing against the estimate.
            tried += int(np.sum(frame.has_baseline | ~used.behind))
            accepted += int(used.inliers.sum())
            with_parallax += int(used.with_parallax.sum())
            is_reversed = frame.has_baseline and used.are_mostly_behind
        if nis is None:
            accepted = with_parallax = 0
        return FrameResult(tried, accepted, with_parallax, nis, is_reversed)
