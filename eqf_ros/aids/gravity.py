"""The accelerometer as a direction sensor, and the gyro as a sensor of its own bias at rest."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.feed import Feed
from eqf_ros.aids.host import Host
from eqf_ros.aids.status import Calibrated, Innovation
from eqf_ros.arrays import Array
from eqf_ros.filters.attitude import Attitude
from eqf_ros.filters.directions import direction_output
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.gauge import UP
from eqf_ros.filters.inertial import InertialState, increments
from eqf_ros.filters.weighting import Gate
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock

LEVELLING = 0.3  # s of IMU samples that give a first tilt
_SMOOTHING = 1.5  # s, of each of the two stages
_NOISE = 0.005  # rad/√Hz that is left after smoothing
_UNREST = 0.3  # √s: noise per radian between the two stages
_SWERVING, _LASTING = 10.0, 1.0  # s for which an acceleration is remembered, and for which it lasts
_DRIFT = 0.025  # rad; a smaller miss may well be the gyro's
_KEPT = 0.4  # share of it that may be left in the tilt
_BIAS, _TIMING = 0.004, 0.002  # rad by the accelerometer's bias, and s by which the IMU may be late
_REST_STEPS = 15
_REST_SPREAD = (0.004, 0.06)  # rad/s and m/s², among the means of those steps
_REST_RATE = 0.035  # rad/s; a steady reading above this may be a turn
_REST_NOISE = 5e-4  # rad/s/√Hz


class Forces(Feed):
    """The IMU is its own sensor here, so nothing waits."""

    def offer(self, since: float) -> ImuBlock | None:
        imu = self.context.imu
        start = max(since, imu.start)
        return imu.between(start, start + LEVELLING) if imu.end - start >= LEVELLING else None


class GravityAid(Aid):
    """Averages the specific force in a frame that the gyro holds still, and takes that for up.

    Velocity is bounded, so acceleration averages out there, though not in the turning body frame.
    The average is a few seconds old, and so carries the gyro bias's error over that time; the
    output's matrix says so.
    """

    name = "gravity"
    offers = frozenset({"tilt"})
    feed_type = Forces

    def __init__(self, host: Host, feed: Forces) -> None:
        super().__init__(host, feed)
        navigation = host.eqf.navigation
        assert isinstance(navigation, Attitude)
        self._navigation, self.started, self._resting = navigation, True, False
        # For each stage, in the IMU frame: the force, and the integral of R over its age.
        self._stages = np.zeros((2, 3, 4))
        self._bias, self._age = navigation.state.bias[:3], 0.0
        self._swerve = 0.0  # rad², by which the smoothed force has lately missed the vertical
        self._means: deque[Array] = deque(maxlen=_REST_STEPS)

    def follow(self, imu: ImuBlock, before: InertialState) -> None:
        duration = float(imu.t[-1] - imu.t[0])
        self._smooth(imu, duration)
        sizes = np.sqrt((self._stages[:, :, 0] ** 2).sum(1))
        if sizes.min() > 0.1 * self._navigation.gravity:  # not in free fall
            output = self._output(sizes, duration)
            if (nis := self.eqf.update([output])) is not None:
                self.innovations["gravity"] = Innovation.of_direction(nis, output.residual)
                self.used_t = self.host.t

        self._means.append(np.concatenate([imu.gyro[1:], imu.accel[1:]], 1).mean(0))
        self._resting = self._at_rest()
        if self._resting:  # by the middle of the window, so that the onset of motion is never taken
            rate = self._means[_REST_STEPS // 2][:3]
            variance = (_REST_NOISE**2 + self._navigation.densities[0] ** 2) / duration
            self.eqf.update([self._navigation.bias_output(rate, variance)], Gate(1e-4))

    def report(self, covariance: Array, sigma: Array) -> dict[str, Calibrated]:
        """Add the errors that no number of samples averages out."""
        covariance[:2, :2] += (_BIAS**2 + _KEPT**2 * self._swerve) * np.eye(2)
        late = _TIMING * self._navigation.state.R @ self.host.gyro
        covariance[:3, :3] += np.outer(late, late)
        return {}

    def figures(self) -> dict[str, tuple[float, str]]:
        return {"at_rest": (float(self._resting), "1")}

    def _smooth(self, imu: ImuBlock, duration: float) -> None:
        stages, bias = self._stages, self._navigation.state.bias
        # Had the gyro been integrated with the bias as now known, the past would lie otherwise.
        turn = so3.hat(stages[:, :, 1:] @ (bias[:3] - self._bias))
        stages[:, :, :1] += turn @ stages[:, :, :1]
        self._bias = bias[:3]

        motion = increments(imu, bias)[-1]
        R_now_then = motion[:3, :3].T
        middle = 0.5 * duration * (np.eye(3) + R_now_then)
        stages = R_now_then @ stages
        stages[:, :, 1:] += middle
        fresh = np.column_stack([R_now_then @ motion[:3, 3] / duration, 0.5 * middle])
        self._age += duration
        share = max(1 - math.exp(-duration / _SMOOTHING), duration / self._age)
        stages[0] += share * (fresh - stages[0])
        stages[1] += share * (stages[0] - stages[1])
        self._stages = stages

    def _output(self, sizes: Array, duration: float) -> Output:
        navigation = self._navigation
        first, second = self._stages[:, :, 0] / sizes[:, None]
        # What has not averaged out shows between the stages; a sustained turn, in the size.
        unrest = (first - second) @ (first - second)
        unrest += max(abs(sizes[1] / navigation.gravity - 1) - 0.03, 0.0)
        young = (0.1 * math.exp(-self._age)) ** 2
        # A vehicle's accelerations outlast the smoothing. They show against the gyro.
        miss = (navigation.state.R @ second)[:2]
        beyond = max(miss @ miss - self.eqf.covariance[:2, :2].trace() - _DRIFT**2, 0.0)
        self._swerve = max(beyond, self._swerve * math.exp(-duration / _SWERVING))
        variance = (_NOISE**2 + _UNREST**2 * unrest + young + _LASTING * self._swerve) / duration
        output = direction_output(navigation, second, UP, variance, star=0.0)
        by_bias = navigation.state.R @ self._stages[1, :, 1:] @ navigation.chart()[3:, 3:].T
        C = np.concatenate([output.C, output.C @ by_bias], 1)
        return Output(output.residual, C, navigation.columns, output.noise)

    def _at_rest(self) -> bool:
        if len(self._means) < _REST_STEPS or np.abs(self._means[-1][:3]).max() > _REST_RATE:
            return False
        return bool((np.std(self._means, axis=0).reshape(2, 3).max(1) < _REST_SPREAD).all())
