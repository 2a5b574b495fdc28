"""Every setting as a declared, described ROS parameter."""

from __future__ import annotations

from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from eqf_ros.settings.load import load_settings
from eqf_ros.settings.rig_check import mend_rig
from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import entries

_FILES = {
    "config": "Presets or settings files, separated by commas. Later ones win.",
    "calib": "Kalibr, OpenVINS, EuRoC or camera_info files, separated by commas.",
}
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")


def declare_settings(node: Node) -> tuple[Settings, list[str]]:
    """Return the settings, and warnings about them. A parameter wins over `config` and `calib`.

    The node must have declared whatever it was given, so that a mistyped name can be refused.
    """
    given = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if not name.startswith(_ROS_OWN)
    }
    for name in given:
        node.undeclare_parameter(name)
    files = {name: listed(given.pop(name, "")) for name in _FILES}
    settings, warnings = mend_rig(load_settings(files["config"], files["calib"], given))

    def declare(name: str, value: Any, description: str) -> None:
        # Dynamic typing lets a list be empty, and 1 stand for 1.0.
        descriptor = ParameterDescriptor(
            description=description, read_only=True, dynamic_typing=True
        )
        node.declare_parameter(name, value, descriptor, ignore_override=True)

    for name, description in _FILES.items():
        declare(name, ",".join(files[name]), description)
    for key, value, rule in entries(settings):
        declare(key, list(value) if isinstance(value, tuple) else value, str(rule))
    return settings, warnings


def listed(value: Any) -> list[str]:
    """Return the names in a list, or in a text with commas."""
    names = value if isinstance(value, list) else str(value or "").split(",")
    return [str(name).strip() for name in names if str(name).strip()]
