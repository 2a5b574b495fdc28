"""The estimator on a vehicle's live sensors."""

from eqf_ros.nodes import launching

TOPICS = {
    "image": ("image", "sensor_msgs/Image or CompressedImage"),
    "camera_info": ("camera_info", "sensor_msgs/CameraInfo; used if no file gives the lens"),
    "imu": ("imu", "sensor_msgs/Imu"),
    **launching.SECOND_CAMERA,
    "gyro": ("gyro", "sensor_msgs/Imu of a gyro that has its own topic, in place of imu"),
    "accel": ("accel", "The same for the accelerometer"),
    "mag": ("mag", "sensor_msgs/MagneticField"),
    "pressure": ("pressure", "sensor_msgs/FluidPressure of a barometer"),
    "range": ("range", "sensor_msgs/Range of a rangefinder that looks down"),
    "gnss_fix": ("gnss/fix", "sensor_msgs/NavSatFix"),
    "gnss_velocity": ("gnss/velocity", "TwistStamped or TwistWithCovarianceStamped, in ENU"),
    "gnss2_fix": ("gnss2/fix", "sensor_msgs/NavSatFix of a second antenna"),
    "odometry": ("eqf/odometry", "Where to publish the odometry"),
}
NODES = {"nodes": ("frontend,sensors,estimator", "The nodes that are to run on this host")}


def build(values: launching.Values) -> list:
    return launching.nodes(values, topics={own: values[name] for name, (own, _) in TOPICS.items()})


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe({**launching.FILTER, **TOPICS, **NODES}, build)
