"""Real firmware. Name its simulator builds in EQF_ARDUCOPTER and EQF_PX4."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from eqf_ros.cli import main
from eqf_ros.simulation.firmware import flight
from eqf_ros.simulation.firmware.imu_faults import HardLanding, spoiled
from eqf_ros.simulation.multirotor import HOVER_THRUST, Multirotor


@pytest.fixture(params=["EQF_ARDUCOPTER", "EQF_PX4"])
def fly(request, tmp_path):
    if not (binary := os.environ.get(request.param)):
        pytest.skip(f"{request.param} names no firmware")

    def flown(*words):
        command = [sys.executable, "-m", "eqf_ros", "sitl", binary, "--out", tmp_path, *words]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0 and (tmp_path / "report.html").exists(), done.stderr
        return json.loads((tmp_path / "summary.json").read_text())["sitl"]

    return flown


@pytest.mark.parametrize(
    "words, limit",
    [
        ([], 0.1),
        (["--fault=restart"], 0.3),
        (["--fault=darkness"], 0.3),
        (["--fault=gyro-step", "--wind=4"], 0.3),
        (["--fault=motors-bias"], 0.3),
        (["--ros"], 0.1),
    ],
)
def test_the_square_is_flown_on_the_estimate(fly, words, limit):
    found = fly(*words)
    assert found["outcome"] == "landed" and found["flew_the_square"] and found["jumps"] == 0
    assert found["largest_error_m"] < limit and found["top_speed_m_s"] > 1.8


def test_with_the_camera_dead_the_failsafe_takes_over(fly):
    found = fly("--fault=dead-camera", "--set=drag.enabled=false")
    assert found["odometry_stopped_s"] < 3 < found["failsafe_s"] and found["largest_error_m"] < 0.5


def test_it_flies_again_after_a_hard_landing(fly):
    found = fly("--fault=hard-landing")
    assert found["outcome"] == "landed" and found["flights"] == 2 and found["flew_the_square"]


def test_an_outage_of_gnss_is_no_step(fly):
    found = fly("--filter=fused", "--fault=gnss-outage")
    assert found["frame"] == "map" and found["flew_the_square"] and found["largest_step_m"] < 0.05


@pytest.mark.parametrize(
    "words, cause",
    [
        (["absent"], "is not a program"),
        ([sys.executable], "neither ArduCopter's nor PX4's"),
        (["absent", "--parameter=a;b=1"], "NAME=NUMBER"),
        (["absent", "--fault=gnss-outage"], "--filter fused"),
    ],
)
def test_bad_arguments_are_named_before_anything_starts(eqf, tmp_path, words, cause):
    status, said = eqf("sitl", *words, "--out", tmp_path / "out")
    assert status == 2 and cause in said and not (tmp_path / "out").exists()


def test_the_command_offers_each_fault():
    assert set(main.FAULTS) == {*flight.FAULTS, *flight.STANDING_FAULTS}


def test_the_quadrotor_stands_and_its_imu_tells_its_motion():
    vehicle = Multirotor(0.0, 9.81, np.random.default_rng(0))
    assert vehicle.step(np.zeros(4), 0.001) == pytest.approx([0, 0, 0, 0, 0, 9.81])
    velocity = np.zeros(3)
    for _ in range(1000):  # the front right and back left rotors turn anticlockwise
        readings = vehicle.step(2 * HOVER_THRUST + np.array([0.01, 0.01, 0, 0]), 0.001)
        velocity += 0.001 * (vehicle.R @ readings[3:] - [0, 0, 9.81])
    assert not vehicle.stands and readings[2] < -0.1
    assert velocity == pytest.approx(vehicle.velocity, abs=1e-3)


def test_a_hard_landing_clips_and_a_wind_blows_the_vehicle_away():
    vehicle = Multirotor(0.0, 9.81, np.random.default_rng(0), wind=4.0)
    vehicle.position = np.array([0.0, 0.0, 0.5])
    vehicle.velocity = np.array([0.0, 0.0, -0.7])
    landing = HardLanding()
    missed = 0.0
    for _ in range(600):
        landing.step(vehicle, True)
        readings = vehicle.step(np.full(4, 0.5 * (not vehicle.stands and not missed)), 1e-3)
        missed += 1e-3 * (readings - spoiled(readings, vehicle, set()))[5]
    assert vehicle.stands and 1 < missed < 2.5 and vehicle.position[0] > 0.02
