"""The visual-inertial estimator: ordering, start, health and restart around the MSCEqF."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Estimate, Health, State
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.start import WINDOW, Starter
from eqf_ros.estimation.stillness import Stillness
from eqf_ros.estimation.vio_run import VioRun
from eqf_ros.filters.gauge import joining
from eqf_ros.filters.inertial import POSITION, VELOCITY
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock, Sample, Tracks
from eqf_ros.settings.rig_check import require_camera
from eqf_ros.settings.root import Settings
from eqf_ros.tally import Tally

_MOST_WAITING = 200  # frames that the IMU has not reached yet
_CAMERA_SILENCE = 0.5  # s after which the IMU alone carries the estimate on
_COASTING_STEP = 0.1  # s
_NO_IMU = Health(State.WAITING, "no IMU sample has arrived")


class VioEstimator:
    """Follows the `Filter` protocol. It gives one estimate per frame."""

    _newest_frame: float

    def __init__(self, settings: Settings) -> None:
        require_camera(settings.camera)
        self._settings = settings
        self.health = _NO_IMU
        self.resets = 0
        self.warnings: list[str] = []
        self._tally = Tally(self.warnings)
        self.last: Estimate | None = None
        self._handover: _Handover | None = None
        self._run: VioRun | None = None
        self._starter = Starter(settings)
        self._clear()

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the estimates that it completes."""
        if isinstance(sample, ImuBlock):
            self._imu.append(sample)
            if self.health == _NO_IMU:
                self.health = Health(State.WAITING, "no camera frame has arrived")
        elif isinstance(sample, Tracks) and sample.t > self._newest_frame:
            self._newest_frame = sample.t
            self._waiting.append(sample)
            if len(self._waiting) == _MOST_WAITING and self._run is None:
                self.health = Health(State.WAITING, "the IMU is silent, or behind the camera")

        estimates = []
        while self._waiting and self._time_of(self._waiting[0]) <= self._imu.end:
            estimates += self._frame(self._waiting.popleft())
        while self._run is not None and self._imu.end - self._run.t > _CAMERA_SILENCE:
            self._run.coast(self._run.t + _COASTING_STEP)
            estimates += self._judged(self._run)
        return estimates

    def reset(self, reason: str) -> None:
        """Start afresh, continuing from the last pose."""
        self._restart(Health(State.WAITING, reason))
        self._clear()

    def landmarks(self) -> Array:
        """Return the points (n, 3) that the filter holds or just used, in the world."""
        points = np.empty((0, 3)) if self._run is None else self._run.msceqf.points()
        return points if self._handover is None else self._handover.points(points)

    def _clear(self) -> None:
        self._imu, self._stillness = ImuBuffer(WINDOW + 2.0), Stillness()
        self._waiting: deque[Tracks] = deque(maxlen=_MOST_WAITING)
        self._newest_frame = -np.inf

    def _restart(self, health: Health) -> None:
        if self._run is not None:
            self.resets += 1
            self._tally.add(f"The filter restarted {{n}} times because {health.reason}.", 1)
        self.health, self._run, self._handover = health, None, None
        self._starter = Starter(self._settings, use_given=self.last is None)

    def _time_of(self, tracks: Tracks) -> float:
        if self._run is None:
            return tracks.t + self._settings.camera.time_offset
        return self._run.time_of(tracks)

    def _frame(self, tracks: Tracks) -> list[Estimate]:
        still = self._stillness.push(tracks)
        if self._run is not None:
            if self._time_of(tracks) <= self._run.t:
                self._tally.add("Dropped {n} frames that came too late to be used.", 1)
                return []
            self._run.step(tracks, still)
            return self._judged(self._run)

        if self._time_of(tracks) < self._imu.start:
            if self.health.state is State.WAITING:
                self.health = Health(State.WAITING, "the camera's stamps are older than the IMU's")
            return []
        start = self._starter.push(tracks, still, self._imu)
        if start is None:
            if self.health.state is State.WAITING:
                self.health = self._starter.health
            return []
        self._run = VioRun(start, self._imu)
        if self.last is not None:
            self._handover = _Handover(self.last, self._run.estimate())
        return self._judged(self._run)

    def _judged(self, run: VioRun) -> list[Estimate]:
        """Return the run's estimate, unless it is lost."""
        estimate = run.estimate()
        self.health = run.health(estimate)
        if self.health.state is State.LOST:
            self._restart(self.health)
            return []
        self.last = estimate if self._handover is None else self._handover.moved(estimate)
        return [self.last]


class _Handover:
    """Moves a new run's world so that its first pose continues the old run's last one."""

    def __init__(self, last: Estimate, first: Estimate) -> None:
        self._T_old_new = joining(*(se3.pose(e.R_world_imu, e.position) for e in (last, first)))
        self._pivot = last.position
        # Nothing tells how the vehicle moved in between, and the covariance has to say so.
        gap = min(abs(first.t - last.t), 60.0)
        speed = max(np.linalg.norm(last.velocity), np.linalg.norm(first.velocity))
        self._position_doubt = last.covariance[POSITION, POSITION] + (speed * gap) ** 2 * np.eye(3)
        self._yaw_doubt = last.covariance[2, 2] + min(0.3 * gap, 1.8) ** 2

    def points(self, points: Array) -> Array:
        return points @ self._T_old_new[:3, :3].T + self._T_old_new[:3, 3]

    def moved(self, estimate: Estimate) -> Estimate:
        R = self._T_old_new[:3, :3]
        position, velocity = self.points(estimate.position), R @ estimate.velocity
        M = np.eye(15)
        M[:9, :9] = np.kron(np.eye(3), R)
        by_yaw = np.zeros(15)
        by_yaw[2] = 1.0
        by_yaw[VELOCITY] = so3.hat(by_yaw[:3]) @ velocity
        by_yaw[POSITION] = so3.hat(by_yaw[:3]) @ (position - self._pivot)
        covariance = M @ estimate.covariance @ M.T + self._yaw_doubt * np.outer(by_yaw, by_yaw)
        covariance[POSITION, POSITION] += self._position_doubt
        return replace(
            estimate,
            R_world_imu=R @ estimate.R_world_imu,
            velocity=velocity,
            position=position,
            covariance=covariance,
        )
