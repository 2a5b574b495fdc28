"""Rotor drag as an aid to any filter that has a velocity.

While a camera or GNSS gives the velocity, drag is far the worse sensor. It is then only learned
(see `model.py`), and the filter is left alone. When the velocity is no longer known, the unknowns
k, α, c and r become states of the filter, and each reading is fused.

That happens only once the vehicle has shown a rotor's drag, and while it shakes as it did then. So
a rig that is carried or driven, a plane, and a multirotor on the ground get no such update.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.drag.model import COEFFICIENT, FUSED, INTERVAL, WIND, DragModel, Reading
from eqf_ros.aids.feed import Context, Feed
from eqf_ros.aids.host import Host
from eqf_ros.aids.status import AIRSPEED, Innovation
from eqf_ros.arrays import Array, length
from eqf_ros.filters.blocks import VectorState
from eqf_ros.filters.eqf import Output
from eqf_ros.filters.inertial import ATTITUDE, VELOCITY, InertialState
from eqf_ros.filters.weighting import quantile
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock

_KNOWN_SPEED = 0.3  # m/s, the largest sigma of a velocity from which the model learns
_KNOWN_SHARE = 0.05  # of the speed, which is added to that
_OTHER_REGIME = 3.0  # factor on the vibration, as between idling motors and flight
_SCALE_SIGMA = 0.05  # relative, of k and c: the velocity that taught them had a scale error
_GUST_PERIOD = 20.0  # s after which a gust is taken to recur
_SURPRISE_MEMORY = 3.0  # s over which the innovations are summed
_SURPRISE_CHANCE = 0.003  # that noise alone gives such innovations
_RATE_SPAN = 0.03  # s over which a rate is averaged, against vibration
_VIBRATION_MEMORY = 2.0  # s
_FLIGHT_MEMORY = 10.0  # s
_MOVING = 0.3  # m/s
_FORCES = 1.0, 100.0  # m/s²; beyond these the vehicle falls or crashes
_CRUISE = 1.0  # m/s


class DragFeed(Feed):
    """Has no samples but the IMU's. It keeps the model from one run to the next."""

    def __init__(self, context: Context) -> None:
        self.model: DragModel | None = None
        # m/s²/√Hz: of the last seconds, and of the motion from which the model has learned.
        self.vibration = self.vibration_in_flight = 0.0
        context.is_cruising = self._is_cruising
        super().__init__(context)

    def clear(self) -> None:
        self.taken_t = -np.inf

    def take(self, t: float) -> float | None:
        if 0 <= t - self.taken_t < 0.9 * INTERVAL:
            return None
        self.taken_t = t
        self.vibration += (
            (self.context.noise.vibration - self.vibration) * INTERVAL / _VIBRATION_MEMORY
        )
        return t

    def is_flying(self) -> bool:
        """Tell whether a proven model holds now."""
        if not (self.model and self.model.is_proven):
            return False
        return self.vibration * _OTHER_REGIME >= self.vibration_in_flight

    def _is_cruising(self, t: float) -> bool:
        """Tell whether the airspeed is clearly more than the wind can explain."""
        if not (self.model and self.is_flying()):
            return False
        model, imu = self.model, self.context.imu
        drag = length(model.drag(imu.between(max(t - INTERVAL, imu.start), t).accel.mean(0)))
        sigma = math.sqrt(model.covariance[WIND, WIND].trace() + model.noise**2)
        return bool(drag - length(model.x[WIND]) - 3 * sigma > model.x[COEFFICIENT] * _CRUISE)


