"""The estimator beside PX4's uXRCE-DDS agent: its sensors in, VehicleOdometry back to it."""

from eqf_ros.nodes import launching
from eqf_ros.nodes.px4_node import message_types, topic_names

ARGUMENTS = {**launching.AUTOPILOT, "fmu": ("/fmu", "The namespace of PX4's topics")}


def build(values: launching.Values) -> list:
    fmu = values["fmu"].rstrip("/")
    topics = {own: fmu + own.removeprefix("fmu") for own in topic_names(message_types()).values()}
    settings, topics = launching.for_autopilot(values), topics | launching.own_sensors(values)
    return launching.nodes(values, settings, topics, link="px4_node")


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe(ARGUMENTS, build)
