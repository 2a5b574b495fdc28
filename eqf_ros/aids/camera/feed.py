"""Frames on their way to the filter."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from eqf_ros.aids.camera.stillness import Stillness
from eqf_ros.aids.camera.stuck import StuckTracks
from eqf_ros.aids.feed import MOST_WAITING, Context, Feed
from eqf_ros.aids.status import Health, State
from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.intake.camera_check import CameraCheck
from eqf_ros.intake.imu_buffer import CLOCK_LEAP
from eqf_ros.samples import ImuBlock, Tracks
from eqf_ros.settings.rig import CameraSettings
from eqf_ros.settings.rig_check import has_stereo, require_camera, swapped
from eqf_ros.warning_counter import Severity

_LONGEST_LEAD = 1.0  # s of a frame over the IMU
# The gyro's rate at a frame is averaged over the uncertainty of its time, on both sides. Waiting
# for all of the later side would add up to 60 ms of latency, and a part of it does as well.
_LONGEST_WAIT = 0.01  # s
_REMEMBERED = 400  # frames


@dataclass(frozen=True)
class View:
    """A frame, and for how many seconds the image has been still."""

    tracks: Tracks
    still: float = 0.0
    shift: float = 0.0  # px by which it may have moved in that time
    distance: float = 0.0  # m of the scenery, if a start has found the scale
    stuck: Array | None = None  # the ids that were left out, for they do not follow the gyro
    # For a start: the last run's calibration and distance of the scenery, if it knew the scale.
    warm_start: tuple[CameraSettings, float] | None = None
    is_repeat: bool = False  # whether the image is the last one again


class Frames(Feed):
    """It also compares the image's rotation with the gyro's, for a diagnosis."""

    kinds = (Tracks, ImuBlock)
    awaited = "camera frame"
    sets_pace = True

    def __init__(self, context: Context) -> None:
        self._check: CameraCheck | None = None
        self.seen: deque[Tracks] = deque(maxlen=_REMEMBERED)  # whatever the IMU and the clock do
        self.warm_start: tuple[CameraSettings, float] | None = None
        self.was_contradicted = False  # whether a run has been lost to a contradiction
        self.leader = 0  # the camera whose features are followed
        if context.settings.filter == "vio":  # which has nothing else to go by
            require_camera(context.settings.camera)
        super().__init__(context)

    def clear(self) -> None:
        camera = self.context.settings.camera
        self.offset = camera.time_offset  # as last estimated
        self.reach = 0.0  # s after a frame's time that the IMU should cover
        self._waiting: deque[Tracks] = deque(maxlen=MOST_WAITING)
        self._stillness = Stillness()
        self._stuck: StuckTracks | None = None
        self._newest = self.taken_t = -np.inf
        passed = self._check and self._check.agree
        if camera.intrinsics and camera.T_imu_cam and not passed:
            self._check = CameraCheck(self.context.settings)
        self.complaint = self.diagnosis = self.stuck = ""

    def restart_reason(self, sample: Tracks | ImuBlock) -> str:
        changed = isinstance(sample, Tracks) and len(sample.ids) and sample.camera != self.leader
        return "a camera failed, and the other took over" if changed else ""

    def after_restart(self) -> None:
        context = self.context
        if not has_stereo(context.settings):
            raise EqfError("the tracks are the second camera's, which has no calibration here")
        if self.warm_start is not None:
            camera, distance = self.warm_start
            self.warm_start = swapped(replace(context.settings, camera=camera)).camera, distance
        context.settings = swapped(context.settings)
        self.leader = 1 - self.leader
        self._check = None
        self.clear()

    def push(self, sample: Tracks | ImuBlock) -> None:
        if isinstance(sample, Tracks):
            require_camera(self.context.settings.camera)
            if not np.abs(sample.uv).max(initial=0.0) < 5e4:
                sample = sample.only(np.abs(sample.uv).sum(1) < 1e5)
            self.seen.append(sample)
            imu = self.context.imu
            if len(imu) and not -CLOCK_LEAP < sample.t + self.offset - imu.end < _LONGEST_LEAD:
                gap = imu.end - sample.t  # such a frame would block the queue
                self.complaint = (
                    f"the camera and the IMU are on different clocks, {gap:+.1f} s apart"
                )
                return
            if sample.t > self._newest:
                self._newest = sample.t
                self._waiting.append(sample)
            full = len(self._waiting) == MOST_WAITING
            self.complaint = "the IMU is silent, or behind the camera" if full else self.stuck
        if self._check is not None:
            self._check.push(sample)
            self.diagnosis = self._check.diagnosis

    def take(self, t: float) -> View | None:
        wait = min(self.reach, _LONGEST_WAIT)
        while self._waiting and (then := self._waiting[0].t + self.offset) + wait <= t:
            tracks = self._waiting.popleft()
            if then >= self.context.imu.start:
                self.taken_t = then
                return self._view(tracks, then)
            self.complaint = "the camera's stamps are older than the IMU's"
        return None

    def _view(self, tracks: Tracks, t: float) -> View:
        stuck = None
        if self.context.settings.msceqf.reject_stuck_tracks:
            self._stuck = self._stuck or StuckTracks(self.context.settings, self.context.imu)
            tracks, stuck = self._stuck.split(tracks, t)
            self.stuck = self._stuck.diagnosis
        if self.stuck:
            self.complaint = self.stuck
            self.context.warnings.add(self.stuck, severity=Severity.GRAVE)
        stillness = self._stillness
        still = stillness.push(tracks)
        return View(tracks, still, stillness.shift, stuck=stuck, is_repeat=stillness.is_repeat)

    def offer(self, since: float) -> View | None:
        self.offset = self.context.settings.camera.time_offset
        self.reach = 0.0
        view = self.take(self.context.imu.end)
        return view and replace(view, warm_start=self.warm_start)

    def time_of(self, taken: View) -> float:
        return taken.tracks.t + self.offset

    def hear(self, health: Health) -> None:
        if self._check is not None:
            self._check.hear(health.state is State.TRACKING)
        if health.contradicted:  # what a failing filter made of the calibration is of no use
            self.findings = ()
            self.was_contradicted |= health.state is State.LOST
