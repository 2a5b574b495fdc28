"""The checks of the autopilot's parameters, held against the tables of the manual."""

import re
from pathlib import Path

import pytest
from fake_autopilot import GOOD

from eqf_ros.autopilot.parameters import Parameters

MANUAL = (Path(__file__).parents[2] / "docs/autopilots.md").read_text()
# test_link.py has these. They are checked by their effect on the connection, and are not read.
BY_EFFECT = {"SERIALn_PROTOCOL", "SERIALn_BAUD", "SERIALn_OPTIONS", "MAV_n_CONFIG", "SER_TELn_BAUD"}


def in_manual(firmware):
    """Return the names in the first column of a firmware's table."""
    section = MANUAL.split(f"### {firmware}\n")[1].split("\n#")[0]
    cells = re.findall(r"(?m)^\| (`.*?) \|", section)
    return [name for cell in cells for name in re.findall(r"`(\w+)`", cell)]


def problems(firmware, changes, imu_rate=200.0, is_uart=True):
    parameters = Parameters(firmware == "PX4", imu_rate, is_uart, now=0.0)
    values = GOOD[firmware] | changes
    parameters.values = {name: values[name] for name in parameters.names}
    return list(parameters.problems(now=60.0))


@pytest.mark.parametrize("firmware", ["ArduPilot", "PX4"])
def test_every_parameter_in_the_manual_is_checked(firmware):
    names = [name for name in in_manual(firmware) if name not in BY_EFFECT]
    assert len(names) > 10 and problems(firmware, {}) == []
    for name in names:
        own = name.replace("_n_", "_1_")
        (problem,) = problems(firmware, {own: 3 * GOOD[firmware][own] + 77})
        assert own in problem or name in problem


@pytest.mark.parametrize("firmware", ["ArduPilot", "PX4"])
def test_every_parameter_that_is_checked_is_in_the_manual(firmware):
    names = Parameters(firmware == "PX4", 200.0, True, now=0.0).names
    general = {re.sub(r"MAV_\d", "MAV_n", re.sub(r"SRC\d", "SRC1", name)) for name in names}
    assert general <= set(in_manual(firmware))


@pytest.mark.parametrize("name, value", [("IMU_INTEG_RATE", 100), ("EKF2_NOAID_TOUT", 500_000)])
def test_a_value_can_be_too_low_as_well(name, value):
    assert f"{name} is {value}" in problems("PX4", {name: value})[0]


def test_the_odometry_may_be_in_another_set_of_sources():
    second = {name.replace("SRC1", "SRC2"): 6 for name in GOOD["ArduPilot"] if "SRC1" in name}
    assert problems("ArduPilot", second | {"EK3_SRC1_POSXY": 3, "EK3_SRC1_YAW": 1}) == []
    assert "EK3_SRC2_POSZ is 3" in problems("ArduPilot", second | {"EK3_SRC2_POSZ": 3})[0]
    assert problems("ArduPilot", second | {"EK3_SRC2_POSZ": 1}) == []  # the barometer


def test_what_is_not_used_is_not_checked():
    assert problems("PX4", {"MAV_1_CONFIG": 0}, is_uart=False) == []
    assert problems("PX4", {"IMU_INTEG_RATE": 1}, imu_rate=0.0) == []
    assert problems("ArduPilot", {"INS_ACCEL_FILTER": 10}, imu_rate=0.0) == []