class DragAid(Aid):
    """Every half second it either learns or fuses."""

    name = "drag"
    offers = AIRSPEED
    feed_type = DragFeed

    def __init__(self, host: Host, feed: DragFeed) -> None:
        super().__init__(host, feed)
        self._states: list[tuple[float, InertialState]] = []  # of this interval, with their times
        self._block: VectorState | None = None  # x, once it has been needed
        self._is_fusing = False
        self._walk = 0.0  # m/s²/√s of c, while it is fused
        self._residual_sum = np.zeros(2)  # fading, of the whitened innovations
        self.turned()  # a new run has a heading of its own

    def admits(self, t: float) -> bool:
        return self.host.settings.drag.enabled

    def follow(self, imu: ImuBlock, before: InertialState) -> None:
        if self.started:
            self._states = self._states or [(float(imu.t[0]), before)]
            self._states.append((self.host.t, self.eqf.navigation.state))

    def turned(self) -> None:
        self._states = []
        self._is_fusing = False
        if self.feed.model:
            self.feed.model.forget_direction()

    def fuse(self, t: float) -> bool:
        states, self._states = self._states, []
        if not states or (seconds := states[-1][0] - states[0][0]) < INTERVAL / 2:
            return False
        reading = self._reading(states)
        if self.feed.model:
            self.feed.model.propagate(seconds)
        # While the heading is searched for, attitude and velocity are in different frames.
        if self.host.searching or not _FORCES[0] < length(reading.force) < _FORCES[1]:
            return False
        if self._is_velocity_known():
            self._is_fusing = False
            self._learn(reading)
            return False
        if not self.feed.is_flying():
            self._is_fusing = False
            return False
        if not self._is_fusing:
            self._take_model()
        self._update(reading, seconds)
        return True

    def figures(self) -> dict[str, tuple[float, str]]:
        model = self.feed.model
        if not (model and model.is_proven):
            return {}
        x = self._block.values if self._block and self._is_fusing else model.x
        k = float(x[COEFFICIENT])
        return {"drag_coefficient": (k, "1/s"), "wind_speed": (length(x[WIND]) / k, "m/s")}

    def _reading(self, states: list[tuple[float, InertialState]]) -> Reading:
        t = np.array([t for t, _ in states])
        R_imu_world = np.array([state.R.T for _, state in states])
        velocity = np.array([state.v @ state.R for _, state in states])
        steps = np.diff(t) / (t[-1] - t[0])
        trapezoid = (np.append(steps, 0.0) + np.append(0.0, steps)) / 2
        imu = self.host.imu.between(t[0], t[-1])
        rates = imu.gyro - states[-1][1].bias[:3]
        spin_up = (self._rate_at(t[-1]) - self._rate_at(t[0])) / (t[-1] - t[0])
        products = rates.T @ rates / len(rates)
        return Reading(
            imu.accel.mean(0),
            trapezoid @ velocity,
            np.tensordot(trapezoid, R_imu_world, 1),
            so3.hat(spin_up) + products - products.trace() * np.eye(3),
        )

    def _rate_at(self, t: float) -> Array:
        return self.host.imu.between(t - _RATE_SPAN, t).gyro.mean(0)

    def by_velocity(self) -> Array:
        """Return the derivative (3, dim) by ε of the velocity as the IMU sees it, in world axes."""
        navigation = self.eqf.navigation
        M_inverse = self.eqf.inverse_chart()[: navigation.dim, : navigation.dim]
        return M_inverse[VELOCITY] + so3.hat(navigation.state.v) @ M_inverse[ATTITUDE]

    def _is_velocity_known(self) -> bool:
        host, navigation = self.host, self.eqf.navigation
        if host.scale_is_unknown or not any("velocity" in a.offers and a.in_use for a in host.aids):
            return False
        J = self.by_velocity()
        variance = (J @ self.eqf.covariance[navigation.at, navigation.at] @ J.T).trace()
        return bool(variance < (_KNOWN_SPEED + _KNOWN_SHARE * length(navigation.state.v)) ** 2)

    def _learn(self, reading: Reading) -> None:
        """A model belongs to one level of vibration. What came before the motors is of no use."""
        feed = self.feed
        is_moving = length(reading.velocity) > _MOVING
        motors_started = feed.vibration > _OTHER_REGIME * feed.vibration_in_flight
        if motors_started and feed.model and not feed.model.is_proven:
            feed.model = None
        if not feed.model and is_moving:  # Before that it may stand, and on a slope.
            feed.model = DragModel(reading.force)
            feed.vibration_in_flight = feed.vibration
        if not feed.model or (feed.model.is_proven and not feed.is_flying()):
            return
        if is_moving:
            change = feed.vibration - feed.vibration_in_flight
            feed.vibration_in_flight += change * INTERVAL / _FLIGHT_MEMORY
        feed.model.learn(reading)

    def _take_model(self) -> None:
        """Let the filter's x be what has been learned, independent of all else."""
        model = self.feed.model
        self._block = block = self._block or self.eqf.add(
            VectorState(np.zeros(FUSED)), np.ones(FUSED)
        )
        block.values = model.x[:FUSED].copy()
        scaled = np.zeros(FUSED)
        scaled[COEFFICIENT] = _SCALE_SIGMA * model.x[COEFFICIENT]
        scaled[WIND] = _SCALE_SIGMA * model.x[WIND]
        self.eqf.release(block.columns)
        self.eqf.covariance[block.at, block.at] = model.covariance[:FUSED, :FUSED] + np.outer(
            scaled, scaled
        )
        self._walk = model.walk
        self._residual_sum = np.zeros(2)
        self._is_fusing = True

    def _update(self, reading: Reading, seconds: float) -> None:
        eqf, block, model = self.eqf, self._block, self.feed.model
        assert block is not None
        wind = block.columns[WIND]
        eqf.covariance[wind, wind] += self._walk**2 * seconds

        # The wind was learned in the filter's own frame, so an error of the heading turns it too.
        # Its term therefore has no derivative by the attitude.
        H = model.regressors(reading)[:, :FUSED]
        by_world_velocity = -block.values[COEFFICIENT] * model.across(reading.R_imu_world)
        output = Output(
            model.across(reading.force) - H @ block.values,
            np.hstack([by_world_velocity @ self.by_velocity(), H]),
            np.append(eqf.navigation.columns, block.columns),
            model.white_variance(reading) * np.eye(2),
        )
        self._allow_for_gust(output, seconds)

        # An uncertain velocity would seem to tell k, and would shrink it. So k stays as it is.
        k = block.columns[[COEFFICIENT]]
        nis = eqf.update([output], spared=(k, np.eye(len(eqf.covariance))[:, k]))
        if nis is not None:
            self.innovations[self.name] = Innovation(nis, length(output.residual), "m/s^2")
            self.used_t = self.host.t

    def _allow_for_gust(self, output: Output, seconds: float) -> None:
        """Widen the wind if the innovations are large, or keep one direction.

        The IMU knows how the velocity changes within seconds, so such a change is the wind's.
        """
        eqf, block = self.eqf, self._block
        assert block is not None
        sigma = math.sqrt(eqf.innovation_covariance(output).trace() / 2)
        fade = math.exp(-seconds / _SURPRISE_MEMORY)
        self._residual_sum = fade * self._residual_sum + output.residual / sigma
        summed = self._residual_sum @ self._residual_sum * (1 - fade**2)
        single = output.residual @ output.residual / sigma**2
        if max(summed, single) < quantile(2, _SURPRISE_CHANCE):
            return
        change = sigma * math.sqrt(max(summed, single))  # m/s²
        wind = block.columns[WIND]
        eqf.covariance[wind, wind] += change**2
        self._walk = max(self._walk, change / math.sqrt(_GUST_PERIOD))
        self._residual_sum = np.zeros(2)
