"""Other tools' calibration files as settings: Kalibr, OpenVINS, EuRoC and ROS camera_info."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.settings.rig_check import rigid_transform
from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import with_values
from eqf_ros.text import open_file, read_yaml, write_yaml

NOISE_KEYS = (
    "accelerometer_noise_density",
    "accelerometer_random_walk",
    "gyroscope_noise_density",
    "gyroscope_random_walk",
)
_LENSES = {
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "rational_polynomial": "radtan",  # only where its extra terms are zero
    "none": "radtan",
    "": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}
_RECALIBRATE = "calibrate as a pinhole camera with radtan (plumb_bob) or equidistant distortion"


def read_calibration(path: str | Path, image_topic: str = "") -> dict[str, Any]:
    """Read a calibration file of any supported kind as dotted settings."""
    return calibration_values(read_yaml(open_file(Path(path)), str(path)), str(path), image_topic)


def calibration_values(
    content: Mapping[Any, Any], name: str, image_topic: str = ""
) -> dict[str, Any]:
    """Translate a parsed file. Of several cameras, take the one on `image_topic`, else cam0."""
    try:
        values: dict[str, Any] = {}
        cameras = _numbered(content, "cam")
        if cameras:
            on_topic = [camera for camera in cameras if camera.get("rostopic") == image_topic]
            values |= _camera((on_topic or cameras)[0])
        elif "camera_matrix" in content:
            values |= camera_info_values(
                content.get("image_width"),
                content.get("image_height"),
                _numbers(content, "camera_matrix"),
                content.get("distortion_model", "plumb_bob"),
                _numbers(content, "distortion_coefficients"),
            )
        elif "intrinsics" in content:
            values |= _camera(content)
        for imu in (_numbered(content, "imu") or [content])[:1]:
            if any(key in imu for key in NOISE_KEYS):
                values |= {f"imu.{key}": _required(imu, key) for key in NOISE_KEYS}
                if imu.get("rostopic"):
                    values["input.imu_topic"] = imu["rostopic"]
        if not values:
            raise EqfError(
                "no camera or IMU calibration found. Expected Kalibr's or OpenVINS's files, "
                "EuRoC's sensor.yaml or ROS camera_info; a settings file goes after --config"
            )
        with_values(Settings(), values)  # so that a bad value is reported with its file
    except EqfError as error:
        raise EqfError(f"{name}: {error}") from None
    return values


def camera_info_values(
    width: Any, height: Any, k: Sequence[float], model: Any, d: Sequence[float]
) -> dict[str, Any]:
    """Translate the fields of a ROS CameraInfo. `k` is the row-major 3x3 camera matrix."""
    if len(k) != 9:
        raise EqfError(f"the camera matrix must have 9 numbers, not {len(k)}")
    if k[0] == 0:
        raise EqfError("the camera matrix is zero, which means that the camera is not calibrated")
    return {
        "camera.resolution": (width, height),
        "camera.intrinsics": tuple(float(k[i]) for i in (0, 4, 2, 5)),
        **_lens(model, d),
    }


def write_kalibr(settings: Settings, path: str | Path) -> None:
    """Write the camera's calibration, where known, and the IMU's noise in Kalibr's form."""
    camera = settings.camera
    content: dict[str, Any] = {}
    if camera.intrinsics:
        # Kalibr's radtan has no k3. It is written only where dropping it would change the lens.
        count = 5 if any(camera.distortion[4:]) else 4
        content["cam0"] = {
            "camera_model": "pinhole",
            "intrinsics": list(camera.intrinsics),
            "distortion_model": camera.distortion_model,
            "distortion_coeffs": list(camera.distortion[:count]),
            "resolution": [int(side) for side in camera.resolution],
            "timeshift_cam_imu": camera.time_offset,
            **({"line_delay": camera.readout / camera.resolution[1]} if camera.readout else {}),
        }
        if camera.T_imu_cam:
            T_imu_cam = np.reshape(camera.T_imu_cam, (4, 4))
            content["cam0"]["T_cam_imu"] = np.linalg.inv(T_imu_cam).tolist()
        if settings.input.image_topic:
            content["cam0"]["rostopic"] = settings.input.image_topic
    content["imu0"] = {key: getattr(settings.imu, key) for key in NOISE_KEYS}
    write_yaml(content, Path(path))


