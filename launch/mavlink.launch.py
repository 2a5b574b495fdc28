"""The estimator on an autopilot's MAVLink port: its sensors in, odometry back to it."""

from eqf_ros.autopilot.transport import parse_address
from eqf_ros.nodes import launching

ARGUMENTS = {
    **launching.AUTOPILOT,
    "address": ("", "A serial device, or udpin:HOST:PORT, udpout:HOST:PORT or tcp:HOST:PORT"),
    "baud": ("", "The speed of a serial device; 921600 unless it is set"),
}


def build(values: launching.Values) -> list:
    given = {f"autopilot.{name}": values[name] for name in ("address", "baud") if values[name]}
    settings = launching.for_autopilot(values, given)
    parse_address(settings.autopilot.address)
    return launching.nodes(values, settings, launching.own_sensors(values), link="mavlink_node")


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe(ARGUMENTS, build)
