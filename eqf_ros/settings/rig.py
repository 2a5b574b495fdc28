"""The settings that describe the hardware: the IMU's noise and the camera's calibration."""

from dataclasses import dataclass

from eqf_ros.settings.schema import Floats, setting

LARGEST_IMAGE_SIDE = 8192


@dataclass(frozen=True)
class ImuSettings:
    """The IMU's noise, as continuous densities with Kalibr's names."""

    gyroscope_noise_density: float = setting(2e-4, "Gyro white noise, rad/s/√Hz.", low=0)
    gyroscope_random_walk: float = setting(2e-5, "Gyro bias drift, rad/s²/√Hz.", low=0)
    accelerometer_noise_density: float = setting(
        2e-3, "Accelerometer white noise, m/s²/√Hz.", low=0
    )
    accelerometer_random_walk: float = setting(2e-3, "Accelerometer bias drift, m/s³/√Hz.", low=0)
    gravity: float = setting(9.81, "Local gravity, m/s².", low=0.1, high=30)


@dataclass(frozen=True)
class CameraSettings:
    """The camera's calibration. An empty list means that it is not known."""

    resolution: Floats = setting(
        (), "Image width and height, px.", lengths=(0, 2), low=16, high=LARGEST_IMAGE_SIDE
    )
    intrinsics: Floats = setting((), "fx, fy, cx, cy, px.", lengths=(0, 4))
    distortion_model: str = setting("radtan", "Lens model.", choices=("radtan", "equidistant"))
    distortion: Floats = setting(
        (0.0, 0.0, 0.0, 0.0),
        "k1, k2, p1, p2 and optionally k3 (radtan), or k1 to k4 (equidistant).",
        lengths=(4, 5),
    )
    T_imu_cam: Floats = setting(
        (), "Pose of the camera in the IMU frame: a row-major 4x4 matrix, m.", lengths=(0, 16)
    )
    time_offset: float = setting(0.0, "t_imu = t_cam + time_offset, s.")
    readout: float = setting(
        0.0,
        "Time from the first row's exposure to the last one's, s. 0 for a global shutter.",
        low=-0.2,
        high=0.2,
    )
