"""What the launch files share. It needs launch_ros, which only a full ROS installation has."""

from __future__ import annotations

import atexit
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from eqf_ros.errors import EqfError
from eqf_ros.estimation.recipes import uses
from eqf_ros.nodes.parameters import listed
from eqf_ros.samples import Tracks
from eqf_ros.settings.load import load_settings, save_settings
from eqf_ros.settings.rig_check import mend_rig, require_camera_pose
from eqf_ros.settings.root import Settings

Values = Mapping[str, str]
Arguments = Mapping[str, tuple[str | None, str]]  # each one's default and description
COMMON: Arguments = {
    "config": ("default", "Presets or settings files, separated by commas"),
    "calib": ("", "Calibration files, separated by commas"),
    "set": ("", "Single settings as key=value, separated by spaces"),
    "namespace": ("", "Namespace of the nodes and of their own topics"),
    "rviz": ("false", "Start RViz2 with the shipped view"),
}
FILTER: Arguments = {"filter": ("auto", "vio, ins, attitude, fused, or auto to go by the sensors")}
_VIEWED = ("path", "pose", "landmarks", "tracks_image")


def describe(arguments: Arguments, build: Callable[[Values], list[Any]]) -> LaunchDescription:
    """Return a description whose actions `build` makes from the arguments' values."""
    arguments = {
        **arguments,
        **{name: rest for name, rest in COMMON.items() if name not in arguments},
    }

    def actions(context: Any) -> list[Any]:
        return build({name: context.launch_configurations[name] for name in arguments})

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=actions)])


def layers(values: Values) -> tuple[list[str], list[str], list[str]]:
    """Return the arguments of `load_settings`."""
    chosen = [f"filter={values['filter']}"] if values.get("filter", "auto") != "auto" else []
    return listed(values["config"]), listed(values["calib"]), [*values["set"].split(), *chosen]


def is_true(values: Values, name: str) -> bool:
    """Return a Boolean argument."""
    if values[name].lower() not in ("true", "false", "1", "0"):
        raise EqfError(f"{name} must be true or false, not '{values[name]}'")
    return values[name].lower() in ("true", "1")


def saved(settings: Settings) -> str:
    """Return a file that holds the settings for as long as the launch lasts."""
    folder = tempfile.mkdtemp(prefix="eqf_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    save_settings(settings, Path(folder, "settings.yaml"))
    return str(Path(folder, "settings.yaml"))


def nodes(
    values: Values,
    settings: Settings | None = None,
    topics: Mapping[str, str] | None = None,
    simulated_time: bool = False,
) -> list[Any]:
    """Return the nodes, which are started again if they die, and RViz2 if it is wanted."""
    settings = settings or load_settings(*layers(values))
    mend_rig(settings)  # fail here, once, and not in each node as it is started again
    if settings.filter == "vio":
        require_camera_pose(settings.camera)
    parameters = {"config": saved(settings), "use_sim_time": simulated_time}
    names = ["frontend_node"] if uses(settings.filter, Tracks) else []
    chosen = listed(values.get("nodes", "frontend,sensors,estimator"))
    if unknown := set(chosen) - {"frontend", "sensors", "estimator"}:
        raise EqfError(f"nodes must be among frontend, sensors and estimator, not {unknown.pop()}")
    actions = [
        Node(
            package="eqf_ros",
            executable=name,
            namespace=values["namespace"],
            parameters=[parameters],
            remappings=[(own, topic) for own, topic in (topics or {}).items() if own != topic],
            output="screen",
            respawn=True,
            respawn_delay=1.0,
        )
        for name in (*names, "sensors_node", "estimator_node")
        if name.removesuffix("_node") in chosen
    ]
    if is_true(values, "rviz"):
        view = Path(get_package_share_directory("eqf_ros"), "config", "eqf.rviz")
        rviz = Node(
            package="rviz2",
            executable="rviz2",
            namespace=values["namespace"],
            arguments=["-d", str(view), "-f", settings.output.odom_frame],
            parameters=[{"use_sim_time": simulated_time}],
            remappings=[(f"/eqf/{name}", f"eqf/{name}") for name in _VIEWED],
        )
        actions.append(rviz)
    return actions


def player(values: Values, words: Sequence[str]) -> Any:
    """Return the `eqf` command that feeds the nodes. Without RViz2, its end ends the launch."""
    namespace = ["--ros-args", "-r", f"__ns:=/{values['namespace'].strip('/')}"]
    return ExecuteProcess(
        cmd=[sys.executable, "-m", "eqf_ros", *words, *namespace],
        name="eqf_play",
        output="screen",
        on_exit=None if is_true(values, "rviz") else Shutdown(),
    )
