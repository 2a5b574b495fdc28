"""The attitude filter from end to end, on simulated flights."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros.evaluation.errors import score, trajectory_of
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.lie import so3
from eqf_ros.samples import MagBlock
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import Flight
from eqf_ros.simulation.paths import Lissajous

HAND = Lissajous((0.2, 0.2, 0.1), (2.0, 2.6, 3.1), (0.9, 0.8, 2.0), heading=2.0, rest=2)
FLIGHT = Flight(HAND, 40, camera_rate=0, mag_rate=50, bias_sigma=(0.005, 0.02))


def errors(flight, values=None, troubles=()):
    trial = fly(flight, flight_settings(flight, {"filter": "attitude", **(values or {})}), troubles)
    return trial, score(trial.truth, trajectory_of(trial.estimates[100:]))


@pytest.mark.parametrize("symmetry", ["tg", "iekf"])
def test_gravity_and_a_magnetometer(symmetry):
    assert errors(FLIGHT, {"attitude.symmetry": symmetry})[1]["raw_rad"] < 0.02


def test_rotation_at_ten_radians_a_second():
    assert errors(replace(FLIGHT, path=replace(HAND, swing_pace=(7, 6, 5))))[1]["raw_rad"] < 0.04


def test_gravity_alone_gives_the_tilt():
    assert errors(replace(FLIGHT, mag_rate=0))[1]["tilt_rad"] < 0.015


def test_a_magnet_passes_by():
    magnet = faults.during(MagBlock, 15, 25, lambda mag: replace(mag, field=mag.field + 2e-5))
    trial, found = errors(FLIGHT, troubles=[magnet])
    assert found["raw_rad"] < 0.03 and "compass" in trial.estimator.warnings[0]


def test_two_antennas_give_the_heading():
    arms = ((0.5, 0.0, 0.0), (-0.5, 0.0, 0.0))
    flight = replace(FLIGHT, mag_rate=0, gnss_rate=5, gnss_sigma=0.02, lever_arms=arms)
    assert errors(flight, {"gnss.lever_arms": np.ravel(arms)})[1]["raw_rad"] < 0.02


@pytest.mark.parametrize("symmetry", ["tg", "iekf"])
def test_the_magnetometers_rotation_is_calibrated(symmetry):
    flight = replace(FLIGHT, seconds=120, mag_rotation=(5, -8, 10))
    values = {
        "attitude.calibrate": True,
        "attitude.symmetry": symmetry,
        "magnetometer.rotation_sigma": 0.2,
    }
    found = errors(flight, values)[0].estimates[-1].calibration["magnetometer_rotation"].value
    assert np.degrees(np.linalg.norm(so3.log(so3.exp(found) @ flight.R_imu_mag.T))) < 2
