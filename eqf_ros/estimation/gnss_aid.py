"""GNSS as an aid to any filter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Calibrated
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.gnss import Delay, LeverArm, position_output, velocity_output
from eqf_ros.filters.late import late_outputs
from eqf_ros.filters.symmetries import constraints
from eqf_ros.filters.weighting import Judge
from eqf_ros.samples import LocalFix
from eqf_ros.settings.navigation import GnssSettings

_SIMULTANEOUS = 0.01  # s; over so short a time the motion is a straight line
_SILENCE = 1.0  # s beyond two intervals
_BLUR = 0.1  # s to each side, over which the acceleration is averaged
_STRAIN_FADING = 3.0  # s
# Noise of the gyro and the accelerometer per m/s by which the estimate keeps missing the fixes.
_STRAIN_NOISE = np.repeat([0.05, 0.5, 0.0, 0.0], 3)
_GLITCH = 2.0  # s; positions that disagree for longer are a shift
_SHIFT_RATE = 0.02  # 1/√s: the walk that a shift allows the position, as a share of the shift
_VELOCITY_PATIENCE = 6.0  # s
_POSITION_PATIENCE = 90.0  # s
_RUNAWAY = 1.0  # m/s


@dataclass
class _Dispute:
    """An antenna's positions have disagreed with the estimate since some time."""

    since: float
    last: float
    left: Array  # (3,) m, the residual that the last update left
    # How fast the residual grew from each fix to the next. A shift is steady, but an estimate
    # with a wrong velocity runs away.
    growth: list[Array]


