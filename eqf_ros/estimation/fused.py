"""One filter for the camera, GNSS and the magnetometer.

There is no new filter here. The camera's blocks are attached to the run that `ins` has, and frames
set its pace while they come. What is left to decide is which sensor starts it.
"""

from __future__ import annotations

import dataclasses
from collections import deque

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation import geodesy, heading_search
from eqf_ros.estimation.estimate import Estimate, Health, State
from eqf_ros.estimation.fused_alignment import KNOWN_YAW, Alignment
from eqf_ros.estimation.ins import InsEstimator
from eqf_ros.estimation.ins_run import InsRun
from eqf_ros.estimation.start import Start, Starter
from eqf_ros.estimation.stillness import Stillness
from eqf_ros.estimation.visual_aid import VisualAid
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import POSITION
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.lie import se3
from eqf_ros.samples import LocalFix, MagBlock, Sample, Tracks
from eqf_ros.settings.rig_check import require_camera
from eqf_ros.settings.root import Settings

_MOST_WAITING = 200  # frames that the IMU has not reached yet
_CAMERA_SILENCE = 0.5  # s after which the IMU sets the pace
_CAMERA_FIRST = 4.0  # s for which the camera may try to start before GNSS does
_BLIND = 3.0  # s without the camera's aid after which fixes must not wait for an alignment
_FEWEST_FEATURES = 8
_SLOW = 0.5  # m/s
_SMOOTH = 0.015  # m; a larger correction by the camera is kept out of `odom`


