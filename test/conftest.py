import importlib.util
import os
from pathlib import Path

import pytest

from eqf_ros.threads import use_one_thread

use_one_thread()


def pytest_addoption(parser):
    parser.addoption("--require-ros", action="store_true", help="fail where ROS 2 is missing")


def pytest_configure(config):
    missing = [
        name for name in ("rclpy", "tf2_msgs", "cv_bridge") if not importlib.util.find_spec(name)
    ]
    if missing and config.getoption("--require-ros"):
        raise pytest.UsageError(f"ROS 2 is required, and {', '.join(missing)} is missing")


@pytest.fixture(scope="session")
def data():
    """The real recordings, which may not be redistributed with the project."""
    root = Path(os.environ.get("EQF_SHARED", Path(__file__).parents[2] / "shared")) / "data"
    if not root.is_dir():
        pytest.skip("the real recordings are absent: set EQF_SHARED")
    return root


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Return the folder of a short flight with `eqf simulate`'s arguments. Do not change it."""
    from eqf_ros.cli.main import main

    made = {}

    def folder(*words, seconds=5):
        if (key := (*words, seconds)) not in made:
            made[key] = tmp_path_factory.mktemp("simulated") / "flight"
            assert main(["simulate", "--out", str(made[key]), f"--seconds={seconds}", *words]) == 0
        return made[key]

    return folder


@pytest.fixture
def autopilot():
    """A small imitation of ArduPilot on a loopback port of its own."""
    from fake_autopilot import FakeAutopilot

    with FakeAutopilot() as fake:
        yield fake


@pytest.fixture
def eqf(capsys):
    """Run the command. Return its status, and what it printed on either stream."""
    from eqf_ros.cli.main import main

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return run