class GnssAid:
    """Adds a lever arm to `eqf` for each antenna that reports, and feeds it their fixes."""

    def __init__(self, eqf: EqF, settings: GnssSettings, judge: Judge) -> None:
        self._eqf, self._settings, self._judge = eqf, settings, judge
        self.lever_arms: dict[int, LeverArm] = {}
        self._delay: Delay | None = None  # beyond the configured one
        self._strain, self._strained_t = 0.0, -np.inf  # m/s
        self._disputes: dict[int, _Dispute] = {}
        self._agreed_t = -np.inf
        self._velocity_disputed = np.inf  # since when
        self.fused_t, self.interval = -np.inf, 1.0
        self.log_likelihood = 0.0  # of the fixes since `weigh` was set
        self.weigh = False
        self.figures: dict[str, float] = {}
        self.runaway = False

    def lever_arm(self, antenna: int) -> LeverArm:
        """Return an antenna's block, which is added when first asked for."""
        if antenna not in self.lever_arms:
            given = self._settings.lever_arms[3 * antenna : 3 * antenna + 3] or (0.0, 0.0, 0.0)
            sigma = np.full(3, self._settings.lever_arm_sigma)
            self.lever_arms[antenna] = self._eqf.add(LeverArm(np.array(given)), sigma)
            if self._delay is None and self._settings.delay_sigma:
                self._delay = self._eqf.add(Delay(0.0), np.array([self._settings.delay_sigma]))
        return self.lever_arms[antenna]

    def antenna_position(self) -> Array:
        """Return where the first antenna to report is (3,), in m."""
        state = self._eqf.navigation.state
        first = next(iter(self.lever_arms.values()), None)
        return state.p if first is None else state.p + state.R @ first.position

    def arriving(self, t: float) -> bool:
        """Tell whether fixes have lately been fused."""
        return t - self.fused_t < _SILENCE + self._settings.delay + 2 * self.interval

    def strained(self, densities: Array, t: float) -> Array:
        """Return the IMU's noise (12,), raised while the estimate keeps missing the velocity.

        Inflation alone would take an IMU that is worse than assumed for a bad receiver, listen
        less and less, and let the estimate run away.
        """
        strain = self._strain * math.exp(min(self._strained_t - t, 0.0) / _STRAIN_FADING)
        return densities if strain < 1e-3 else np.hypot(densities, strain * _STRAIN_NOISE)

    def disagreement(self, t: float) -> float:
        """Return for how many seconds the fixes have disagreed with the estimate."""
        starts = [dispute.since for dispute in self._disputes.values() if t - dispute.last < 3.0]
        return max(self.fused_t - min([self._velocity_disputed, *starts]), 0.0)

    def fuse(self, fix: LocalFix, t: float, imu: ImuBuffer, blind_to: Array | None = None) -> None:
        """Take a fix in the filter's frame, from no later than `t`, where the filter stands.

        `blind_to` (n,) is a turn about the vertical of which the fix is to tell nothing.
        """
        eqf = self._eqf
        self.lever_arm(fix.antenna)
        then = fix.t - (0.0 if self._delay is None else self._delay.seconds)
        around, late = imu.between(then - _BLUR, then + _BLUR), abs(t - then) > _SIMULTANEOUS
        back = imu.between(t, then)

        def measure() -> list[Output]:
            force, ahead = around.accel.sum(0) / len(around.t), 0.0 if late else t - then
            return self._outputs(fix, back.gyro[-1], force, ahead, use_star=blind_to is None)

        outputs = late_outputs(eqf, back, measure) if late else measure()
        if blind_to is not None and len(self.lever_arms) == 1:
            for output in outputs:
                output.C[:, gauge.YAW] -= output.C @ blind_to[output.columns]
        fused = outputs + constraints(eqf.navigation)
        weighting = self._judge.weighting([len(output.residual) for output in fused])
        before = self.antenna_position()
        eqf.update(fused, weighting)
        if self.weigh:
            self.log_likelihood += weighting.log_likelihood()

        for name, output, nis in zip(
            ("position", "velocity"), outputs, weighting.nis, strict=False
        ):
            self.figures[f"gnss_{name}_nis"] = nis
            self.figures[f"gnss_{name}_innovation"] = math.sqrt(output.residual @ output.residual)
        if fix.t > self.fused_t + _SIMULTANEOUS:
            self.interval += 0.3 * (min(fix.t - self.fused_t, 2.0) - self.interval)
            self.fused_t = fix.t
        if len(outputs) > 1:
            self._judge_velocity(fix.t, outputs[1].residual, weighting.surprised[1])
        if weighting.surprised[0]:
            residual = np.zeros(3)
            residual[~np.isnan(fix.position)] = outputs[0].residual
            self._judge_position(fix, residual, self.antenna_position() - before)
        else:
            self._disputes.pop(fix.antenna, None)
            self._agreed_t = fix.t

    def calibration(self, sigma: Array) -> dict[str, Calibrated]:
        """Return what is estimated, given the standard deviations of the core's physical error."""
        values = {
            f"lever_arm_{antenna}": Calibrated(arm.position, sigma[arm.at], "m")
            for antenna, arm in self.lever_arms.items()
        }
        if self._delay is not None:
            delay = np.array([self._settings.delay + self._delay.seconds])
            values["gnss_delay"] = Calibrated(delay, sigma[self._delay.at], "s")
        return values

    def _outputs(
        self, fix: LocalFix, gyro: Array, force: Array, ahead: float, use_star: bool
    ) -> list[Output]:
        """Linearise a fix at the estimate, which is `ahead` of it by a few milliseconds at most."""
        navigation, arm = self._eqf.navigation, self.lever_arms[fix.antenna]
        state = navigation.state
        acceleration = state.R @ (force - state.bias[3:]) - navigation.gravity * gauge.UP
        position, velocity = fix.position + ahead * state.v, fix.velocity + ahead * acceleration
        residual = state.p + state.R @ arm.position - position
        star = self._share(np.nan_to_num(residual), fix.covariance, arm) if use_star else 0.0
        outputs = [position_output(navigation, position, fix.covariance, arm, star)]
        if not np.isnan(velocity).all():
            noise = np.diag(fix.velocity_sigma**2)
            outputs.append(velocity_output(navigation, velocity, noise, gyro, arm, star))
        if self._delay is None:
            return outputs
        # Motion that is mere jitter of the estimate would seem to tell the delay.
        rates = [_beyond(state.v, 0.3)[~np.isnan(position)]]
        rates.append(_beyond(acceleration, 0.3 + 5 * navigation.densities[3])[~np.isnan(velocity)])
        return [self._delay.extended(*pair) for pair in zip(outputs, rates, strict=False)]

    def _share(self, residual: Array, noise: Array, arm: LeverArm) -> float:
        """Return how much of a residual is the estimate's fault, and neither noise nor a glitch.

        C* lies midway to the *true* output. Midway to a glitch 50 m off, it would let the fix
        seem to measure the attitude on a lever of 25 m.
        """
        output = position_output(self._eqf.navigation, np.zeros(3), noise, arm, 0.0)
        C, columns = output.C, output.columns
        own = float((C @ self._eqf.covariance[columns][:, columns] * C).sum())
        return own / max(own + noise.trace(), residual @ residual)

    def _raise_strain(self, t: float, speed: float) -> None:
        faded = self._strain * math.exp((self._strained_t - t) / _STRAIN_FADING)
        self._strain, self._strained_t = max(faded, min(speed, 3.0)), t

    def _judge_velocity(self, t: float, residual: Array, surprised: bool) -> None:
        self._velocity_disputed = min(self._velocity_disputed, t) if surprised else np.inf
        if t - self._velocity_disputed > 0.15 and self._judge.gate is None:
            self._raise_strain(t, math.sqrt(residual @ residual))
        self.runaway |= t - self._velocity_disputed > _VELOCITY_PATIENCE

    def _judge_position(self, fix: LocalFix, residual: Array, correction: Array) -> None:
        dispute = self._disputes.get(fix.antenna)
        if dispute is None or fix.t - dispute.last > 5 * self.interval:
            dispute = self._disputes[fix.antenna] = _Dispute(fix.t, fix.t, residual, [])
        span, lasted = fix.t - dispute.last, fix.t - dispute.since
        if span > 0:
            dispute.growth.append((residual - dispute.left) / span)
        dispute.last, dispute.left = fix.t, residual + correction
        if len(dispute.growth) < 3 or self._judge.gate is not None:
            return
        if self._agreed_t > max(dispute.since, fix.t - 3 * self.interval):
            return  # another antenna agrees with the estimate
        noise = math.sqrt(2 * fix.covariance.diagonal().max()) / self.interval / len(dispute.growth)
        speed = float(np.linalg.norm(np.mean(dispute.growth, axis=0))) - 3 * noise
        if np.isnan(fix.velocity).all() and speed > 0:
            self._raise_strain(fix.t, speed)
        self.runaway |= lasted > _POSITION_PATIENCE
        self.runaway |= lasted > _VELOCITY_PATIENCE and speed > _RUNAWAY
        if lasted < _GLITCH:
            return
        # The fixes have moved for good. Say so in the covariance, which lets the estimate follow
        # without taking the shift for velocity or tilt.
        N = gauge.gauge(self._eqf, self.antenna_position())[:, 1:]
        gauge.loosen(self._eqf, N, _SHIFT_RATE**2 * span * np.outer(residual, residual))


def _beyond(vector: Array, jitter: float) -> Array:
    """Return the vector, faded out as it shrinks to the size of `jitter`."""
    return vector * max(1 - jitter**2 / max(vector @ vector, 1e-12), 0.0)
