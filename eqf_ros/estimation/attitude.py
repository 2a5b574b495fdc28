"""The estimator of the attitude alone (chapter 4)."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.estimation import geodesy, magnetic_aid
from eqf_ros.estimation.estimate import Estimate, Health, State
from eqf_ros.estimation.gravity_aid import GravityAid
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.imu_noise import densities
from eqf_ros.estimation.ins_noise import WaryNoise
from eqf_ros.estimation.ins_start import LEVELLING, given_start, levelled
from eqf_ros.estimation.pacing import GAP, next_step, stretches
from eqf_ros.filters import gauge
from eqf_ros.filters.attitude import INERTIAL_ROWS, ImperfectAttitude, TangentAttitude
from eqf_ros.filters.directions import DirectSensorRotation, SensorRotation, direction_output
from eqf_ros.filters.eqf import EqF, Output
from eqf_ros.filters.inertial import InertialState
from eqf_ros.filters.late import late_outputs
from eqf_ros.filters.weighting import Judge
from eqf_ros.lie import se3
from eqf_ros.samples import ImuBlock, LocalFix, MagBlock, Sample
from eqf_ros.settings.root import Settings
from eqf_ros.tally import Tally

_HISTORY = 3.0  # s of IMU samples
_UNKNOWN = 1e6  # the variance given for what is not estimated
_PAIRED = 0.02  # s between the fixes of two antennas
_DOUBTFUL_TILT = 0.1  # rad, one standard deviation
_LARGEST_BIAS = 0.5  # rad/s
_ROWS = np.ix_(INERTIAL_ROWS, INERTIAL_ROWS)
_ORIGIN = np.zeros(3)


class AttitudeEstimator:
    """Follows the `Filter` protocol. Its position and velocity are zero, and mean nothing.

    Gravity gives the tilt. The heading comes from a magnetometer or from the baseline of two GNSS
    antennas; without either it is counted from the start.
    """

    def __init__(self, settings: Settings) -> None:
        magnetic_aid.configured_field(settings.magnetometer)  # refuse bad settings before any data
        if settings.start.state:
            given_start(settings)
        self._settings, self._place = settings, geodesy.configured_datum(settings.gnss)
        self.health = Health(State.WAITING, "no IMU sample has arrived")
        self.resets = 0
        self.warnings: list[str] = []
        self._tally = Tally(self.warnings)
        self._run: _Run | None = None
        self.last: Estimate | None = None
        self._T_map_odom = np.eye(4)
        self._clear()

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the estimates that it completes."""
        estimates = []
        if isinstance(sample, ImuBlock):
            for block, after_gap in stretches(sample, self._imu):
                if after_gap:
                    self.reset(GAP)
                self._imu.append(block)
                estimates += self._work()
        elif isinstance(sample, MagBlock) and self._settings.magnetometer.enabled:
            self._fields.append(sample)
        elif isinstance(sample, LocalFix) and sample.antenna < 2:
            self._fixes[sample.antenna] = sample
            if self._place is None:
                self._place = sample.datum
        return estimates

    def reset(self, reason: str) -> None:
        """Start afresh. The heading in `odom` continues from the last one."""
        if self._run is not None:
            self.resets += 1
            self._tally.add(f"The filter restarted {{n}} times because {reason}.")
        self.health, self._run = Health(State.WAITING, reason), None
        self._clear()

    def landmarks(self) -> Array:
        """Return no points, for this filter has none."""
        return np.empty((0, 3))

    def _clear(self) -> None:
        self._imu, self._fields = ImuBuffer(_HISTORY), magnetic_aid.MagneticQueue()
        self._fixes: dict[int, LocalFix] = {}

    def _work(self) -> list[Estimate]:
        if self._run is None:
            if self._imu.end - self._imu.start < LEVELLING:
                return []
            self._run = _Run(self._imu, self._settings, self.last is None)
            if self.last is not None:
                R_odom_imu = self.last.T_map_odom[:3, :3].T @ self.last.R_world_imu
                self._T_map_odom = gauge.joining(self._run.pose, se3.pose(R_odom_imu, _ORIGIN))
        run, estimates = self._run, []
        while (t := next_step(self._imu, run.t)) < np.inf:
            run.step(t)
            before = run.pose
            self._aid(run)
            self._T_map_odom = gauge.joining(run.pose, before) @ self._T_map_odom
            estimate = dataclasses.replace(run.estimate(), T_map_odom=self._T_map_odom)
            if not np.abs(estimate.gyro_bias).max() < _LARGEST_BIAS:  # or is not finite
                self.reset("the gyro's bias grew beyond belief")
                self.health = Health(State.LOST, self.health.reason)
                break
            self.health, self.last = Health(State.TRACKING), estimate
            if estimate.covariance.diagonal()[:2].max() > _DOUBTFUL_TILT**2:
                self.health = Health(State.DEGRADED, "the tilt is uncertain")
            elif run.compass.troubled:
                self.health = Health(State.DEGRADED, "the compass is disturbed")
            estimates.append(estimate)
        return estimates

    def _aid(self, run: _Run) -> None:
        """Fuse the sensors of the heading."""
        if self._place is not None and not run.located:
            run.locate(self._place)
        if len(self._fixes) == 2 and abs(self._fixes[0].t - self._fixes[1].t) < _PAIRED:
            t = self._fixes[0].t - self._settings.gnss.delay
            if t <= run.t:
                first, second = self._fixes.pop(0), self._fixes.pop(1)
                if t > self._imu.start:
                    run.fuse_baseline(t, first, second)
        if block := self._fields.take(run.t):
            run.compass.fuse(block, run.t, self._imu)
            self._tally.add(magnetic_aid.DISTURBED, int(run.compass.troubled))
            if run.compass.lacks_model and magnetic_aid.NO_MODEL not in self.warnings:
                self.warnings.append(magnetic_aid.NO_MODEL)


