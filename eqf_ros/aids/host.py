"""A filter as its aids see it: where it stands in time and on the Earth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from eqf_ros.aids.feed import Context
from eqf_ros.aids.status import Axes
from eqf_ros.arrays import Array
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.gnss import LeverArm
from eqf_ros.filters.heading import HeadingCircle
from eqf_ros.filters.inertial import InertialState
from eqf_ros.intake import geodesy
from eqf_ros.lie import se3
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.root import Settings

RELATIVE_AID_TIMEOUT = 4.0  # s for which a camera may fail before the other aids go on without it
_ANCHOR_RANGE = 1000.0  # m


class Attached(Protocol):
    """What a host needs of each aid. `Aid` explains these."""

    offers: Axes
    used_t: float

    @property
    def in_use(self) -> bool: ...

    def imu_noise(self) -> Array | None: ...

    def follow(self, imu: ImuBlock, before: InertialState) -> None: ...

    def locate(self, geodetic: Array, R_filter_local: Array, R_new_old: Array) -> None: ...

    def turned(self) -> None: ...


class Host:
    """A filter and its aids.

    The equivariant error of the position grows with the distance from the origin, and gravity is
    taken to point along -z. So the filter has a frame of its own, level at an anchor that is moved
    to the vehicle every kilometre.
    Estimates are in the world, which is ENU if there is a `datum`.
    """

    def __init__(self, eqf: EqF, t: float, context: Context, settings: Settings) -> None:
        """`settings` holds the calibration that goes with the first state."""
        self.eqf = eqf
        self.t = t
        self.context = context
        self.settings = settings
        self.imu = context.imu
        self.aids: Sequence[Attached] = ()
        self.gyro = self.imu.between(t, t).gyro[-1]  # its reading at `t`
        self.T_world_filter = np.eye(4)
        self.datum: Array | None = None
        # A relative aid, such as a camera, measures the motion in the filter's own frame.
        self.has_relative_aid = False
        self.relative_aid_t = -np.inf  # when one last did
        self.scale_is_unknown = False  # whether that motion is known only up to a large factor
        self.located_arm: LeverArm | None = None  # of the antenna whose fixes are fused
        self.manoeuvre_t = -np.inf  # when the motion last made the heading observable
        # The states (cos ψ, sin ψ) of a search for the heading ψ, once one has begun.
        self.circle: HeadingCircle | None = None
        self.heading_checked = False  # whether the motion has given the heading, without a compass

    @property
    def searching(self) -> bool:
        """Whether the heading's uncertainty is in the `circle`, and not in the covariance."""
        return self.circle is not None and self.circle.is_open

    @property
    def T_world_imu(self) -> Array:
        """The pose (4, 4)."""
        return self.T_world_filter @ self.eqf.navigation.state.T_world_imu

    @property
    def yaw_sigma(self) -> float:
        """The standard deviation of the heading, rad."""
        return math.sqrt(abs(self.eqf.covariance[gauge.YAW, gauge.YAW]))

    @property
    def pivot(self) -> Array:
        """The point (3,) that a turn of the heading must leave where it is, m."""
        state, arm = self.eqf.navigation.state, self.located_arm
        return state.p if arm is None else state.p + state.R @ arm.position

    def coast(self, t: float) -> None:
        """Move on to `t` with the IMU alone."""
        navigation = self.eqf.navigation
        block = self.imu.between(self.t, max(t, self.t))
        noise = self.context.noise
        densities = noise.densities if self.has_relative_aid else noise.without_camera(block)
        clipping = self.context.imu_check.clipping_noise(block)
        for more in (clipping, *(aid.imu_noise() for aid in self.aids)):
            if more is not None:
                densities = np.hypot(densities, more)
        navigation.densities = densities
        before = navigation.state
        self.eqf.propagate(block)
        self.t = float(block.t[-1])
        self.gyro = block.gyro[-1]
        for aid in self.aids:
            aid.follow(block, before)

    def ever_constrained(self, axis: str) -> bool:
        """Tell whether an aid that offers this has been used."""
        return any(axis in aid.offers and aid.used_t > -np.inf for aid in self.aids)

    def turn(self, yaw: float, pivot: Array, keep_velocity: bool, world_too: bool = False) -> None:
        """Turn the estimate about the vertical through `pivot` (3,), as `gauge.move` does."""
        velocity = self.eqf.navigation.state.v if keep_velocity else None
        gauge.move(self.eqf, gauge.turn_and_shift(yaw, pivot, pivot), velocity, world_too)
        for aid in self.aids:
            aid.turned()

    def set_heading(self, yaw: float, sigma: float = 1.0) -> None:
        """Turn by `yaw`, and leave it to the next update how well the heading is known."""
        state = self.eqf.navigation.state
        # Without a relative aid, the velocity was measured in the world, and must not turn.
        self.turn(yaw, state.p, keep_velocity=not self.has_relative_aid)
        turn = gauge.gauge(self.eqf, state.p, None if self.has_relative_aid else state.v)[:, :1]
        gauge.set_yaw_variance(self.eqf, turn, sigma**2)

    def place(self, position: Array, datum: Array, R_new_old: Array | None = None) -> None:
        """Say at which position (3,) in ENU the filter's frame lies."""
        self.T_world_filter = geodesy.level_frame(position, datum)
        self.datum = datum
        self.locate(position, datum, R_new_old)

    def locate(self, position: Array, datum: Array, R_new_old: Array | None = None) -> None:
        """Tell the aids of the vehicle's position (3,) in ENU."""
        geodetic = geodesy.to_geodetic(position, datum)
        R_filter_local = self.T_world_filter[:3, :3].T @ geodesy.R_datum_local(geodetic, datum)
        for aid in self.aids:
            aid.locate(geodetic, R_filter_local, np.eye(3) if R_new_old is None else R_new_old)

    def change_datum(self, datum: Array) -> None:
        """Let the world be ENU at another datum. The filter's own frame stays where it is."""
        if self.datum is not None:
            self.T_world_filter = geodesy.between(datum, self.datum) @ self.T_world_filter
            self.datum = datum
            self.locate(self.T_world_imu[:3, 3], datum)  # what the aids kept of the world is void
        for aid in self.aids:
            aid.turned()

    def anchor(self) -> None:
        """Move the filter's frame to the vehicle, if it is far. The estimate stays the same."""
        far = np.abs(self.eqf.navigation.state.p).max() > _ANCHOR_RANGE
        if self.datum is not None and far and not self.searching:
            position = self.T_world_imu[:3, 3]
            T_new_old = se3.inverse(geodesy.level_frame(position, self.datum)) @ self.T_world_filter
            gauge.move(self.eqf, T_new_old, world_too=True)
            self.place(position, self.datum, T_new_old[:3, :3])
