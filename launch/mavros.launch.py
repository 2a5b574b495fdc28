"""The estimator beside a running MAVROS: the autopilot's sensors in, odometry back to it."""

from eqf_ros.errors import EqfError
from eqf_ros.nodes import launching
from eqf_ros.settings.load import load_settings

ARGUMENTS = {
    "filter": ("vio", "vio, fused or ins"),
    "config": ("pi", launching.COMMON["config"][1]),
    "mavros": ("/mavros", "The namespace of MAVROS"),
    "image": ("image", "sensor_msgs/Image or CompressedImage"),
    "camera_info": ("camera_info", "sensor_msgs/CameraInfo; used if no file gives the lens"),
    "imu": ("", "An IMU to use in place of the autopilot's"),
}
FROM_MAVROS = {
    "imu": "imu/data_raw",  # imu/data repeats old accelerations
    "mag": "imu/mag",
    "gnss/fix": "global_position/raw/fix",
    "gnss/velocity": "global_position/raw/gps_vel",
    "eqf/odometry": "odometry/out",
}


def build(values: launching.Values) -> list:
    settings = load_settings(*launching.layers(values))
    if (settings.output.odom_frame, settings.output.base_frame) != ("odom", "base_link"):
        raise EqfError("MAVROS converts only the frames odom and base_link; keep those names")
    if settings.filter not in ("vio", "fused", "ins"):
        raise EqfError(f"an autopilot needs a position, so filter cannot be {settings.filter}")
    topics = {own: f"{values['mavros'].rstrip('/')}/{name}" for own, name in FROM_MAVROS.items()}
    topics |= {name: values[name] for name in ("image", "camera_info", "imu") if values[name]}
    return launching.nodes(values, settings, topics)


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe(ARGUMENTS, build)
