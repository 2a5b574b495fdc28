"""Each launch file under the real `ros2 launch`, which needs this package built by colcon."""

import shutil
import signal
import subprocess

import pytest

pytest.importorskip("launch_ros", reason="launch files need a full ROS 2 installation")

from ament_index_python.packages import get_packages_with_prefixes
from nav_msgs.msg import Odometry

from eqf_ros.evaluation.trial import flight_settings
from eqf_ros.nodes.player import Player
from eqf_ros.settings.calibration import write_kalibr
from eqf_ros.simulation.flight import EPOCH, Flight

pytestmark = [
    pytest.mark.xdist_group("ros"),
    pytest.mark.skipif(
        not shutil.which("ros2") or "eqf_ros" not in get_packages_with_prefixes(),
        reason="ros2 launch needs this package in a sourced workspace",
    ),
]


@pytest.fixture
def launch(rig):
    processes = []

    def start(name, *arguments):
        with (rig.folder / "launch").open("w") as log:
            command = [
                "ros2",
                "launch",
                "eqf_ros",
                f"{name}.launch.py",
                f"namespace:={rig.node.get_namespace()}",
            ]
            processes.append(subprocess.Popen([*command, *arguments], stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.send_signal(signal.SIGINT)
        process.wait(30)


def ends_cleanly(rig, process):
    rig.until(lambda: process.poll() is not None, 90)
    said = rig.log("launch")
    assert process.returncode == 0 and "Traceback" not in said and "has died" not in said, said


@pytest.mark.parametrize("name", ["demo", "replay"])
def test_a_flight_is_played_to_its_end(rig, launch, simulated, name):
    rig.listen("eqf/odometry", Odometry)
    arguments = ["seconds:=5"] if name == "demo" else [f"input:={simulated()}", "config:=pi"]
    ends_cleanly(rig, launch(name, *arguments))
    assert len(rig.heard["eqf/odometry"]) > 50


@pytest.mark.parametrize("name", ["drone", "mavros"])
def test_live_topics_are_remapped(rig, launch, name):
    flight, namespace = Flight(seconds=3, epoch=EPOCH, images=True), rig.node.get_namespace()
    write_kalibr(settings := flight_settings(flight), rig.folder / "kalibr.yaml")
    player = rig.player = Player(rig.node, flight.recording(), settings)
    imu = player.publishers["imu"]
    player.publishers["imu"] = rig.node.create_publisher(imu.msg_type, "fc/imu/data_raw", 200)
    rig.listen("fc/odometry/out", Odometry)  # reliably, as MAVROS does
    arguments = [f"mavros:={namespace}/fc"]
    if name == "drone":
        arguments = [
            "imu:=fc/imu/data_raw",
            "odometry:=fc/odometry/out",
            "filter:=vio",
            "set:=msceqf.clones=7",
        ]
    process = launch(name, f"calib:={rig.folder}/kalibr.yaml", *arguments)
    rig.until(lambda: rig.statuses("estimator_node"))
    rig.play(None, settings)
    last = rig.heard["fc/odometry/out"][-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    process.send_signal(signal.SIGINT)
    ends_cleanly(rig, process)


def test_a_missing_calibration_fails_at_once(rig, launch):
    assert launch("drone", "filter:=vio").wait(60) != 0
    assert "calibration lacks the camera's pose" in rig.log("launch")
