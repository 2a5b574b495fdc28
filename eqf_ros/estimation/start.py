"""The first state of the camera filter: given, from rest, or in motion."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.estimation.estimate import Health, State
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.start_in_motion import DISAGREEMENT, fit_motion
from eqf_ros.filters.inertial import ACCEL_BIAS, ATTITUDE, InertialState
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock, Tracks
from eqf_ros.settings.root import Settings

WINDOW = 2.7  # s of frames that a start in motion may use
_FIRST_TRY = 1.8  # s
_RETRY = 0.4  # s
_REST = 0.45  # s
_GAUGE = 1e-3  # rad and m; yaw and position are zero by definition
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Start:
    """The state at the first of `frames`, through which the filter is then run."""

    state: InertialState
    covariance: Array  # (15, 15), physical
    frames: list[Tracks]
    settings: Settings  # with the calibration that goes with the state


class Starter:
    """Collects frames until they give a start. `reason` says what it is waiting for."""

    def __init__(self, settings: Settings, use_given: bool = True) -> None:
        self._settings = settings
        self._given = given_state(settings) if use_given and settings.start.state else None
        self._frames: deque[Tracks] = deque()
        self._next_try = -np.inf
        self.reason = "collecting the first frames"

    @property
    def health(self) -> Health:
        """That of an estimator which waits for this start."""
        return Health(State.WAITING, self.reason, self.reason == DISAGREEMENT)

    def push(self, tracks: Tracks, still: float, imu: ImuBuffer) -> Start | None:
        """Take a frame that `imu` covers, and the seconds for which the image has been `still`."""
        settings, sigmas = self._settings, self._settings.start
        if self._given is not None:
            covariance = self._prior(
                sigmas.tilt_sigma, sigmas.velocity_sigma, sigmas.gyro_bias_sigma
            )
            return Start(self._given, covariance, [tracks], settings)
        if still >= _REST:
            t = tracks.t + settings.camera.time_offset
            return self._from_rest(imu.between(max(t - still, imu.start), t), tracks)

        frames = self._frames
        frames.append(tracks)
        while tracks.t - frames[0].t > WINDOW:
            frames.popleft()
        span = tracks.t - frames[0].t
        if span < _FIRST_TRY or tracks.t < self._next_try:
            return None
        self._next_try = tracks.t + _RETRY
        fit = fit_motion(list(frames), imu, settings, last_chance=span > WINDOW - _RETRY)
        if isinstance(fit, str):
            self.reason = fit
            return None
        # The filter sees these frames again, so it gets the fit's value but not its confidence.
        covariance = self._prior(0.03, 0.05 + 2 * fit.velocity_sigma, 0.01)
        return Start(fit.state, covariance, fit.frames, replace(settings, camera=fit.camera))

    def _from_rest(self, imu: ImuBlock, tracks: Tracks) -> Start | None:
        force, gravity = imu.accel.mean(0), self._settings.imu.gravity
        size = float(np.linalg.norm(force))
        if abs(size - gravity) > 0.15 * gravity:
            self.reason = (
                f"the image is still, but the accelerometer reads {size:.2f} m/s² and not gravity"
            )
            return None
        R = so3.between(force / size, _UP)
        bias = np.concatenate([imu.gyro.mean(0), force * (1 - gravity / size)])
        # A pixel of turning passes for rest, and vibration leaves a little too.
        gyro_sigma = 0.004 + float(imu.gyro.std(0).max()) / np.sqrt(len(imu.t))
        tilt_sigma = 0.003 + float(imu.accel.std(0).max()) / np.sqrt(len(imu.t)) / gravity
        # Whatever bias the accelerometer has was taken for tilt.
        M = np.eye(15)
        M[ATTITUDE, ACCEL_BIAS] = so3.hat(_UP) @ R / gravity
        covariance = M @ self._prior(tilt_sigma, 0.03, gyro_sigma) @ M.T
        state = InertialState(R, np.zeros(3), np.zeros(3), bias)
        return Start(state, covariance, [tracks], self._settings)

    def _prior(self, tilt: float, velocity: float, gyro_bias: float) -> Array:
        accel_bias = self._settings.start.accel_bias_sigma
        others = np.repeat([velocity, _GAUGE, gyro_bias, accel_bias], 3)
        return np.diag(np.concatenate([[tilt, tilt, _GAUGE], others]) ** 2)


def given_state(settings: Settings) -> InertialState:
    """Return the state that `start.state` holds."""
    values = np.array(settings.start.state)
    if abs(np.linalg.norm(values[:4]) - 1) > 0.01:
        raise EqfError(f"start.state must begin with a unit quaternion, not {values[:4].tolist()}")
    R = Rotation.from_quat(values[:4]).as_matrix()
    return InertialState(R, values[4:7], values[7:10], values[10:])
