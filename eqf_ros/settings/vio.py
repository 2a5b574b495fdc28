"""The settings of the front end, the MSCEqF and its start."""

from dataclasses import dataclass

from eqf_ros.settings.schema import Floats, setting


@dataclass(frozen=True)
class FrontEndSettings:
    """Feature detection and tracking."""

    features: int = setting(150, "Most features tracked at once.", low=8, high=2000)
    detector: str = setting("gftt", "Corner detector.", choices=("gftt", "fast"))
    grid: int = setting(5, "Cells along each side of the detection grid.", low=1, high=32)
    spacing: float = setting(14.0, "Least distance between new features, px.", low=2, high=200)
    equalise: bool = setting(True, "Equalise the histogram for detection and optical flow.")
    ransac_threshold: float = setting(2.0, "Largest distance from the epipolar line, px.", low=0.01)
    mask: str = setting("", "Image file of the camera's size. Black parts are not tracked.")


@dataclass(frozen=True)
class MsceqfSettings:
    """The visual-inertial filter."""

    clones: int = setting(11, "Past camera poses in the window.", low=3, high=50)
    landmarks: int = setting(30, "Most persistent landmarks; 0 for none.", low=0, high=200)
    keyframe_rate: float = setting(
        10.0, "Most visual updates per second, Hz. Frames between get the IMU's prediction.", low=1
    )
    keyframe_flow: float = setting(
        0.05, "Least motion of the image between two visual updates, rad; 0 for any.", low=0
    )
    tracks_per_update: int = setting(40, "Most tracks in one update.", low=1, high=2000)
    pixel_noise: float = setting(
        0.1, "Least noise of any tracked point, px. Each track's own is learned.", low=0.01
    )
    parametrisation: str = setting(
        "inverse-depth",
        "Coordinates of a triangulated point, anchored at its first view.",
        choices=("euclidean", "inverse-depth", "polar"),
    )
    projection: str = setting(
        "sphere", "Surface on which rays are compared.", choices=("plane", "sphere")
    )
    triangulation: str = setting(
        "refined", "How a track becomes a point.", choices=("linear", "refined", "two-stage")
    )
    zero_velocity: bool = setting(True, "Make zero-velocity updates while the image is still.")
    curvature_correction: bool = setting(False, "Transport the covariance after each update.")
    camera_rotation_sigma: float = setting(
        0.01, "Uncertainty of the rotation in camera.T_imu_cam, rad.", low=0, high=3.2
    )
    camera_position_sigma: float = setting(
        0.01, "Uncertainty of the position in camera.T_imu_cam, m.", low=0, high=10
    )
    intrinsics_sigma: float = setting(
        2.0, "Uncertainty of each of camera.intrinsics, px; 0 holds them fixed.", low=0, high=1000
    )
    distortion_sigma: float = setting(
        1.0,
        "Uncertainty of the radial distortion, px, and 15 times that in the corners; 0 holds it.",
        low=0,
        high=1000,
    )
    readout_sigma: float = setting(
        0.01, "Uncertainty of camera.readout, s; 0 holds it fixed.", low=0, high=0.1
    )
    scale_sigma: float = setting(
        0.01,
        "Uncertainty of the accelerometer's scale, as a share. One camera's path shares it.",
        low=0,
        high=1,
    )
    time_offset_sigma: float = setting(
        0.02, "Uncertainty of camera.time_offset, s; 0 holds it fixed.", low=0, high=0.2
    )
    stereo_rotation_sigma: float = setting(
        0.002, "Uncertainty of the rotation in camera2.T_cam_cam2, rad.", low=0, high=0.1
    )
    stereo_position_sigma: float = setting(
        0.001,
        "Uncertainty of the second camera's position across the baseline, m.",
        low=0,
        high=0.1,
    )
    stereo_baseline_sigma: float = setting(
        0.005, "Uncertainty of the baseline's length, as a share; 0 holds it.", low=0, high=0.5
    )
    stereo_delay_sigma: float = setting(
        0.001, "Uncertainty of the second image's delay, s; 0 holds it at zero.", low=0, high=0.1
    )
    imu_matrix_sigma: float = setting(
        0.0,
        "Uncertainty of the IMU's scales and axes, as a share. Above 0 they are estimated.",
        low=0,
        high=0.2,
    )
    learn_track_noise: bool = setting(
        True, "Learn each track's noise. False: all have pixel_noise, and pass a χ² gate."
    )
    common_drift: bool = setting(True, "Allow for the drift that all features share.")
    distant_tracks: bool = setting(True, "Use tracks that have too little parallax to triangulate.")
    undelayed_landmarks: bool = setting(
        True, "Place landmarks from one view when no track can be triangulated."
    )
    scale_observability: bool = setting(
        True, "Learn the scale only from accelerations that stand out from the noise."
    )
    unknown_scale: bool = setting(
        True, "Report the log-normal spread of a scale that no acceleration has yet shown."
    )
    lens_hold: bool = setting(
        True, "Hold the lens and the time offset fixed while the camera does not turn."
    )
    underweighting: bool = setting(
        True, "Raise the pixel noise while the calibration is very uncertain."
    )
    covariance_matching: bool = setting(
        True, "Widen the covariance of a calibration state whose corrections are far too large."
    )
    adaptive_imu_noise: bool = setting(
        True,
        "Take the IMU's noise from the spectrum of its samples. False: the stated noise holds.",
    )
    adaptive_gyro_noise: bool = setting(
        True, "Raise the gyro's noise while the camera's rotation disagrees with it."
    )
    ground_ranges: bool = setting(True, "Take the distance of features from a rangefinder's beam.")
    track_batching: bool = setting(True, "Use finished tracks in every second update, to save CPU.")
    reject_stuck_tracks: bool = setting(
        True, "Leave out features that stay fixed in the image while the gyro turns."
    )
    recovery: bool = setting(
        True, "Widen the IMU's state when the features agree with each other and not with it."
    )


@dataclass(frozen=True)
class StartSettings:
    """What is known of the state at the start."""

    state: Floats = setting(
        (),
        "The state at the first frame, if known: quaternion x, y, z, w; velocity; position; "
        "gyro bias; accelerometer bias. Empty finds it from the data.",
        lengths=(0, 16),
    )
    tilt_sigma: float = setting(0.02, "Uncertainty of a given roll and pitch, rad.", low=1e-6)
    velocity_sigma: float = setting(0.05, "Uncertainty of a given velocity, m/s.", low=1e-6)
    gyro_bias_sigma: float = setting(0.01, "Uncertainty of a given gyro bias, rad/s.", low=1e-9)
    accel_bias_sigma: float = setting(0.1, "Uncertainty of the accelerometer bias, m/s².", low=1e-9)