class _Run:
    """The filter and its aids, from one start."""

    def __init__(self, imu: ImuBuffer, settings: Settings, use_given: bool) -> None:
        self._imu, self._settings, self.t = imu, settings, imu.start + LEVELLING
        state, prior = levelled(imu.between(imu.start, self.t), settings)
        prior[gauge.YAW, gauge.YAW] = 0.0
        if use_given and settings.start.state:
            (state, prior), self.t = given_start(settings), imu.start
        state = InertialState(state.R, _ORIGIN, _ORIGIN, state.bias)
        imperfect = settings.attitude.symmetry == "iekf"
        self._noise, self._judge = WaryNoise(settings.imu), Judge(settings.ins.alpha)
        symmetry = ImperfectAttitude if imperfect else TangentAttitude
        navigation = symmetry(state, densities(settings.imu), settings.imu.gravity)
        self._eqf = EqF(navigation, prior[_ROWS])
        self._gravity = GravityAid(self._eqf, navigation)
        block = DirectSensorRotation if imperfect else SensorRotation
        compass = settings.magnetometer
        if not settings.attitude.calibrate:
            compass = dataclasses.replace(compass, rotation_sigma=0.0)
        self.compass = magnetic_aid.MagneticAid(self._eqf, compass, self._judge, block)
        self.located = self._has_baseline = False

    @property
    def pose(self) -> Array:
        return self._eqf.navigation.state.T_world_imu

    def step(self, t: float) -> None:
        block = self._imu.between(self.t, t)
        self._eqf.navigation.densities = self._noise.measure_warily(block)
        self._eqf.propagate(block)
        self._gravity.fuse(block)
        self.t = t

    def locate(self, place: Array) -> None:
        self.located = True
        if declination := self.compass.locate(place, self.t, np.eye(3)):
            turn = gauge.turn_and_shift(declination, _ORIGIN, _ORIGIN)
            gauge.move(self._eqf, turn, world_too=True)

    def fuse_baseline(self, t: float, first: LocalFix, second: LocalFix) -> None:
        """Take the direction from one antenna to the other: fixed in the body, measured in ENU."""
        eqf, arms = self._eqf, np.reshape(self._settings.gnss.lever_arms, (-1, 3))
        length = float(np.linalg.norm(arms[1] - arms[0])) if len(arms) > 1 else 0.0
        if not length:
            raise EqfError(
                "the attitude filter needs to know where two GNSS antennas are: set gnss.lever_arms"
            )
        measured = second.position - first.position
        size = float(np.linalg.norm(measured))
        variance = float((first.covariance + second.covariance).trace()) / 3
        if not size > 0 or abs(size - length) > 0.1 * length + 4 * math.sqrt(variance):
            return  # a glitch, or no height
        level = geodesy.R_datum_local(geodesy.to_geodetic(first.position, first.datum), first.datum)
        in_imu, in_world = (arms[1] - arms[0]) / length, level.T @ measured / size
        if not (self._has_baseline or self.compass.started):
            seen = eqf.navigation.state.R @ in_imu
            yaw = math.atan2(in_world[1], in_world[0]) - math.atan2(seen[1], seen[0])
            gauge.move(eqf, gauge.turn_and_shift(yaw, _ORIGIN, _ORIGIN))
            gauge.set_yaw_variance(eqf, gauge.gauge(eqf, _ORIGIN)[:, :1], 1.0)
        self._has_baseline = True

        def measure() -> list[Output]:
            # At the prediction, which `star` = 2 gives: here it is the world's side that is noisy.
            return [
                direction_output(eqf.navigation, in_imu, in_world, variance / length**2, star=2)
            ]

        outputs = late_outputs(eqf, self._imu.between(self.t, t), measure)
        eqf.update(outputs, self._judge.weighting())

    def estimate(self) -> Estimate:
        state, physical = self._eqf.navigation.state, self._eqf.physical_covariance()
        covariance = _UNKNOWN * np.eye(15)
        covariance[_ROWS] = physical[:6, :6]
        figures, self.compass.figures = self._gravity.figures | self.compass.figures, {}
        calibration = self.compass.calibration(np.sqrt(np.abs(physical.diagonal())))
        gyro_bias, accel_bias = state.bias[:3], state.bias[3:]
        return Estimate(
            self.t,
            state.R,
            state.v,
            state.p,
            gyro_bias,
            accel_bias,
            covariance,
            calibration,
            figures,
        )
