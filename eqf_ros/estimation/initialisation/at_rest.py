"""Initialises a camera whose image is still."""

from __future__ import annotations

import numpy as np

from eqf_ros.aids.camera.feed import View
from eqf_ros.aids.status import Health, State
from eqf_ros.estimation.initialisation.method import InitialisationMethod, InitialState, free_prior
from eqf_ros.filters import gauge
from eqf_ros.filters.inertial import ACCEL_BIAS, ATTITUDE, InertialState
from eqf_ros.lie import so3

REST = 0.45  # s
# In so short a time, this moves the image of scenery at 5 m by about a pixel.
_UNSEEN_ACCELERATION = 0.2  # m/s²
_FASTEST_BIAS = 0.3  # rad/s
_LARGEST_SWING = 0.015  # rad about a steady turn


class AtRest(InitialisationMethod):
    """Takes the mean force for up, and the mean rate for the gyro's bias."""

    needs = View

    def begin(self, view: View) -> InitialState | Health | None:
        if view.still < REST:
            return None
        t = view.tracks.t + self.settings.camera.time_offset
        buffer = self.context.imu
        imu = buffer.between(max(t - view.still, buffer.start), t)
        force = imu.accel.mean(0)
        gravity = self.settings.imu.gravity
        size = float(np.linalg.norm(force))
        if abs(size - gravity) > 0.15 * gravity:
            said = f"the accelerometer reads {size:.2f} m/s² and not gravity"
            return Health(State.WAITING, f"the image is still, but {said}")
        rate = imu.gyro.mean(0)
        swing = np.cumsum((imu.gyro[1:] - rate) * np.diff(imu.t)[:, None], 0)
        if np.linalg.norm(rate) > _FASTEST_BIAS or np.abs(swing).max() > _LARGEST_SWING:
            return Health(State.WAITING, "the image is still, but the gyro turns")
        if self.context.is_cruising(t):
            return Health(State.WAITING, "the image is still, but the rotors' drag shows a cruise")
        R = so3.between(force / size, gauge.UP)
        bias = np.concatenate([rate, force * (1 - gravity / size)])
        # A pixel of turning passes for rest, and vibration leaves a little too.
        gyro_sigma = 0.004 + float(imu.gyro.std(0).max()) / np.sqrt(len(imu.t))
        force_sigma = _UNSEEN_ACCELERATION + float(imu.accel.std(0).max()) / np.sqrt(len(imu.t))
        tilt_sigma = force_sigma / gravity
        # Whatever bias the accelerometer has was taken for tilt.
        M = np.eye(15)
        M[ATTITUDE, ACCEL_BIAS] = gauge.TURN @ R / gravity
        covariance = M @ free_prior(self.settings, tilt_sigma, 0.03, gyro_sigma) @ M.T
        state = InertialState(R, np.zeros(3), np.zeros(3), bias)
        return InitialState(t, state, covariance, [view], trial=0.0)
