"""What a calibration file holds that is not read: other estimators' formats, and unknown keys."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

_MARKS = {
    "VINS-Mono or VINS-Fusion": (
        "projection_parameters",
        "body_T_cam0",
        "extrinsicRotation",
        "cam0_calib",
        "acc_n",
    ),
    "ORB-SLAM3": ("Camera.fx", "Camera1.fx", "Camera.type", "IMU.NoiseGyro"),
    "Basalt": ("value0",),
}
_READ = (
    "camera_model distortion_model distortion_coeffs distortion_coefficients intrinsics resolution "
    "T_imu_cam T_cam_imu T_BS T_cn_cnm1 timeshift_cam_imu line_delay rostopic T_i_b time_offset "
    "accelerometer_noise_density accelerometer_random_walk gyroscope_noise_density "
    "gyroscope_random_walk gyroscopes accelerometers Tw Ta Tg R_IMUtoGYRO R_IMUtoACC M A C_gyro_i"
)
_IDLE = "cam_overlaps update_rate rate_hz model comment sensor_type"  # they change no result
_KNOWN = {*_READ.split(), *_IDLE.split()}


def foreign_format(content: Mapping[Any, Any]) -> str:
    """Return why a file of another estimator's is not read, or nothing if it is none."""
    for program, keys in _MARKS.items():
        if any(key in content for key in keys):
            return (
                f"this is a file of {program}, whose format is not read. Give the Kalibr files "
                "that it was made from, or put its values into the camera and imu settings"
            )
    return ""


def unread(section: Mapping[Any, Any]) -> Iterator[str]:
    """Yield the keys of a camera's or an IMU's section that have a value and are not read."""
    for key, value in section.items():
        if key in ("gyroscopes", "accelerometers") and isinstance(value, Mapping):
            yield from unread(value)
        elif key not in _KNOWN and _has_value(value):
            yield str(key)


def _has_value(value: Any) -> bool:
    return any(map(_has_value, value)) if isinstance(value, list) else bool(value)
