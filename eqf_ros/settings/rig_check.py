"""Faults of a calibration that show without any motion."""

from __future__ import annotations

import dataclasses

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.settings.rig import CameraSettings, ImuSettings
from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import entries

_ROUNDING = 0.02  # of R'R: a rotation typed with two decimals stays within this
_LONGEST_BASELINE_M = 3.0


def rigid_transform(T: Array, name: str) -> Array:
    """Return T (4, 4) with rounding taken out of its rotation. Refuse anything worse."""
    if np.abs(T[3] - [0, 0, 0, 1]).max() > 1e-6:
        hint = "; it looks transposed" if not T[:3, 3].any() else ""
        raise EqfError(f"the last row of {name} must be 0 0 0 1{hint}")
    R = T[:3, :3]
    error = np.abs(R.T @ R - np.eye(3)).max() if np.abs(R).max() < 1e3 else np.inf
    if error > _ROUNDING:
        raise EqfError(
            f"the upper left 3x3 of {name} is no rotation: its columns are not of unit length "
            "and at right angles. Check it for a mistyped number or sign"
        )
    if np.linalg.det(R) < 0:
        raise EqfError(
            f"the upper left 3x3 of {name} is no rotation but a mirror image (determinant -1). "
            "One axis has the wrong sign, or two are swapped"
        )
    rigid = np.eye(4)
    rigid[:3] = T[:3]
    if error > 1e-9:
        U, _, Vt = np.linalg.svd(R)
        rigid[:3, :3] = U @ Vt
    return rigid


def mounting(settings: Settings) -> Array:
    """Return T_base_imu (4, 4)."""
    given = settings.output.T_base_imu
    return rigid_transform(np.reshape(given, (4, 4)), "output.T_base_imu") if given else np.eye(4)


def mend_rig(settings: Settings) -> tuple[Settings, list[str]]:
    """Refuse an impossible calibration, mend what leaves no doubt, and warn of the rest."""
    warnings = []
    imu, camera = settings.imu, settings.camera
    zeros = {
        key: default
        for key, default, _ in entries(ImuSettings())
        if key.endswith(("_noise_density", "_random_walk")) and getattr(imu, key) == 0
    }
    if zeros:
        imu = dataclasses.replace(imu, **zeros)
        warnings.append(
            f"The IMU's {', '.join(zeros)} is zero, which would make the filter trust it blindly. "
            "The default is used; give the sensor's own noise with --calib."
        )
    if camera.T_imu_cam:
        T = rigid_transform(np.reshape(camera.T_imu_cam, (4, 4)), "camera.T_imu_cam")
        camera = dataclasses.replace(camera, T_imu_cam=tuple(T.ravel().tolist()))
        baseline = np.abs(T[:3, 3]).max()
        if baseline > _LONGEST_BASELINE_M:
            warnings.append(
                f"camera.T_imu_cam puts the camera {baseline:.3g} m from the IMU. "
                "If that is millimetres or centimetres, give it in metres."
            )
    mounting(settings)
    if camera.distortion_model == "equidistant" and any(camera.distortion[4:]):
        raise EqfError("camera.distortion must have 4 numbers for an equidistant lens")
    if camera.intrinsics:
        fx, fy, cx, cy = camera.intrinsics
        if not (min(fx, fy) >= 1 and max(fx, fy) < 1e6):
            raise EqfError(
                f"camera.intrinsics must begin with focal lengths in pixels, not {fx:g}, {fy:g}"
            )
        if camera.resolution and not (
            0 < cx < camera.resolution[0] and 0 < cy < camera.resolution[1]
        ):
            warnings.append(
                f"The principal point ({cx:g}, {cy:g}) lies outside the image. "
                "camera.intrinsics is fx, fy, cx, cy, and camera.resolution is width, height."
            )
    return dataclasses.replace(settings, imu=imu, camera=camera), warnings


def require_lens(camera: CameraSettings) -> None:
    """Refuse to go on without the calibration that tracking needs."""
    if not (camera.intrinsics and camera.resolution):
        raise EqfError(
            "the camera's calibration is missing. Give a Kalibr, EuRoC or camera_info file with "
            "--calib, or a dataset's preset with --config euroc, tumvi or uzhfpv"
        )


def require_camera(camera: CameraSettings) -> None:
    """Refuse to go on without the calibration that visual odometry needs."""
    require_lens(camera)
    require_camera_pose(camera)


def require_camera_pose(camera: CameraSettings) -> None:
    """Refuse to go on without the part of it that no CameraInfo gives."""
    if not camera.T_imu_cam:
        raise EqfError(
            "the calibration lacks the camera's pose on the IMU. Give Kalibr's camchain-imucam "
            "file with --calib, or set camera.T_imu_cam, or have it in TF; a guess will do with "
            "--config rough-calibration"
        )


def check_image_size(pixels: Array, camera: CameraSettings) -> None:
    """Refuse an image of another size than the calibration's: it may be scaled or cropped."""
    height, width = pixels.shape[:2]
    if not camera.resolution or (width, height) == camera.resolution:
        return
    calibrated_width, calibrated_height = camera.resolution
    scale = width / calibrated_width
    cure = "Calibrate the camera at the size that it records"
    if camera.intrinsics and abs(calibrated_height * scale - height) < 1:
        fx, fy, cx, cy = camera.intrinsics
        scaled = (fx * scale, fy * scale, (cx + 0.5) * scale - 0.5, (cy + 0.5) * scale - 0.5)
        cure += (
            f", or, if the images were scaled and not cropped, set camera.resolution=[{width},"
            f"{height}] and camera.intrinsics=[{','.join(f'{value:.3f}' for value in scaled)}]"
        )
    raise EqfError(
        f"the images are {width}x{height} but the calibration is for "
        f"{calibrated_width:g}x{calibrated_height:g}. {cure}"
    )
