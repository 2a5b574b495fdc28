"""The magnetometer as an aid to any filter."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.estimation.estimate import Calibrated
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.magnetic_model import earth_field, year_of
from eqf_ros.filters import gauge
from eqf_ros.filters.directions import Direction, SensorRotation, direction_output
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import increments
from eqf_ros.filters.weighting import Judge
from eqf_ros.lie import so3
from eqf_ros.samples import MagBlock
from eqf_ros.settings.navigation import MagnetometerSettings

DISTURBED = (
    "The compass was disturbed or disagreed with the other sensors at {n} of its updates, "
    "and was given little or no weight there. Calibrate it, or move it away from currents and iron."
)
NO_MODEL = (
    "pygeomag is not installed, so headings from the compass are about magnetic north. "
    "Install it, or set magnetometer.field."
)

_SHORTEST = 0.35  # s of samples that are averaged into one update
_OLDEST = 1.0  # s
_TOLERATED = 0.03  # change of the field, relative to its size, that calibration errors explain
_REFUSED = 0.15
_DISTURBANCE_TIME = 8.0  # s for which the error of a disturbed field is taken to last
_CALMING = 1.5  # s in which a disturbance is forgotten
_HABIT = 60.0  # s in which a changed field becomes the normal one
_LOYALTY = 5.0
_PATIENCE = 5.0  # s for which a steady field may disagree
_TILT_TIME = 10.0  # s; the compass may pull at the tilt no faster than this
_LOOSENING = 0.7  # 1/√s: the walk that a disturbance allows the rotation, as a share of it
_LOOSEST = 0.5  # rad
_UNKNOWN_DIP = 0.2  # rad


class MagneticQueue:
    """Holds the samples until the filter has passed their time."""

    def __init__(self) -> None:
        self._blocks: deque[MagBlock] = deque(maxlen=1000)
        self._taken = -np.inf

    def append(self, block: MagBlock) -> None:
        """Add samples."""
        self._blocks.append(block)

    def take(self, t: float) -> MagBlock | None:
        """Return the recent samples up to `t`, if an update is due."""
        if not self._blocks or t - self._taken < _SHORTEST:
            return None
        times = np.concatenate([block.t for block in self._blocks])
        field = np.concatenate([block.field for block in self._blocks])
        self._blocks.clear()
        if (later := times > t).any():
            self._blocks.append(MagBlock(times[later][-1000:], field[later][-1000:]))
        size = np.abs(field).sum(1)
        usable = ~later & (times > t - _OLDEST) & (size > 1e-100) & (size < 1e100)
        block = MagBlock(times[usable], field[usable])
        if not len(block.t):
            return None
        self._taken = t
        return block


def configured_field(settings: MagnetometerSettings) -> Array | None:
    """Return the field that the settings give, if any."""
    if settings.field and not any(settings.field[:2]):
        raise EqfError("magnetometer.field has no horizontal part, so it gives no heading")
    return np.array(settings.field) if settings.field else None


class MagneticAid:
    """Adds the magnetometer's rotation and the field's direction to `eqf`, and feeds it samples.

    The first samples set the heading. Only the direction is fused, so the unit does not matter.
    The field's size and dip, which a turn about the vertical leaves alone, show disturbances.
    """

    def __init__(
        self,
        eqf: EqF,
        settings: MagnetometerSettings,
        judge: Judge,
        block: type[SensorRotation] = SensorRotation,
    ) -> None:
        self._eqf, self._settings, self._judge, self._block = eqf, settings, judge, block
        self._R_imu_mag = so3.exp(np.array(settings.rotation))
        self._rotation: SensorRotation | None = None
        self._estimated: Direction | None = None
        self._field = configured_field(settings)  # in the filter's world; None while unknown
        self._usual = np.zeros(2)  # the field's size and dip
        self._first = self._last = self._agreed = -np.inf
        self._disturbance = self._trouble = self._steady = 0.0
        self.trusted = True  # False: the heading must come from elsewhere first
        self.lacks_model = False
        self.figures: dict[str, float] = {}

    @property
    def started(self) -> bool:
        """Whether the filter's heading has been tied to the field."""
        return self._first > -np.inf

    @property
    def troubled(self) -> bool:
        """Whether the field has been disturbed, or has disagreed, for more than a moment."""
        return self._trouble > 1.0

    def locate(self, geodetic: Array, t: float, R_filter_local: Array) -> float:
        """Take the field at a place, whose east, north and up are `R_filter_local`.

        If the heading was about magnetic north so far, return the turn that makes it true.
        """
        field = configured_field(self._settings)
        if field is None:
            field = earth_field(geodetic, self._settings.year or year_of(t))
        self.lacks_model = field is None
        if field is None:
            return 0.0
        field, old = R_filter_local @ field, self._field
        self._field = field
        if self._estimated is None:
            return 0.0
        if old is None:
            return _bearing(field) - _bearing(self._estimated.direction)
        self._estimated.frame = so3.between(_unit(old), _unit(field)) @ self._estimated.frame
        return 0.0

    def change_frame(self, R_new_old: Array) -> None:
        """Follow a change of the filter's world frame."""
        if self._field is not None:
            self._field = R_new_old @ self._field

    def fuse(self, block: MagBlock, t: float, imu: ImuBuffer, velocity_known: bool = False) -> None:
        """Take samples from shortly before `t`, where the filter stands.

        `velocity_known` says that the velocity stays as it is if the heading has to be set.
        """
        navigation, sizes = self._eqf.navigation, np.sqrt((block.field**2).sum(1))
        S = self._R_imu_mag if self._rotation is None else self._rotation.R_imu_sensor
        back = imu.between(t, float(block.t.min()))
        nearest = np.searchsorted(-0.5 * (back.t[1:] + back.t[:-1]), -block.t)
        R_now_then = increments(back, navigation.state.bias)[nearest, :3, :3]
        directions = block.field / sizes[:, None]  # so that one wild sample has one vote
        in_imu = (R_now_then @ (directions @ S.T)[:, :, None]).sum(0)[:, 0]
        if not in_imu.any():
            return
        in_imu = _unit(in_imu)
        seen = navigation.state.R @ in_imu
        shape = np.array([np.sort(sizes)[len(sizes) // 2], math.asin(max(-1.0, min(seen[2], 1.0)))])

        if not self.started:
            if not self.trusted and self._eqf.covariance[gauge.YAW, gauge.YAW] > 0.2**2:
                return
            self._start(seen, t, velocity_known)
            self._usual = shape
        span, self._last = min(t - self._last, _OLDEST), t
        self._watch(shape, t, span)
        if self._disturbance > 0.5 * _REFUSED or t - self._agreed > 1.0:
            self._trouble = min(self._trouble + span, 2.0)
        else:
            self._trouble = max(self._trouble - span, 0.0)
        excess, P = max(self._disturbance - _TOLERATED, 0.0), self._eqf.covariance
        if self._rotation is not None and excess:
            # What disturbs the size and the dip has turned the field too. Let the rotation take
            # that up, or the gyro's bias will.
            at = self._rotation.at
            if P[at, at].trace() < 3 * _LOOSEST**2:
                P[at, at] += (_LOOSENING * min(excess, _REFUSED)) ** 2 * span * np.eye(3)
        if self._disturbance > _REFUSED:
            self._agreed = t
            return

        variance = self._settings.noise_density**2 + excess**2 * _DISTURBANCE_TIME
        variance = (variance + _TILT_TIME * 0.5 * (P[0, 0] + P[1, 1])) / span
        if t - self._agreed > _PATIENCE:
            self._give_way(seen, velocity_known)
            self._agreed = t
        y = in_imu if self._rotation is None else S.T @ in_imu
        output = direction_output(navigation, y, self._reference(), variance, self._rotation, 0.0)
        weighting = self._judge.weighting()
        self._eqf.update([output], weighting)
        self.figures = {
            "magnetometer_nis": 1.5 * weighting.nis[0],  # three rows, two degrees of freedom
            "magnetometer_innovation": float(np.linalg.norm(output.residual)),
        }
        if not weighting.surprised[0]:
            self._agreed = t

    def calibration(self, sigma: Array) -> dict[str, Calibrated]:
        """Return what is estimated, given the standard deviations of the core's physical error."""
        values = {}
        if self._rotation is not None:
            rotation = self._rotation
            values["magnetometer_rotation"] = Calibrated(rotation.vector, sigma[rotation.at], "rad")
        if self._estimated is not None:
            east, north, up = self._estimated.direction
            level = math.hypot(east, north)
            angles = np.array([math.atan2(-up, level), math.atan2(east, north)])
            spread = sigma[self._estimated.at][:2] / [1.0, max(level, 1e-3)]
            values["dip_declination"] = Calibrated(angles, spread, "rad")
        return values

    def _reference(self) -> Array | Direction:
        if self._estimated is not None:
            return self._estimated
        assert self._field is not None
        return _unit(self._field)

    def _direction(self) -> Array:
        reference = self._reference()
        return reference.direction if isinstance(reference, Direction) else reference

    def _start(self, seen: Array, t: float, velocity_known: bool) -> None:
        eqf, settings = self._eqf, self._settings
        self._first = self._agreed = t
        sigma = np.full(3, settings.field_sigma)
        if self._field is None:
            field, sigma[0] = np.array([0.0, math.hypot(*seen[:2]), seen[2]]), _UNKNOWN_DIP
        else:
            field = _unit(self._field)
        if sigma.any():
            self._estimated = eqf.add(Direction(field), sigma)
        if self.trusted:
            self._set_heading(seen, velocity_known)
        if settings.rotation_sigma:
            # A wrong dip proves that the rotation is off by at least that much.
            proven = abs(math.acos(min(abs(seen[2]), 1.0)) - math.acos(min(abs(field[2]), 1.0)))
            spread = max(settings.rotation_sigma, proven) if self.trusted else 1.0
            self._rotation = eqf.add(self._block(self._R_imu_mag), np.full(3, spread))

    def _set_heading(self, seen: Array, velocity_known: bool) -> None:
        eqf, state = self._eqf, self._eqf.navigation.state
        yaw = _bearing(self._direction()) - _bearing(seen)
        velocity = state.v if velocity_known else None
        gauge.move(eqf, gauge.turn_and_shift(yaw, state.p, state.p), velocity)
        gauge.set_yaw_variance(eqf, gauge.gauge(eqf, state.p, velocity)[:, :1], 1.0)

    def _watch(self, shape: Array, t: float, span: float) -> None:
        """Compare the field's size and dip with what they usually are."""
        P, at = self._eqf.covariance, 0 if self._rotation is None else self._rotation.at.start
        leeway = 2 * math.sqrt(abs(P[at, at] + P[at + 1, at + 1]))  # of the sensor's tilt
        size, dip = np.abs(shape - self._usual)
        change = math.hypot(size / self._usual[0], max(dip - leeway, 0.0))
        self._disturbance = max(min(change, 1.0), self._disturbance * math.exp(-span / _CALMING))
        habit = min(t - self._first + span, _HABIT)
        if self._disturbance > 2 * _TOLERATED:  # the longer a field was steady, the longer it holds
            habit = max(habit, min(_LOYALTY * self._steady, _LOYALTY * _HABIT))
        else:
            self._steady += span
        shape[0] = min(shape[0], 10 * self._usual[0])
        self._usual += (shape - self._usual) * span / habit

    def _give_way(self, seen: Array, velocity_known: bool) -> None:
        """End a lasting disagreement with a steady field, by doubting what is least supported."""
        eqf, rotation = self._eqf, self._rotation
        if rotation is None or eqf.covariance[gauge.YAW, gauge.YAW] > 0.1**2:
            self._set_heading(seen, velocity_known)
        else:
            eqf.covariance[rotation.at, rotation.at] += 0.3**2 * np.eye(3)


def _unit(vector: Array) -> Array:
    return vector / math.sqrt(vector @ vector)


def _bearing(vector: Array) -> float:
    return math.atan2(vector[1], vector[0])
