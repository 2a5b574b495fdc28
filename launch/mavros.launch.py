"""The estimator beside a running MAVROS: the autopilot's sensors in, odometry back to it."""

from eqf_ros.errors import EqfError
from eqf_ros.nodes import launching

ARGUMENTS = {
    "filter": ("vio", "vio, fused or ins"),
    "config": ("pi", launching.COMMON["config"][1]),
    "mavros": ("/mavros", "The namespace of MAVROS"),
    "image": ("image", "sensor_msgs/Image or CompressedImage"),
    "camera_info": ("camera_info", "sensor_msgs/CameraInfo; used if no file gives the lens"),
    "imu": ("", "An IMU to use in place of the autopilot's"),
    **launching.SECOND_CAMERA,
}
FROM_MAVROS = {
    "imu": "imu/data_raw",  # imu/data repeats old accelerations
    "mag": "imu/mag",
    "pressure": "imu/static_pressure",
    "gnss/fix": "global_position/raw/fix",
    "gnss/velocity": "global_position/raw/gps_vel",
    "eqf/odometry_autopilot": "odometry/out",
}


def build(values: launching.Values) -> list:
    settings = launching.for_autopilot(values)
    names = settings.output.prefixed(shares_map=False)
    if (names.odom_frame, names.base_frame) != ("odom", "base_link"):
        raise EqfError("MAVROS converts only the frames odom and base_link; keep those names")
    if names.map_frame != "map" and settings.filter != "vio" and settings.autopilot.frame != "odom":
        raise EqfError("MAVROS converts ENU only under the name map; keep it, or send odom")
    topics = {own: f"{values['mavros'].rstrip('/')}/{name}" for own, name in FROM_MAVROS.items()}
    return launching.nodes(values, settings, topics | launching.own_sensors(values))


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe(ARGUMENTS, build)
