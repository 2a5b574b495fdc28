"""A simulated flight with rendered images through the nodes. It needs no data."""

from eqf_ros.nodes import launching
from eqf_ros.settings.load import load_settings
from eqf_ros.simulation.flight import Flight


def build(values: launching.Values) -> list:
    settings = load_settings(*launching.layers(values), Flight().calibration() | {"filter": "vio"})
    words = ["demo", "--play", f"--seconds={values['seconds']}"]
    return [
        *launching.nodes(values, settings, simulated_time=True),
        launching.player(values, words),
    ]


def generate_launch_description() -> launching.LaunchDescription:
    return launching.describe({"seconds": ("60", "Length of the flight")}, build)
