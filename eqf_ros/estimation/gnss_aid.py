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
from eqf_ros.filters.gnss import LeverArm, position_output, velocity_output
from eqf_ros.filters.late import late_outputs
from eqf_ros.filters.symmetries import constraints
from eqf_ros.filters.weighting import Judge
from eqf_ros.samples import LocalFix
from eqf_ros.settings.navigation import GnssSettings

_SIMULTANEOUS = 1e-4  # s
_GLITCH = 2.0  # s; positions that disagree for longer are a shift
_SHIFT_RATE = 0.02  # 1/√s: the walk that a shift allows the position, as a share of the shift
_VELOCITY_PATIENCE = 3.0  # s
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
        self._disputes: dict[int, _Dispute] = {}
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
        return self.lever_arms[antenna]

    def antenna_position(self) -> Array:
        """Return where the first antenna to report is (3,), in m."""
        state = self._eqf.navigation.state
        first = next(iter(self.lever_arms.values()), None)
        return state.p if first is None else state.p + state.R @ first.position

    def disagreement(self, t: float) -> float:
        """Return for how many seconds the fixes have disagreed with the estimate."""
        starts = [dispute.since for dispute in self._disputes.values() if t - dispute.last < 3.0]
        return max(self.fused_t - min([self._velocity_disputed, *starts]), 0.0)

    def fuse(self, fix: LocalFix, t: float, imu: ImuBuffer, blind_to: Array | None = None) -> None:
        """Take a fix in the filter's frame, from no later than `t`, where the filter stands.

        `blind_to` (n,) is a turn about the vertical of which the fix is to tell nothing.
        """
        eqf, arm = self._eqf, self.lever_arm(fix.antenna)
        back = imu.between(t, fix.t)

        def measure() -> list[Output]:
            return self._outputs(fix, back.gyro[-1], arm, use_star=blind_to is None)

        outputs = late_outputs(eqf, back, measure) if abs(t - fix.t) > _SIMULTANEOUS else measure()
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
            self._judge_velocity(fix.t, weighting.surprised[1])
        if weighting.surprised[0]:
            residual = np.zeros(3)
            residual[~np.isnan(fix.position)] = outputs[0].residual
            self._judge_position(fix, residual, self.antenna_position() - before)
        else:
            self._disputes.pop(fix.antenna, None)

    def calibration(self, sigma: Array) -> dict[str, Calibrated]:
        """Return the lever arms, given the standard deviations of the core's physical error."""
        return {
            f"lever_arm_{antenna}": Calibrated(arm.position, sigma[arm.at], "m")
            for antenna, arm in self.lever_arms.items()
        }

    def _outputs(self, fix: LocalFix, gyro: Array, arm: LeverArm, use_star: bool) -> list[Output]:
        navigation = self._eqf.navigation
        first = position_output(navigation, fix.position, fix.covariance, arm, 0.0)
        star = self._share(first) if use_star else 0.0
        outputs = [position_output(navigation, fix.position, fix.covariance, arm, star)]
        if not np.isnan(fix.velocity).all():
            noise = np.diag(fix.velocity_sigma**2)
            outputs.append(velocity_output(navigation, fix.velocity, noise, gyro, arm, star))
        return outputs

    def _share(self, output: Output) -> float:
        """Return how much of a residual is the estimate's fault, and neither noise nor a glitch.

        C* lies midway to the *true* output. Midway to a glitch 50 m off, it would let the fix
        seem to measure the attitude on a lever of 25 m.
        """
        assert output.noise is not None
        C, columns = output.C, output.columns
        own = float((C @ self._eqf.covariance[columns][:, columns] * C).sum())
        return own / max(own + output.noise.trace(), output.residual @ output.residual)

    def _judge_velocity(self, t: float, surprised: bool) -> None:
        self._velocity_disputed = min(self._velocity_disputed, t) if surprised else np.inf
        self.runaway |= t - self._velocity_disputed > _VELOCITY_PATIENCE

    def _judge_position(self, fix: LocalFix, residual: Array, correction: Array) -> None:
        dispute = self._disputes.get(fix.antenna)
        if dispute is None or fix.t - dispute.last > 5 * self.interval:
            dispute = self._disputes[fix.antenna] = _Dispute(fix.t, fix.t, residual, [])
        span, lasted = fix.t - dispute.last, fix.t - dispute.since
        if span > 0:
            dispute.growth.append((residual - dispute.left) / span)
        dispute.last, dispute.left = fix.t, residual + correction
        if lasted < _GLITCH or self._judge.gate is not None:
            return
        if len(self._disputes) < len(self.lever_arms):
            return  # another antenna agrees with the estimate
        # The fixes have moved for good. Say so in the covariance, which lets the estimate follow
        # without taking the shift for velocity or tilt.
        N = gauge.gauge(self._eqf, self.antenna_position())[:, 1:]
        gauge.loosen(self._eqf, N, _SHIFT_RATE**2 * span * np.outer(residual, residual))
        noise = math.sqrt(2 * fix.covariance.diagonal().max() / len(dispute.growth)) / self.interval
        speed = float(np.linalg.norm(np.median(dispute.growth, axis=0)))
        self.runaway |= lasted > _POSITION_PATIENCE or speed > _RUNAWAY + 3 * noise
