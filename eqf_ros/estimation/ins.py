"""The estimator for GNSS and a magnetometer: ordering, start, health and restart (chapter 6)."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation import heading_search, magnetic_aid
from eqf_ros.estimation.estimate import Estimate, Health, State
from eqf_ros.estimation.gnss_queue import FixQueue
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.ins_run import InsRun
from eqf_ros.estimation.ins_start import LEVELLING, given_start, start_at_fix
from eqf_ros.estimation.magnetic_aid import MagneticQueue
from eqf_ros.estimation.pacing import GAP, next_step, stretches
from eqf_ros.filters import gauge
from eqf_ros.filters.inertial import POSITION
from eqf_ros.filters.weighting import Judge
from eqf_ros.lie import se3
from eqf_ros.samples import ImuBlock, LocalFix, MagBlock, Sample
from eqf_ros.settings.root import Settings
from eqf_ros.tally import Tally

_HISTORY = 5.0  # s of IMU samples
_LATEST = 2.0  # s by which a fix may come late
_LULL = 6.0  # s without a manoeuvre after which the search for the heading rests
_COMPASS_PATIENCE = 5.0  # s from the first IMU sample
_DOUBTFUL_YAW = 0.35  # rad, one standard deviation
_LOST_POSITION = 100.0  # m, one standard deviation
_LARGEST_BIAS = (0.5, 3.0)  # rad/s and m/s²


class InsEstimator:
    """Follows the `Filter` protocol. It starts at the first fix, and reports at 10 Hz or more.

    `gate` puts a χ² gate of that chance in the place of inflation, for comparisons.
    """

    _imu: ImuBuffer

    def __init__(self, settings: Settings, gate: float | None = None) -> None:
        magnetic_aid.configured_field(settings.magnetometer)  # refuse bad settings before any data
        if settings.start.state:
            given_start(settings)
        self._settings, self._judge = settings, Judge(settings.ins.alpha, gate)
        self.health = Health(State.WAITING, "no IMU sample has arrived")
        self.resets = 0
        self.warnings: list[str] = []
        self._tally = Tally(self.warnings)
        self._runs: list[InsRun] = []  # the likeliest first; several while the heading is sought
        self.last: Estimate | None = None
        self._T_map_odom = np.eye(4)
        self._trust_compass = True
        self._clear()

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the estimates that it completes."""
        if isinstance(sample, ImuBlock):
            estimates = []
            for block, after_gap in stretches(sample, self._imu):
                if after_gap:
                    self._restart(GAP, State.WAITING)
                    self._imu = ImuBuffer(_HISTORY)
                self._imu.append(block)
                estimates += self._work()
            return estimates
        if isinstance(sample, MagBlock):
            if self._settings.magnetometer.enabled:
                self._fields.append(sample)
            return []
        if isinstance(sample, LocalFix):
            dropped = self._fixes.append(sample)
            self._tally.add(
                "Dropped {n} GNSS fixes that were far ahead of the IMU's clock.", dropped
            )
        return self._work()

    def reset(self, reason: str) -> None:
        """Start afresh. The pose in `odom` continues from the last one."""
        self._restart(reason, State.WAITING)
        self._trust_compass = True
        self._clear()

    def landmarks(self) -> Array:
        """Return no points, for this filter has none."""
        return np.empty((0, 3))

    def _clear(self) -> None:
        self._imu = ImuBuffer(_HISTORY)
        self._fields: MagneticQueue = MagneticQueue()
        self._fixes: FixQueue = FixQueue(self._settings.gnss.delay)
        self._reported_t, self._first_t = -np.inf, np.inf

    def _restart(self, reason: str, state: State = State.LOST) -> None:
        if self._runs:
            self.resets += 1
            self._tally.add(f"The filter restarted {{n}} times because {reason}.")
        self.health, self._runs = Health(state, reason), []

    def _work(self) -> list[Estimate]:
        """Go as far as the samples allow."""
        estimates: list[Estimate] = []
        while self._runs or self._start():
            t = next_step(self._imu, self._runs[0].t)
            if t == np.inf:
                break
            for run in self._runs:
                run.coast(t)
            self._fuse_due()
            estimates += self._judged()
        return estimates

    def _start(self) -> bool:
        """Start at a fix, if there is one with enough IMU samples before it."""
        earliest = max(self._imu.start + LEVELLING, self._imu.end - _LATEST, self._reported_t)
        if not len(self._imu):
            return False
        self._fixes.drop_until(earliest)
        if self._fixes.next_t > self._imu.end:
            if self.last is None:
                ahead = self._imu.end + _LATEST < self._fixes.next_t < np.inf
                reason = "the GNSS stamps are ahead of the IMU's" if ahead else self._awaited()
                self.health = Health(State.WAITING, reason)
            return False
        fix = self._fixes.pop()
        run = start_at_fix(fix, self._imu, self._settings, self._judge, self.last is None)
        run.compass.trusted = self._trust_compass
        run.fuse_fix(fix)
        if block := self._fields.take(run.t):
            run.fuse_field(block)
        self._begin(run)
        return True

    def _awaited(self) -> str:
        return "no GNSS fix has arrived"

    def _begin(self, run: InsRun) -> None:
        """Take a new run, and let its pose in `odom` continue from the last one."""
        self._runs = [run]
        if self.last is not None:
            T_map_imu = se3.pose(self.last.R_world_imu, self.last.position)
            T_odom_imu = se3.inverse(self.last.T_map_odom) @ T_map_imu
            self._T_map_odom = gauge.joining(run.T_world_imu, T_odom_imu)

    def _fuse_due(self) -> None:
        """Fuse what the global sensors measured up to the filter's time. `odom` feels nothing."""
        now = self._runs[0].t
        block = self._fields.take(now)
        if block is None and self._fixes.next_t > now:
            return
        before = self._runs[0].T_world_imu
        while self._fixes.next_t <= now:
            fix = self._fixes.pop()
            if fix.t < max(now - _LATEST, self._imu.start):
                self._tally.add("Dropped {n} GNSS fixes that came too late to be used.")
            else:
                self._fuse_fix(fix)
        if block is not None:
            self._fuse_field(block)
        self._T_map_odom = gauge.joining(self._runs[0].T_world_imu, before) @ self._T_map_odom

    def _fuse_fix(self, fix: LocalFix) -> None:
        run = self._runs[0]
        baseline = any(self._settings.gnss.lever_arms) and len(run.gnss.lever_arms) > 1
        if len(self._runs) > 1:
            if not (
                baseline or any(run.steadiness.manoeuvring(run.t, _LULL) for run in self._runs)
            ):
                self._runs = [heading_search.joined(self._runs)]
        elif run.yaw_sigma > heading_search.UNKNOWN and (
            baseline or run.steadiness.manoeuvring(run.t)
        ):
            self._runs = heading_search.split(run)
        for run in self._runs:
            run.fuse_fix(fix)
        if len(self._runs) > 1:
            self._runs = heading_search.weeded(self._runs)

    def _fuse_field(self, block: MagBlock) -> None:
        if len(self._runs) > 1:
            if not self._trust_compass or self._runs[0].compass.started:
                return  # the search decides, and the compass is judged by its result
            self._runs = [heading_search.joined(self._runs)]
        compass = self._runs[0].compass
        self._runs[0].fuse_field(block)
        self._tally.add(magnetic_aid.DISTURBED, int(compass.troubled))
        if compass.lacks_model and magnetic_aid.NO_MODEL not in self.warnings:
            self.warnings.append(magnetic_aid.NO_MODEL)

    def _judged(self) -> list[Estimate]:
        """Return the likeliest run's estimate, unless it is lost."""
        run = self._runs[0]
        estimate = run.estimate(self._T_map_odom)
        if len(self._runs) > 1:
            estimate.covariance[gauge.YAW, gauge.YAW] += heading_search.spread(self._runs)
        self.health = self._health(run, estimate)
        if self.health.state is State.LOST:
            # A compass that points the wrong way is the likeliest cause of a runaway.
            self._trust_compass &= not run.gnss.dispute.runaway
            health = self.health
            self._restart(health.reason)
            self.health = health
            return []
        if self._awaits_compass(run):
            self.health = Health(State.WAITING, "no magnetometer sample has arrived")
            return []
        self.last, self._reported_t = estimate, estimate.t
        return [estimate]

    def _awaits_compass(self, run: InsRun) -> bool:
        """A pose with any heading is of no use if a slow magnetometer is about to give it."""
        self._first_t = min(self._first_t, self._imu.start)
        expected = self._settings.magnetometer.enabled and not self._settings.start.state
        lacking = self.last is None and run.camera is None and not run.compass.started
        return expected and lacking and run.t - self._first_t < _COMPASS_PATIENCE

    def _health(self, run: InsRun, estimate: Estimate) -> Health:
        variances = estimate.covariance.diagonal()
        if not np.isfinite(variances.sum() + estimate.position.sum()):
            return Health(State.LOST, "the estimate was no longer finite")
        if (np.abs([estimate.gyro_bias, estimate.accel_bias]).max(1) > _LARGEST_BIAS).any():
            return Health(State.LOST, "the IMU's bias grew beyond belief")
        if run.gnss.dispute.runaway:
            return Health(State.LOST, "the estimate ran away from the GNSS fixes")
        if not run.gnss.arriving(run.t):
            if variances[POSITION][:2].max() > _LOST_POSITION**2:
                return Health(State.LOST, "the position was unknown after too long without GNSS")
            return Health(State.DEGRADED, "no GNSS fix is arriving")
        if run.gnss.dispute.doubtful:
            return Health(State.DEGRADED, "the GNSS fixes disagree with the estimate")
        if variances[gauge.YAW] > _DOUBTFUL_YAW**2:
            return Health(State.DEGRADED, "the heading is uncertain until the vehicle accelerates")
        return Health(State.TRACKING)
