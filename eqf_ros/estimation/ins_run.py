"""One run of a filter with GNSS and a magnetometer, from its start until it is lost."""

from __future__ import annotations

import copy

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation import geodesy
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.gnss_aid import GnssAid
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.ins_noise import WaryNoise
from eqf_ros.estimation.magnetic_aid import MagneticAid
from eqf_ros.estimation.steadiness import Steadiness
from eqf_ros.estimation.visual_aid import VisualAid
from eqf_ros.filters import gauge
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import POSITION
from eqf_ros.filters.weighting import Judge
from eqf_ros.lie import se3
from eqf_ros.samples import LocalFix, MagBlock
from eqf_ros.settings.root import Settings

_ANCHOR_RANGE = 1000.0  # m
_IDENTITY = np.eye(15)


class InsRun:
    """A filter and its aids.

    The equivariant error of the position grows with the distance from the origin, and gravity is
    taken to point along -z. So the filter has a frame of its own, level at an anchor that is moved
    up every kilometre. Fixes and estimates are in the world, which is ENU at the datum.
    """

    def __init__(
        self, eqf: EqF, t: float, imu: ImuBuffer, settings: Settings, judge: Judge
    ) -> None:
        self.eqf, self.t, self._imu = eqf, t, imu
        self._noise = WaryNoise(settings.imu)
        self.gnss = GnssAid(eqf, settings.gnss, judge)
        self.compass = MagneticAid(eqf, settings.magnetometer, judge)
        self.camera: VisualAid | None = None
        self.steadiness = Steadiness(eqf)
        self.T_world_filter = np.eye(4)
        self.datum: Array | None = None  # None while the world is not tied to the Earth
        self.guided = False  # whether the motion is known by a camera, and not by GNSS

    @property
    def T_world_imu(self) -> Array:
        """The pose (4, 4)."""
        return self.T_world_filter @ self.eqf.navigation.state.T_world_imu

    @property
    def yaw_sigma(self) -> float:
        """The standard deviation of the heading, rad."""
        return float(np.sqrt(abs(self.eqf.covariance[gauge.YAW, gauge.YAW])))

    def copy(self) -> InsRun:
        """Return an independent run on the same IMU samples."""
        return copy.deepcopy(self, {id(self._imu): self._imu})

    def coast(self, t: float) -> Array:
        """Move on to `t` with the IMU alone. Return the gyro's reading (3,) there."""
        navigation, block = self.eqf.navigation, self._imu.between(self.t, max(t, self.t))
        if self.guided and self.camera is not None:
            densities = self._noise.measure(block, self.camera.msceqf.noise.gyro)
        else:
            densities = self._noise.measure_warily(block)
        navigation.densities = self.gnss.dispute.strained(densities, self.t)
        velocity = navigation.state.v
        self.eqf.propagate(block)
        self.t = float(block.t[-1])
        if not self.guided:
            self.steadiness.watch(block, navigation.state.v - velocity)
        return block.gyro[-1]

    def fuse_fix(self, fix: LocalFix) -> None:
        """Take a fix in the world, from no later than `t`."""
        if np.abs(self.eqf.navigation.state.p).max() > _ANCHOR_RANGE:
            self.anchor(self.T_world_imu[:3, 3])
        self.gnss.lever_arm(fix.antenna)
        blind_to = None
        if self.guided:
            self.steadiness.forget()
        else:
            blind_to = self.steadiness.protect(self.t, self.gnss.antenna_position())
        self.gnss.fuse(self.in_filter(fix), self.t, self._imu, blind_to)

    def fuse_field(self, block: MagBlock) -> None:
        """Take magnetometer samples from shortly before `t`."""
        self.compass.fuse(block, self.t, self._imu, velocity_known=not self.guided)

    def in_filter(self, fix: LocalFix) -> LocalFix:
        """Return a fix in the filter's frame. What it did not measure stays unmeasured."""
        R, state = self.T_world_filter[:3, :3], self.eqf.navigation.state
        vectors = np.array([fix.position - self.T_world_filter[:3, 3], fix.velocity])
        if (missing := np.isnan(vectors)).any():
            vectors[missing] = (np.array([state.p, state.v]) @ R.T)[missing]
        vectors = vectors @ R
        vectors[missing] = np.nan
        covariance, sigma = R.T @ fix.covariance @ R, fix.velocity_sigma
        return LocalFix(fix.t, fix.antenna, vectors[0], covariance, vectors[1], sigma, fix.datum)

    def place(self, T_world_filter: Array, datum: Array) -> None:
        """Say where on Earth the filter's frame is."""
        self.T_world_filter, self.datum = T_world_filter, datum
        self.locate(T_world_filter[:3, 3], datum)

    def locate(self, position: Array, datum: Array) -> None:
        """Tell the compass of the vehicle's position (3,) in the world, and so of true north."""
        place = geodesy.to_geodetic(position, datum)
        R_filter_local = self.T_world_filter[:3, :3].T @ geodesy.R_datum_local(place, datum)
        if declination := self.compass.locate(place, self.t, R_filter_local):
            p = self.eqf.navigation.state.p
            gauge.move(self.eqf, gauge.turn_and_shift(declination, p, p), world_too=True)
        self.steadiness.forget()

    def anchor(self, position: Array) -> None:
        """Move the filter's frame to a position (3,) in the world. The estimate stays the same."""
        assert self.datum is not None
        T_world_new = geodesy.level_frame(position, self.datum)
        T_new_old = se3.inverse(T_world_new) @ self.T_world_filter
        gauge.move(self.eqf, T_new_old, world_too=True)
        self.compass.change_frame(T_new_old[:3, :3])
        self.place(T_world_new, self.datum)

    def estimate(self, T_map_odom: Array) -> Estimate:
        """Return the state at `t`, in the world, with the figures gathered since the last one."""
        state, covariance = self.eqf.navigation.state, self.eqf.physical_covariance()
        sigma = np.sqrt(np.abs(covariance.diagonal()))
        calibration = self.gnss.calibration(sigma) | self.compass.calibration(sigma)
        figures = self.gnss.figures | self.compass.figures
        self.gnss.figures, self.compass.figures = {}, {}
        if self.camera is not None:
            calibration |= self.camera.calibration(covariance)
            figures |= self.camera.figures()
        if (shift := self.gnss.dispute.shift) is not None:  # either side may be the right one
            covariance[POSITION, POSITION] += np.outer(shift, shift)
        R, M = self.T_world_filter[:3, :3], _IDENTITY.copy()
        M[:3, :3] = M[3:6, 3:6] = M[6:9, 6:9] = R
        return Estimate(
            self.t,
            R @ state.R,
            R @ state.v,
            R @ state.p + self.T_world_filter[:3, 3],
            state.bias[:3],
            state.bias[3:],
            M @ covariance[:15, :15] @ M.T,
            calibration,
            figures,
            T_map_odom,
            self.datum,
        )
