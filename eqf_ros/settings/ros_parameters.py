"""Settings among ROS parameters, which may hold other nodes' too, or be a dump of all of ours."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import entries

FILES = {
    "config": "Presets or settings files, separated by commas. Later ones win.",
    "calib": "Kalibr, OpenVINS, EuRoC or camera_info files, separated by commas.",
}
NODES = ("frontend_node", "sensors_node", "estimator_node", "mavlink_node", "px4_node")
_MARK = "ros__parameters"
_OURS_ALONE = ("msceqf.", "frontend.")
_MISTYPED = 0.88  # likeness to the name of a setting


def listed(value: Any) -> list[str]:
    """Return the names in a list, or in a text with commas."""
    names = value if isinstance(value, list) else str(value or "").split(",")
    return [str(name).strip() for name in names if str(name).strip()]


def split(given: Mapping[str, Any]) -> tuple[list[str], list[str], dict[str, Any]]:
    """Return the arguments of `load_settings`. A mistyped name is left in, to be refused."""
    known = {key: default for key, default, _ in entries(Settings())}
    values = {
        key: () if value is None and isinstance(known.get(key), tuple) else value  # ROS has no []
        for key, value in given.items()
        if key in known
        or key.startswith(_OURS_ALONE)
        or difflib.get_close_matches(key, known, 1, _MISTYPED)
    }
    configs, calibs = (listed(given.get(name)) for name in FILES)
    if len(values) > len(known) / 2:  # a dump has the values of its files, which may be gone
        configs, calibs = ([n for n in names if Path(n).is_file()] for names in (configs, calibs))
    return configs, calibs, values


def is_parameter_file(content: Any) -> bool:
    """Tell whether a file's content is in the form that ROS reads."""
    return isinstance(content, Mapping) and any(
        key == _MARK or is_parameter_file(value) for key, value in content.items()
    )


def our_sections(content: Mapping[Any, Any], name: str = "") -> Iterator[Mapping[Any, Any]]:
    """Yield the parameters for any of our nodes, in the file's order, whatever the namespace."""
    for key, value in content.items():
        if isinstance(value, Mapping) and key != _MARK:
            yield from our_sections(value, str(key).rpartition("/")[2])
        elif isinstance(value, Mapping) and name in (*NODES, "*", "**"):
            yield value