class FusedEstimator(InsEstimator):
    """Follows the `Filter` protocol. Its world is ENU once the estimates have a datum."""

    _newest_frame: float

    def __init__(self, settings: Settings) -> None:
        # The camera's blocks extend this symmetry.
        ins = dataclasses.replace(settings.ins, symmetry="sd")
        super().__init__(dataclasses.replace(settings, ins=ins))
        self._starter = Starter(settings)
        self._alignment: Alignment | None = None  # while the fixes cannot be fused yet

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the estimates that it completes."""
        if isinstance(sample, Tracks) and sample.t > self._newest_frame:
            require_camera(self._settings.camera)
            self._newest_frame = sample.t
            self._frames.append(sample)
        return super().push(sample)

    def landmarks(self) -> Array:
        """Return the points (n, 3) that the filter holds or just used, in the world."""
        if not self._runs or (camera := self._runs[0].camera) is None:
            return np.empty((0, 3))
        T = self._runs[0].T_world_filter
        return camera.msceqf.points() @ T[:3, :3].T + T[:3, 3]

    def _clear(self) -> None:
        super()._clear()
        self._frames: deque[Tracks] = deque(maxlen=_MOST_WAITING)
        self._stillness = Stillness()
        self._newest_frame = -np.inf
        self._frame_t = self._guided_t = self._unused_fix_t = -np.inf
        self._trying_since = np.inf  # the camera, to start

    def _restart(self, reason: str, state: State = State.LOST) -> None:
        super()._restart(reason, state)
        self._starter, self._alignment = Starter(self._settings, self.last is None), None
        self._guided_t = -np.inf

    def _awaited(self) -> str:
        return "no camera frame or GNSS fix has arrived"

    def _work(self) -> list[Estimate]:
        estimates = []
        while self._frames and self._time_of(self._frames[0]) <= self._imu.end:
            estimates += self._frame(self._frames.popleft())
        # Frames that come late must not find the filter ahead of them.
        paced = self._imu.end - self._frame_t < _CAMERA_SILENCE
        if self._runs:
            paced = paced and self._runs[0].camera is not None and len(self._runs) == 1
        elif self._frame_t - self._trying_since > _CAMERA_FIRST and self._start():
            paced = False
        return estimates if paced else estimates + super()._work()

    def _time_of(self, tracks: Tracks) -> float:
        camera = self._runs[0].camera if self._runs else None
        return camera.time_of(tracks) if camera else tracks.t + self._settings.camera.time_offset

    def _frame(self, tracks: Tracks) -> list[Estimate]:
        still, t = self._stillness.push(tracks), self._time_of(tracks)
        if t < self._imu.start:
            return []
        self._frame_t = t
        if not self._runs:
            self._trying_since = min(self._trying_since, t)
            if start := self._starter.push(tracks, still, self._imu):
                self._begin(self._from_camera(start))
                self._fuse_due()
                return self._judged()
            if self.health.state is State.WAITING:
                self.health = self._starter.health
            return []
        if not self._admit_camera(tracks):
            return []
        run = self._runs[0]
        if t <= run.t:
            if run.guided:
                self._tally.add("Dropped {n} frames that came too late to be used.")
            return []
        assert run.camera is not None
        keyframe, gyro = run.camera.wants(tracks), run.coast(t)
        before = run.T_world_imu
        run.camera.fuse(tracks, gyro, still)
        if keyframe:  # the large covariance is then up to date anyway
            step = run.T_world_imu[:3, 3] - before[:3, 3]
            if run.datum is not None and step @ step > _SMOOTH**2:
                self._T_map_odom = gauge.joining(run.T_world_imu, before) @ self._T_map_odom
            self._fuse_due()
        return self._judged()

    def _admit_camera(self, tracks: Tracks) -> bool:
        """Attach the camera to a run that GNSS started, as soon as a linearisation allows it."""
        run = self._runs[0]
        if run.camera is not None and len(self._runs) == 1:
            return True
        if len(tracks.ids) < _FEWEST_FEATURES:
            return False
        if len(self._runs) > 1 or run.yaw_sigma > KNOWN_YAW:
            # Attitude and velocity are then in different frames, which only rest hides.
            if (
                run.steadiness.manoeuvring(run.t)
                or np.abs(run.eqf.navigation.state.v).max() > _SLOW
            ):
                return False
            self._runs = [heading_search.joined(self._runs)]
        if run.camera is None:
            run.camera = VisualAid(run.eqf, self._settings)
        return True

    def _from_camera(self, start: Start) -> InsRun:
        settings = start.settings
        navigation = SemiDirectBias(start.state, np.zeros(12), settings.imu.gravity)
        eqf = EqF(navigation, start.covariance, settings.msceqf.curvature_correction)
        camera = VisualAid(eqf, settings)
        run = InsRun(eqf, camera.time_of(start.frames[0]), self._imu, settings, self._judge)
        run.camera, run.guided, run.compass.trusted = camera, True, self._trust_compass
        for tracks in start.frames:
            camera.fuse(tracks, run.coast(camera.time_of(tracks)), 0.0)
        if self.last is not None:
            _continue(run, self.last)
        self._alignment, self._guided_t = Alignment(), run.t
        self._fixes.drop_until(run.t - 0.5)
        return run

    def _begin(self, run: InsRun) -> None:
        super()._begin(run)
        self._trying_since = np.inf

    def _fuse_fix(self, fix: LocalFix) -> None:
        run = self._runs[0]
        if self._alignment is None and run.guided and run.yaw_sigma > heading_search.UNKNOWN:
            self._alignment = Alignment()
        if self._alignment is None:
            super()._fuse_fix(fix)
        elif self._alignment.add(run, fix, self._imu):
            self._alignment = None
        else:
            self._unused_fix_t = fix.t

    def _fuse_field(self, block: MagBlock) -> None:
        started = self._runs[0].compass.started
        super()._fuse_field(block)
        if self._alignment is not None and self._runs[0].compass.started != started:
            self._alignment = Alignment()  # the frame has turned under the path so far

    def _health(self, run: InsRun, estimate: Estimate) -> Health:
        if run.camera is None:
            return super()._health(run, estimate)
        # The camera is judged by what it can see, which the heading is not.
        P = estimate.covariance
        given_yaw = P - np.outer(P[gauge.YAW], P[gauge.YAW]) / max(P[gauge.YAW, gauge.YAW], 1e-12)
        visual = run.camera.health(dataclasses.replace(estimate, covariance=given_yaw))
        if visual.state is State.TRACKING:
            self._guided_t = run.t
        run.guided = run.t - self._guided_t < 1.0 or run.gnss.fused_t == -np.inf

        if self._alignment is not None:
            if run.t - self._guided_t > _BLIND and run.t - self._unused_fix_t < 1.0:
                self._trying_since = -np.inf  # GNSS starts the next run at once
                return Health(State.LOST, "the camera failed before the heading was found")
            if run.datum is not None and visual.state is State.TRACKING:
                return Health(State.DEGRADED, "the heading is uncertain until the vehicle moves")
            return visual
        health = super()._health(run, estimate)
        if health.state is State.LOST or run.gnss.arriving(run.t):
            return health
        return visual


def _continue(run: InsRun, last: Estimate) -> None:
    """Put a run that the camera started where the last one ended, with the doubt that leaves."""
    state = run.eqf.navigation.state
    yaw = gauge.yaw_of(last.R_world_imu @ state.R.T)
    gauge.move(run.eqf, gauge.turn_and_shift(yaw, state.p, np.zeros(3)))
    if last.datum is None:
        run.T_world_filter = se3.pose(np.eye(3), last.position)
    else:
        run.place(geodesy.level_frame(last.position, last.datum), last.datum)
    gap = min(abs(run.t - last.t), 60.0)
    speed = max(np.linalg.norm(last.velocity), np.linalg.norm(state.v))
    doubt = np.diag([min(0.3 * gap, 1.8), *[speed * gap] * 3]) ** 2
    doubt[0, 0] += last.covariance[gauge.YAW, gauge.YAW]
    doubt[1:, 1:] += last.covariance[POSITION, POSITION]
    gauge.loosen(run.eqf, gauge.gauge(run.eqf, np.zeros(3)), doubt)
