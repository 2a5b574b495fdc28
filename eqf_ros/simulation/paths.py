"""Paths to simulate along. A path maps times (n,) in s to R_world_imu (n, 3, 3) and positions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.lie import so3
from eqf_ros.recordings.trajectory import Trajectory

Path = Callable[[Array], tuple[Array, Array]]
Triple = tuple[float, float, float]
_EASING = 2.0  # s in which a path gathers or loses its pace
_PROFILE = [np.polynomial.Polynomial([0, 0, 0, 10, -15, 6]).deriv(k) for k in range(3)]
_STEP = 0.05  # s, of the numerical derivatives
_KNOTS = 50.0  # Hz
_SMOOTHING = 0.04  # s; the jitter of motion capture would pass for violent acceleration


@dataclass(frozen=True)
class Lissajous:
    """A sine on each axis of the position and of roll, pitch and yaw."""

    reach: Triple = (2.0, 1.5, 0.5)  # m
    pace: Triple = (0.5, 0.7, 0.9)  # rad/s
    swing: Triple = (0.15, 0.15, 1.2)  # rad
    swing_pace: Triple = (1.1, 0.8, 0.35)  # rad/s
    heading: float = 0.5  # rad at the start
    cruise: float = 0.0  # m/s along x
    rest: float = 1.5  # s before it moves; below -2 it is at full pace from the start
    stop: tuple[float, float] | None = None  # s between which it stands still

    def __call__(self, t: Array) -> tuple[Array, Array]:
        s = _eased(t - self.rest)
        if self.stop:
            s = s - _eased(t - self.stop[0] + _EASING) + _eased(t - self.stop[1])
        position = self.reach * np.sin(np.outer(s, self.pace)) + np.outer(s, [self.cruise, 0, 0])
        angles = self.swing * np.sin(np.outer(s, self.swing_pace)) + [0, 0, self.heading]
        return Rotation.from_euler("xyz", angles).as_matrix(), position


@dataclass(frozen=True)
class OnRotors:
    """A path as a multirotor flies it: tilted so that its thrust alone meets gravity and drag."""

    path: Path  # gives the position and the heading
    drag: float = 0.2  # 1/s
    wind: Triple = (0.0, 0.0, 0.0)  # m/s
    gust: Triple = (0.0, 0.0, 0.0)  # m/s that are added to the wind
    gust_rise: tuple[float, float] = (0.0, 1.0)  # s between which they are

    def __call__(self, t: Array) -> tuple[Array, Array]:
        (_, before), (R, position), (_, after) = (self.path(t + d) for d in (-_STEP, 0, _STEP))
        start, end = self.gust_rise
        wind = self.wind + np.outer(
            _PROFILE[0](np.clip((t - start) / (end - start), 0, 1)), self.gust
        )
        airspeed = (after - before) / (2 * _STEP) - wind
        thrust = (after - 2 * position + before) / _STEP**2 + self.drag * airspeed + [0, 0, 9.81]
        axis = thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
        heading = so3.exp(np.outer(np.arctan2(R[:, 1, 0], R[:, 0, 0]), so3.E3))
        return so3.between(np.broadcast_to(so3.E3, axis.shape), axis) @ heading, position


def _eased(t: Array) -> Array:
    """Return a time that stands at zero until t = 0, and then smoothly begins to run."""
    u = np.clip(t / _EASING, 0, 1)
    return _EASING * u**4 * (2.5 - 3 * u + u**2) + np.maximum(t - _EASING, 0)


def least_jerk(start: Array, end: Array, seconds: float, t: Array) -> Array:
    """Return the place, velocity and acceleration (n, 3, k) at the times `t` from rest to rest."""
    u = np.clip(t / seconds, 0, 1)
    motion = np.stack([np.outer(p(u) / seconds**k, end - start) for k, p in enumerate(_PROFILE)], 1)
    motion[:, 0] += start
    return motion


ROOM = Lissajous()
FIELD = Lissajous((8.0, 6.0, 2.0), (0.5, 0.7, 0.4), (0.45, 0.45, 1.8), rest=3.0)
HOVER = Lissajous((0.04, 0.04, 0.02), (1.3, 1.7, 2.1), (0.02, 0.02, 0.03), (1.7, 1.3, 0.6))
BUILT_IN = {"room": ROOM, "field": FIELD, "hover": HOVER}


class Recorded:
    """A smooth curve through recorded poses, with its first pose at time zero and at the origin."""

    def __init__(self, poses: Trajectory) -> None:
        t = poses.t - poses.t[0]
        self.seconds = float(t[-1])
        if not 1 <= self.seconds <= 86400 or len(t) < self.seconds:
            raise EqfError(
                "a path must last from a second to a day, with a pose each second or more"
            )
        q = poses.quaternion_xyzw
        flips = np.concatenate([[1.0], np.where((q[1:] * q[:-1]).sum(1) < 0, -1.0, 1.0)])
        values = np.hstack([poses.position - poses.position[0], q * np.cumprod(flips)[:, None]])
        knots = np.linspace(0, self.seconds, round(self.seconds * _KNOTS) + 1)
        values = np.column_stack([np.interp(knots, t, column) for column in values.T])
        width = _KNOTS * max(_SMOOTHING, float(np.median(np.diff(t))))
        pad = int(4 * width) + 1  # mirrored through the ends, which keeps the speed there
        values = np.pad(values, ((pad, pad), (0, 0)), "reflect", reflect_type="odd")
        self._spline = make_interp_spline(knots, gaussian_filter1d(values, width, 0)[pad:-pad], 5)

    def __call__(self, t: Array) -> tuple[Array, Array]:
        values = self._spline(t)
        return Rotation.from_quat(values[:, 3:]).as_matrix(), values[:, :3]
