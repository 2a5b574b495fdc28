"""Frames on their way to the filter."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from eqf_ros.aids.camera.stillness import Stillness
from eqf_ros.aids.feed import MOST_WAITING, Context, Feed
from eqf_ros.aids.status import Health
from eqf_ros.intake.camera_check import CameraCheck
from eqf_ros.intake.imu_buffer import CLOCK_LEAP
from eqf_ros.samples import ImuBlock, Tracks
from eqf_ros.settings.rig_check import require_camera

_LONGEST_LEAD = 1.0  # s of a frame over the IMU


@dataclass(frozen=True)
class View:
    """A frame, and for how many seconds the image has been still."""

    tracks: Tracks
    still: float = 0.0


class Frames(Feed):
    """It also holds the image's rotation against the gyro.

    A finding of that check alone is a warning. With a contradiction in the filter it is a fault.
    """

    kinds = (Tracks, ImuBlock)
    awaited = "camera frame"
    paces = True

    def __init__(self, context: Context) -> None:
        self._check: CameraCheck | None = None
        if context.settings.filter == "vio":  # which has nothing else to go by
            require_camera(context.settings.camera)
        super().__init__(context)

    def clear(self) -> None:
        camera = self.context.settings.camera
        self.offset = camera.time_offset  # as last estimated
        self._waiting: deque[Tracks] = deque(maxlen=MOST_WAITING)
        self._stillness, self._contradicted = Stillness(), False
        self._newest = self.taken_t = -np.inf
        passed = self._check and self._check.done and not self._check.finding
        if camera.intrinsics and camera.T_imu_cam and not passed:
            self._check = CameraCheck(self.context.settings)
        self.complaint = self.warning = self.fault = ""

    def push(self, sample: Tracks | ImuBlock) -> None:
        if isinstance(sample, Tracks):
            require_camera(self.context.settings.camera)
            imu = self.context.imu
            if len(imu) and not -CLOCK_LEAP < sample.t + self.offset - imu.end < _LONGEST_LEAD:
                gap = imu.end - sample.t  # such a frame would block the queue
                self.complaint = (
                    f"the camera and the IMU are on different clocks, {gap:+.1f} s apart"
                )
                return
            if not (finite := (np.abs(sample.uv) < 1e5).all(1)).all():
                sample = Tracks(sample.t, sample.ids[finite], sample.uv[finite])
            if sample.t > self._newest:
                self._newest = sample.t
                self._waiting.append(sample)
            full = len(self._waiting) == MOST_WAITING
            self.complaint = "the IMU is silent, or behind the camera" if full else ""
        if self._check is not None:
            self._check.push(sample)
            self.warning = self._check.finding
            self.fault = self.warning if self._contradicted else ""

    def take(self, t: float) -> View | None:
        while self._waiting and (then := self._waiting[0].t + self.offset) <= t:
            tracks = self._waiting.popleft()
            view = View(tracks, self._stillness.push(tracks))
            if then >= self.context.imu.start:
                self.taken_t = then
                return view
            self.complaint = "the camera's stamps are older than the IMU's"
        return None

    def offer(self, since: float) -> View | None:
        self.offset = self.context.settings.camera.time_offset
        return self.take(self.context.imu.end)

    def time_of(self, taken: View) -> float:
        return taken.tracks.t + self.offset

    def hear(self, health: Health) -> None:
        if health.contradicted:
            self._contradicted, self.fault = True, self.warning