def transform(section: Mapping[Any, Any], key: str) -> Array:
    """Read a 4x4 rigid transform, given as rows or as OpenCV's `data`."""
    numbers = _numbers(section, key)
    if len(numbers) == 12:
        numbers += [0.0, 0.0, 0.0, 1.0]
    if len(numbers) != 16:
        raise EqfError(f"{key} must be a 4x4 matrix, but has {len(numbers)} numbers")
    return rigid_transform(np.reshape(numbers, (4, 4)), key)


def _numbered(content: Mapping[Any, Any], prefix: str) -> list[Mapping[Any, Any]]:
    keys = sorted(key for key in content if re.fullmatch(prefix + r"\d+", str(key)))
    return [content[key] for key in keys if isinstance(content[key], Mapping)]


def _camera(section: Mapping[Any, Any]) -> dict[str, Any]:
    model = section.get("camera_model", "pinhole")
    if str(model).lower() != "pinhole":
        raise EqfError(f"the camera model '{model}' is not supported; {_RECALIBRATE}")
    lens = _required(section, "distortion_model")
    key = "distortion_coefficients" if "distortion_coefficients" in section else "distortion_coeffs"
    values = {
        **_lens(lens, [] if lens == "none" else _numbers(section, key)),
        "camera.intrinsics": _numbers(section, "intrinsics"),
        "camera.resolution": _numbers(section, "resolution"),
    }
    poses = [transform(section, key) for key in ("T_imu_cam", "T_BS") if key in section]
    if "T_cam_imu" in section:
        poses.append(np.linalg.inv(transform(section, "T_cam_imu")))
    if poses:
        if not np.allclose(poses[0], poses[-1], atol=1e-3):
            raise EqfError("T_imu_cam and T_cam_imu are not each other's inverse; remove one")
        values["camera.T_imu_cam"] = poses[0].ravel().tolist()
    if "timeshift_cam_imu" in section:
        values["camera.time_offset"] = section["timeshift_cam_imu"]
    if "line_delay" in section and len(values["camera.resolution"]) == 2:
        values["camera.readout"] = (
            sum(_numbers(section, "line_delay")) * values["camera.resolution"][1]
        )
    if section.get("rostopic"):
        values["input.image_topic"] = section["rostopic"]
    return values


def _lens(model: Any, coefficients: Sequence[float]) -> dict[str, Any]:
    lens = _LENSES.get(str(model).lower())
    count = 5 if lens == "radtan" else 4
    if lens is None or (model == "rational_polynomial" and any(coefficients[count:])):
        raise EqfError(f"the lens model '{model}' is not supported; {_RECALIBRATE}")
    if any(coefficients[count:]) or 0 < len(coefficients) < 4:
        raise EqfError(f"the lens model '{model}' does not take {len(coefficients)} coefficients")
    if any(coefficients) and str(model).lower() in ("", "none"):
        raise EqfError("there are distortion coefficients, but no distortion model is named")
    return {
        "camera.distortion_model": lens,
        "camera.distortion": [float(value) for value in coefficients[:count]] or [0.0] * 4,
    }


def _required(section: Mapping[Any, Any], key: str) -> Any:
    if section.get(key) is None:
        raise EqfError(f"'{key}' is missing")
    return section[key]


def _numbers(section: Mapping[Any, Any], key: str) -> list[float]:
    value = _required(section, key)
    try:
        numbers = np.array(value["data"] if isinstance(value, Mapping) else value, dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise EqfError(f"'{key}' must be a list of finite numbers, or equal rows of them")
    return list(numbers.ravel().tolist())
