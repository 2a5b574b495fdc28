"""The first state of a filter that has no camera: tilt from the IMU, the rest from a fix."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation import geodesy
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.imu_noise import densities
from eqf_ros.estimation.ins_run import InsRun
from eqf_ros.estimation.start import given_state
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import POSITION, VELOCITY, InertialState, increments
from eqf_ros.filters.symmetries import SYMMETRIES, full_prior
from eqf_ros.filters.weighting import Judge
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock, LocalFix
from eqf_ros.settings.root import Settings

LEVELLING = 0.3  # s of IMU samples that a start needs
UNKNOWN_YAW = np.pi / np.sqrt(3)  # the standard deviation of a heading that may be anything
_UNKNOWN_SPEED = 15.0  # m/s
_LEAST_GYRO_BIAS, _USUAL_GYRO_BIAS = 0.004, 0.02  # rad/s
_CALM = 0.12  # rad/s


def levelled(imu: ImuBlock, settings: Settings) -> tuple[InertialState, Array]:
    """Return a state at the last sample that takes the mean force for up, and its covariance.

    The heading is unknown. Velocity and position are zero, and left to the caller.
    """
    motion, gravity = increments(imu, np.zeros(6))[-1], settings.imu.gravity
    force = motion[:3, :3].T @ motion[:3, 3] / motion[3, 4]
    size, rate = float(np.linalg.norm(force)), imu.gyro.mean(0)
    R = so3.between(force / size, gauge.UP) if size > 0 else np.eye(3)
    calm = bool(np.abs(rate).max() < _CALM)
    # A steady acceleration passes for tilt. One that is large shows in the force's size.
    tilt = np.sqrt((0.1 if calm else 0.25) ** 2 + min(abs(size**2 / gravity**2 - 1), 0.25))
    # The bias may be as large as what a calm gyro reads, and hardly larger.
    unsteady = np.abs(imu.gyro[: len(imu.t) // 2].mean(0) - rate).max()
    least = min(_LEAST_GYRO_BIAS + unsteady, _USUAL_GYRO_BIAS)
    gyro_bias = np.hypot(least, rate) if calm else np.full(3, _USUAL_GYRO_BIAS)
    accel_bias = np.full(3, settings.start.accel_bias_sigma)
    sigma = np.concatenate([[tilt, tilt, UNKNOWN_YAW], np.zeros(6), gyro_bias, accel_bias])
    return InertialState(R, np.zeros(3), np.zeros(3), np.zeros(6)), np.diag(sigma**2)


def given_start(settings: Settings) -> tuple[InertialState, Array]:
    """Return `start.state` and its covariance. Its heading is taken to be as good as its tilt."""
    start = settings.start
    sigma = [
        start.tilt_sigma,
        start.velocity_sigma,
        0,
        start.gyro_bias_sigma,
        start.accel_bias_sigma,
    ]
    return given_state(settings), np.diag(np.repeat(sigma, 3) ** 2)


def start_at_fix(
    fix: LocalFix, imu: ImuBuffer, settings: Settings, judge: Judge, use_given: bool
) -> InsRun:
    """Return a run that stands at the time of `fix`, and has yet to fuse it."""
    T_world_filter = geodesy.level_frame(np.nan_to_num(fix.position), fix.datum)
    R_filter_world = se3.inverse(T_world_filter)[:3, :3]
    if use_given and settings.start.state:
        state, prior = given_start(settings)
        R, v = R_filter_world @ state.R, R_filter_world @ state.v
    else:
        recent = imu.between(max(fix.t - 1.0, imu.start), fix.t)
        state, prior = levelled(recent, settings)
        R, v = state.R, R_filter_world @ np.nan_to_num(fix.velocity)
        unknown = np.isnan(fix.velocity) * np.array([1.0, 1.0, 0.2])
        prior[VELOCITY, VELOCITY] = np.diag((_UNKNOWN_SPEED * unknown) ** 2 + 2.0**2)
    prior[POSITION, POSITION] = 25 * fix.covariance + np.eye(3)

    symmetry = SYMMETRIES[settings.ins.symmetry]
    arm = settings.gnss.lever_arms[3 * fix.antenna : 3 * fix.antenna + 3] or (0.0, 0.0, 0.0)
    state = InertialState(R, v, -R @ arm, state.bias)
    navigation = symmetry(state, densities(settings.imu), settings.imu.gravity)
    run = InsRun(EqF(navigation, full_prior(symmetry, prior)), fix.t, imu, settings, judge)
    run.gnss.lever_arm(fix.antenna)
    run.place(T_world_filter, fix.datum)
    turn = gauge.gauge(run.eqf, np.zeros(3), v)[:, :1]  # about the antenna, which the fix locates
    gauge.set_yaw_variance(run.eqf, turn, prior[gauge.YAW, gauge.YAW])
    return run
