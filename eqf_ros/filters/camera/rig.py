"""A camera's calibration blocks, seen as one sensor that turns pixels into weighed rays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.blocks import CameraPose, Intrinsics, TimeOffset
from eqf_ros.filters.eqf import EqF
from eqf_ros.lie import so3
from eqf_ros.settings.rig_check import require_camera
from eqf_ros.settings.root import Settings
from eqf_ros.vision.camera import Camera


@dataclass(frozen=True)
class Rays:
    """Measured directions in the optical frame, with their weights.

    `weight` times a small change of direction is that change in the image, in standard deviations
    of the pixel noise. It gives zero along the ray, so the residual of a predicted direction y is
    simply -weight y, for any lens.
    """

    bearing: Array  # (..., 3) unit vectors
    weight: Array  # (..., 2, 3)
    lens: Array  # (..., 2, 4 or 0) the residual's derivative by ε of the intrinsics


class CameraRig:
    """Adds the camera's pose, time offset and, if they are uncertain, intrinsics to a filter."""

    def __init__(self, eqf: EqF, settings: Settings) -> None:
        self._eqf, tuning = eqf, settings.msceqf
        self.intrinsics = Intrinsics(Camera.from_settings(settings.camera))
        sigma = np.repeat([tuning.camera_rotation_sigma, tuning.camera_position_sigma], 3)
        self.pose = eqf.add(CameraPose(camera_pose(settings)), sigma)
        sigma = np.array([tuning.time_offset_sigma])
        self.offset = eqf.add(TimeOffset(settings.camera.time_offset), sigma)
        if not tuning.time_offset_sigma:
            self.offset.drift = 0.0
        self.learns_intrinsics = tuning.intrinsics_sigma > 0
        if self.learns_intrinsics:
            eqf.add(self.intrinsics, np.full(4, tuning.intrinsics_sigma))

    @property
    def camera(self) -> Camera:
        """The camera with the intrinsics as now estimated."""
        return self.intrinsics.camera

    @property
    def lens_columns(self) -> Array:
        """The columns of the error to which `Rays.lens` refers."""
        return self.intrinsics.columns if self.learns_intrinsics else np.empty(0, int)

    def rays(self, uv: Array, noise: float) -> Rays:
        """Return the rays of pixels (..., 2) whose standard deviation is `noise` px."""
        bearing = self.camera.bearings(uv)
        lens = np.empty((*uv.shape, 0))
        if self.learns_intrinsics:
            lens = self.intrinsics.pixel_jacobian(uv) / noise
        return Rays(bearing, self.camera.jacobian(bearing) / noise, lens)

    def doubt(self) -> float:
        """Return by how many pixels the uncertainty of the rotation and intrinsics shifts a ray."""
        variance = self._eqf.physical_covariance().diagonal()
        turn = variance[self.pose.at][:3].mean() * self.camera.focal**2
        return float(np.sqrt(abs(turn + variance[self.lens_columns].sum() / 4)))

    def twist(self, gyro: Array) -> Array:
        """Return the rig's velocity (6,) in se(3), in the world, given the gyro's reading.

        If the time offset is wrong by δ, the image was taken from exp(twist δ) E and not from E.
        """
        state = self._eqf.navigation.state
        spin = state.R @ (gyro - state.bias[:3])
        return np.concatenate([spin, state.v + so3.hat(state.p) @ spin])


def camera_pose(settings: Settings) -> Array:
    """Return T_imu_cam (4, 4) from the settings, or say that it is missing."""
    require_camera(settings.camera)
    T_imu_cam = np.reshape(settings.camera.T_imu_cam, (4, 4))
    T_imu_cam[:3, :3] = so3.exp(so3.log(T_imu_cam[:3, :3]))
    return T_imu_cam
