"""The one owner of `odom`. It outlives runs, and carries the pose on between corrections."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.host import Host
from eqf_ros.aids.status import AIRSPEED, Axes
from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.estimation.blend import Blend
from eqf_ros.estimation.dead_reckoning import DeadReckoning
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.odometry import BaseFrame, Odometry
from eqf_ros.filters import gauge
from eqf_ros.filters.inertial import POSITION, InertialState, coasted
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_noise import ImuNoise
from eqf_ros.lie import se3
from eqf_ros.settings.root import Settings
from eqf_ros.warning_counter import WarningCounter

_COVARIANCE_LIFE = 0.05  # s; it hardly changes in that time, and is most of the work
_RECENTLY_AIDED = 0.3  # s
_LARGEST_STEP = 0.015  # m; where there is a `map`, any larger correction is kept out of `odom`
_MAP = np.eye(4)


@dataclass
class _Stream:
    """The odometry of one frame."""

    blend: Blend
    source: Estimate | None = None  # from which it was last predicted
    covariance: Array = field(default_factory=lambda: np.zeros((12, 12)))
    covariance_t: float = -np.inf
    sum: float = 0.0  # of the covariance, to tell whether it is finite

    def jump(self) -> None:
        self.source = None
        self.blend.jump()


class OutputStage:
    """Keeps the last estimate and `T_map_odom`, and predicts from them with the newest samples."""

    def __init__(
        self,
        settings: Settings,
        imu: ImuBuffer,
        last: Estimate | None = None,
        noise: ImuNoise | None = None,
    ) -> None:
        self._gravity = settings.imu.gravity
        self._limits = settings.output
        self._has_position = settings.filter != "attitude"
        noise = noise or ImuNoise(settings, imu, WarningCounter([]))
        self.dead_reckoning = DeadReckoning(imu, noise, self._gravity, last, self._has_position)
        self.T_map_odom = np.eye(4)
        self._imu = imu
        self._base = BaseFrame(settings)
        self._live = False
        self._noise = noise
        self._streams = [_Stream(Blend(settings.output)) for _ in ("odom", "map")]
        self._aided_t = np.inf
        self._aided_variance = 0.0
        self._variance = 0.0
        self._T_map_odom_first: Array | None = None  # when the place and the heading became known
        self.silence = ""  # why there is no odometry, if it is for lack of aid

    def begin(self, T_map_imu: Array, old: Estimate) -> None:
        """Let a pose (4, 4) of a new run be that of the `old` estimate in `odom`."""
        T_odom_imu = se3.inverse(old.T_map_odom) @ old.state.T_world_imu
        self.T_map_odom = gauge.joining(T_map_imu, T_odom_imu)

    def home(self, T_map_imu: Array) -> Array:
        """Return the T_map_odom at which this pose (4, 4) has the base at the origin."""
        return gauge.joining(T_map_imu @ self._base.T_imu_base, np.eye(4))

    def correct(self, before: Array, host: Host, offers: Axes) -> None:
        """Learn that an aid has moved the pose (4, 4). A global one moves `map` instead."""
        is_global = "heading" in offers or "position" in offers
        if is_global or host.datum is not None:
            after = host.T_world_imu
            step = after[:3, 3] - before[:3, 3]
            if is_global or step @ step > _LARGEST_STEP**2:
                self.T_map_odom = gauge.joining(after, before) @ self.T_map_odom

    def give(self, estimate: Estimate) -> None:
        """Go on from this estimate."""
        self.dead_reckoning.give(estimate)
        self._live = True
        P = estimate.covariance
        if velocity_aids := [aid for aid in estimate.aids if "velocity" in aid.offers]:
            self._aided_t = max(aid.used_t for aid in velocity_aids)
        if estimate.t - self._aided_t < _RECENTLY_AIDED:
            self._aided_variance = float(P[POSITION, POSITION].trace())
        placed = estimate.datum is not None and P[gauge.YAW, gauge.YAW] < gauge.KNOWN_YAW**2
        if placed and self._T_map_odom_first is None:
            self._T_map_odom_first = estimate.T_map_odom

    def set_pose(self, T_odom_base: Array) -> None:
        """Move `odom` so that the base now has that position and heading (4, 4) in it."""
        if (estimate := self.dead_reckoning.propagated) is None:
            raise EqfError("there is no pose yet that could be set")
        state = (
            self._advanced(estimate, self._imu.end)
            if self.dead_reckoning.is_continuous
            else estimate.state
        )
        T = gauge.joining(state.T_world_imu @ self._base.T_imu_base, T_odom_base)
        if self._T_map_odom_first is not None:
            self._T_map_odom_first = self._T_map_odom_first @ se3.inverse(self.T_map_odom) @ T
        self.T_map_odom = T
        self.dead_reckoning.transform(lambda old: replace(old, T_map_odom=T))
        self._streams[False].jump()

    def move_map(self, T_new_old: Array, datum: Array) -> None:
        """Learn that ENU is now at another datum. `odom` stays where it is."""
        assert self.dead_reckoning.propagated is not None
        pose = self.dead_reckoning.propagated.state.T_world_imu
        level = gauge.joining(T_new_old @ pose, pose)
        self.T_map_odom = level @ self.T_map_odom
        first = self._T_map_odom_first
        self._T_map_odom_first = None if first is None else level @ first
        moved = {"datum": datum, "T_map_odom": self.T_map_odom}
        self.dead_reckoning.transform(lambda old: replace(old.moved(T_new_old), **moved))  # type: ignore[arg-type]
        self.dead_reckoning.fallback = self._streams[False].source = None
        self._streams[True].jump()

    def stop(self) -> None:
        """Predict nothing until the next estimate, for the IMU or the last one may be wrong."""
        self._live = False

    def cut(self) -> None:
        """Learn that the IMU's next sample will not follow its last."""
        self.dead_reckoning.cut()
        self.stop()
        for stream in self._streams:
            stream.jump()

    def predict(self, in_map: bool = False) -> Odometry | None:
        """Return the odometry at the newest sample, in `odom` or in `map`, if it can be trusted."""
        estimate = self.dead_reckoning.propagated
        t = self._imu.end
        stream = self._streams[in_map]
        if estimate is None or not self._live:
            return None
        if in_map and self._has_position and estimate.datum is None:
            return None
        T = _MAP if in_map else estimate.T_map_odom
        state = self._advanced(estimate, t)
        if estimate is not stream.source or t - stream.covariance_t >= _COVARIANCE_LIFE:
            P = self.dead_reckoning.at(t).covariance
            self._variance = float(P[POSITION, POSITION].trace())
            stream.covariance = self._mapped(state, P, T, in_map)
            stream.covariance_t = t
            stream.sum = float(stream.covariance.sum())
        old = stream.source
        gyro = self._imu.newest(1)[0, :3]
        odometry = self._base.odometry(t, state, gyro, T, stream.covariance)
        if old is not None and old is not estimate and t - old.t < self._imu.seconds:
            T_old = _MAP if in_map else old.T_map_odom
            uncorrected = self._advanced(old, t)
            before = self._base.odometry(t, uncorrected, gyro, T_old, stream.covariance)
            stream.blend.hold(before, odometry)
        stream.source = estimate
        self.silence = self._unaided(t)
        total = stream.sum + sum(odometry.twist.tolist()) + sum(odometry.position.tolist())
        return stream.blend.apply(odometry) if math.isfinite(total) and not self.silence else None

    def corrected(self, estimate: Estimate, in_map: bool) -> Odometry:
        """Return an estimate for the base frame at its own time, in `map` or in `odom`."""
        state = estimate.state
        T = _MAP if in_map else estimate.T_map_odom
        gyro = self._imu.between(estimate.t, estimate.t).gyro[-1]
        covariance = self._mapped(state, estimate.covariance, T, in_map)
        return self._base.odometry(estimate.t, state, gyro, T, covariance)

    def _advanced(self, estimate: Estimate, t: float) -> InertialState:
        first = estimate.state
        imu = self._imu.between(estimate.t, t)
        state = coasted(first, imu, self._gravity)
        return state if self._has_position else replace(first, R=state.R)

    def _unaided(self, t: float) -> str:
        limits, last = self._limits, self.dead_reckoning.last
        assert last is not None
        # Rotor drag bounds the velocity but not the position, so the sigma's limit still holds.
        has_airspeed = any(aid.constrains == AIRSPEED for aid in last.aids)
        if t - (last.t if has_airspeed else min(self._aided_t, last.t)) > limits.longest_unaided:
            return f"nothing has aided the estimate for {limits.longest_unaided:g} s"
        grown = self._variance - self._aided_variance > limits.largest_unaided_sigma**2
        if self._has_position and grown and t - self._aided_t > Aid.life:
            return f"the position's sigma has grown by {limits.largest_unaided_sigma:g} m"
        return ""

    def _mapped(self, state: InertialState, P: Array, T_map_world: Array, in_map: bool) -> Array:
        gyro_variance = float(np.square(self._noise.densities[:3]).mean()) / self._imu.interval
        covariance = self._base.covariance(state, P, T_map_world, gyro_variance)
        if not in_map and (first := self._T_map_odom_first) is not None:
            # `odom` is off by all the corrections that were kept out of it.
            withheld = np.zeros(6)
            withheld[:3] = se3.apply_inverse(T_map_world, state.p) - se3.apply_inverse(
                first, state.p
            )
            withheld[5] = gauge.yaw_of(first[:3, :3] @ T_map_world[:3, :3].T)
            covariance[:6, :6] += np.diag(withheld**2)
        return covariance
