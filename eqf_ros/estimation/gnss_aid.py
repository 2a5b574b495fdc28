"""GNSS as an aid to any filter."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Calibrated
from eqf_ros.estimation.gnss_dispute import Dispute
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.gnss import Delay, LeverArm, position_output, velocity_output
from eqf_ros.filters.inertial import POSITION, VELOCITY
from eqf_ros.filters.late import late_outputs
from eqf_ros.filters.symmetries import constraints
from eqf_ros.filters.weighting import Inflation, Judge
from eqf_ros.lie import se3
from eqf_ros.samples import LocalFix
from eqf_ros.settings.navigation import GnssSettings

_SIMULTANEOUS = 0.02  # s between the fixes of two antennas
_SILENCE = 1.0  # s beyond two intervals
_BLUR = 0.1  # s to each side, over which the acceleration is averaged
_NEGLIGIBLE = 0.1  # m; so near the estimate, C* is C⁰
_GATE_TIMEOUT = 10.0  # s
_CREEP = 0.1  # 1/s: the share of a lasting residual's square that the position's variance gains


class GnssAid:
    """Adds a lever arm to `eqf` for each antenna that reports, and feeds it their fixes."""

    def __init__(self, eqf: EqF, settings: GnssSettings, judge: Judge) -> None:
        self._eqf, self._settings, self._judge = eqf, settings, judge
        self.lever_arms: dict[int, LeverArm] = {}
        self._delay: Delay | None = None  # beyond the configured one
        self.dispute = Dispute(judge.alpha)
        self.fused_t, self._interval, self._passed_t = -np.inf, 1.0, -np.inf
        self.log_likelihood = 0.0  # of the fixes since `weigh` was set
        self.weigh = False
        self.figures: dict[str, float] = {}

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
        return t - self.fused_t < _SILENCE + self._settings.delay + 2 * self._interval

    def fuse(self, fix: LocalFix, t: float, imu: ImuBuffer, blind_to: Array | None = None) -> None:
        """Take a fix in the filter's frame, from no later than `t`, where the filter stands.

        `blind_to` (n,) is a turn about the vertical of which the fix is to tell nothing.
        """
        eqf, span = self._eqf, min(max(fix.t - self.fused_t, 0.0), 2.0)
        self.lever_arm(fix.antenna)
        if self.dispute.shift is not None:
            fix = replace(fix, position=fix.position - self.dispute.shift)
        then = fix.t - (0.0 if self._delay is None else self._delay.seconds)
        back, around = imu.between(t, then), imu.between(then - _BLUR, then + _BLUR)
        gyro, force = back.gyro[-1], around.accel.sum(0) / len(around.t)
        outputs = late_outputs(eqf, back, lambda: self._outputs(fix, gyro, force, blind_to is None))
        if blind_to is not None and len(self.lever_arms) == 1:
            for output in outputs:
                output.C[:, gauge.YAW] -= output.C @ blind_to[output.columns]
        fused = outputs + constraints(eqf.navigation)
        weighting = self._judge.weighting([len(output.residual) for output in fused])
        eqf.update(fused, weighting)
        if self.weigh:
            # Halved, for the errors of successive fixes are not independent.
            self.log_likelihood += 0.5 * weighting.log_likelihood()

        for name, output, nis in zip(
            ("position", "velocity"), outputs, weighting.nis, strict=False
        ):
            self.figures[f"gnss_{name}_nis"] = nis
            self.figures[f"gnss_{name}_innovation"] = math.sqrt(output.residual @ output.residual)
        if span > _SIMULTANEOUS:
            self._interval += 0.3 * (span - self._interval)
            self.fused_t = fix.t
        if self._judge.gate is None:
            self._settle(fix, span, outputs, weighting)
        else:
            self._time_out(fix.t, outputs, weighting)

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

    def _outputs(self, fix: LocalFix, gyro: Array, force: Array, use_star: bool) -> list[Output]:
        """Linearise a fix at the estimate, when the IMU read `gyro` and about `force`."""
        navigation, arm = self._eqf.navigation, self.lever_arms[fix.antenna]
        state = navigation.state
        acceleration = state.R @ (force - state.bias[3:]) - navigation.gravity * gauge.UP
        position, velocity = fix.position, fix.velocity
        outputs = [position_output(navigation, position, fix.covariance, arm, 0.0)]
        if star := self._share(outputs[0]) if use_star else 0.0:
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

    def _share(self, output: Output) -> float:
        """Return how much of a residual is the estimate's fault, and neither noise nor a glitch.

        C* lies midway to the *true* output. Midway to a glitch 50 m off, it would let the fix
        seem to measure the attitude on a lever of 25 m.
        """
        assert output.noise is not None
        C, columns, squared = output.C, output.columns, float(output.residual @ output.residual)
        own = float((C @ self._eqf.covariance[columns][:, columns] * C).sum())
        share = own / max(own + output.noise.trace(), squared)
        return share if share**2 * squared > _NEGLIGIBLE**2 else 0.0

    def _time_out(self, t: float, outputs: list[Output], weighting: Inflation) -> None:
        """Do as autopilots do when their gate stays shut: let the next fix set the state."""
        if not weighting.surprised[0]:
            self._passed_t = t
        elif t - self._passed_t > _GATE_TIMEOUT:
            doubt = np.zeros(self._eqf.core)
            for part, output in zip((POSITION, VELOCITY), outputs, strict=False):
                doubt[part] = 10 * np.linalg.norm(output.residual)
            N = np.zeros((len(self._eqf.covariance), len(doubt)))
            N[: len(doubt)] = self._eqf.chart()
            gauge.loosen(self._eqf, N, np.diag(doubt**2))
            self._passed_t = t

    def _settle(
        self, fix: LocalFix, span: float, outputs: list[Output], weighting: Inflation
    ) -> None:
        """Act on what the fix's surprise, or its lack, says of a lasting disagreement."""
        dispute, eqf, alone = self.dispute, self._eqf, len(outputs) == 1
        if not alone:
            dispute.velocity(fix.t, span, outputs[1].residual, weighting.surprised[1])
        residual = np.zeros(3)
        residual[~np.isnan(fix.position)] = outputs[0].residual
        if dispute.shift is not None:
            step = dispute.glide(fix.t, span, residual - dispute.shift)
            if step is None:
                return
            gauge.move(eqf, se3.pose(np.eye(3), step))
        nis = weighting.nis[0] if weighting.surprised[0] else None
        if dispute.position(fix.t, fix.antenna, span, residual, nis, alone):
            N = gauge.gauge(eqf, self.antenna_position())[:, 1:]
            gauge.loosen(eqf, N, _CREEP * span * np.outer(residual, residual))


def _beyond(vector: Array, jitter: float) -> Array:
    """Return the vector, faded out as it shrinks to the size of `jitter`."""
    return vector * max(1 - jitter**2 / max(float(vector @ vector), 1e-12), 0.0)
