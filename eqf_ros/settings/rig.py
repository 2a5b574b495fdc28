"""The settings that describe the hardware: the IMU's noise and the camera's calibration."""

from dataclasses import dataclass

from eqf_ros.settings.schema import Floats, setting

LARGEST_IMAGE_SIDE = 8192
MODELS = {"pinhole": 0, "omni": 1, "eucm": 2, "ds": 2}  # with the count of their own parameters


@dataclass(frozen=True)
class ImuSettings:
    """The IMU's noise, as continuous densities with Kalibr's names, and its known errors."""

    gyroscope_noise_density: float = setting(2e-4, "Gyro white noise, rad/s/√Hz.", low=0)
    gyroscope_random_walk: float = setting(2e-5, "Gyro bias drift, rad/s²/√Hz.", low=0)
    accelerometer_noise_density: float = setting(
        2e-3, "Accelerometer white noise, m/s²/√Hz.", low=0
    )
    accelerometer_random_walk: float = setting(2e-3, "Accelerometer bias drift, m/s³/√Hz.", low=0)
    gravity: float = setting(9.81, "Local gravity, m/s².", low=0.1, high=30)
    gyroscope_matrix: Floats = setting(
        (), "A row-major 3x3 matrix that takes true rates to readings. Empty: none.", lengths=(0, 9)
    )
    accelerometer_matrix: Floats = setting((), "The same for the accelerometer.", lengths=(0, 9))
    gyroscope_sensitivity: Floats = setting(
        (), "What the gyro reads of the force, rad/s per m/s², as such a matrix.", lengths=(0, 9)
    )


@dataclass(frozen=True)
class LensSettings:
    """What maps directions to pixels. An empty list means that it is not known."""

    resolution: Floats = setting(
        (), "Image width and height, px.", lengths=(0, 2), low=16, high=LARGEST_IMAGE_SIDE
    )
    intrinsics: Floats = setting((), "fx, fy, cx, cy, px.", lengths=(0, 4))
    distortion_model: str = setting("radtan", "Lens model.", choices=("radtan", "equidistant"))
    distortion: Floats = setting(
        (0.0, 0.0, 0.0, 0.0),
        "k1, k2, p1, p2 and optionally k3, or k3 to k6 (radtan); or k1 to k4 (equidistant).",
        lengths=(4, 5, 8),
    )
    model: str = setting(
        "pinhole", "Projection, by Kalibr's name.", choices=tuple(MODELS), keyword=True
    )
    model_parameters: Floats = setting(
        (), "xi (omni); alpha, beta (eucm); or xi, alpha (ds).", lengths=(0, 1, 2), keyword=True
    )


@dataclass(frozen=True)
class SecondCameraSettings(LensSettings):
    """The second camera of a stereo pair. It shares the first one's timing."""

    T_cam_cam2: Floats = setting(
        (), "Its pose in the first camera's frame: a row-major 4x4 matrix, m.", lengths=(0, 16)
    )
    enabled: bool = setting(True, "Use it where both its images and its calibration are there.")


@dataclass(frozen=True)
class CameraSettings(LensSettings):
    """The camera's calibration."""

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
