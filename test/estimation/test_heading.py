"""The heading from the motion, and a compass that is mounted otherwise than said."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from eqf_ros.aids.status import State
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.samples import LocalFix, MagBlock
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import Flight
from eqf_ros.simulation.paths import Lissajous

DRONE = Flight(paths.FIELD, 30, camera_rate=0, gnss_rate=5, mag_rate=20, imu_rate=100)
ROAD = Lissajous((25.0, 25.0, 0.0), (0.25, 0.3, 1), (0.02, 0.02, 1.0), cruise=8.0, rest=-5)


def tracking(trial):
    return np.array([state is State.TRACKING for state in trial.states])[-len(trial.errors.t) :]


def tilt(trial):
    return np.degrees(np.linalg.norm(trial.errors.error[30:, :2], axis=1))


@pytest.mark.parametrize("heading", np.arange(-3.0, 3.1, 0.75))
def test_a_start_in_motion_finds_any_heading_and_never_claims_a_wrong_one(heading):
    path = replace(ROAD, heading=heading, rest=-5 - 2 * abs(heading))
    flight = replace(DRONE, path=path, mag_rate=0, gnss_sigma=0.01, seconds=20)
    trial = fly(flight, flight_settings(flight))
    yaw, sigma = np.abs(trial.errors.error[:, 2]), np.sqrt(trial.errors.covariance[:, 2, 2])
    assert (yaw < 4 * sigma).all() and yaw[-1] < 0.1 and tracking(trial)[-1]
    assert np.abs([estimate.gyro_bias for estimate in trial.estimates[-50:]]).max() < 0.02


def test_a_steady_cruise_tells_no_heading():
    flight = replace(DRONE, path=replace(ROAD, reach=(0, 0, 0), swing=(0, 0, 0)), mag_rate=0)
    trial = fly(replace(flight, seconds=90), flight_settings(flight))
    assert not tracking(trial).any() and trial.errors.covariance[-1, 2, 2] > 0.5


@pytest.mark.parametrize("turn", [(0, 0, 90), (0, 0, 180), (180, 0, 0), (180, 0, -90)])
def test_a_turned_compass_is_named_with_the_rotation_that_fits(turn):
    flight = replace(DRONE, mag_rotation=turn)
    trial = fly(flight, flight_settings(flight))
    (said,) = [text for text in trial.estimator.warnings if "axes" in text]
    vector = [float(word) for word in said.partition("=[")[2].rstrip("].").split(",")]
    assert Rotation.from_rotvec(vector).as_matrix() == pytest.approx(flight.R_imu_mag, abs=1e-3)
    moved = trial.errors.t > 8
    assert np.abs(trial.errors.error[moved & tracking(trial), 2]).max() < 0.2
    assert tilt(trial)[50:].max() < 3 and not trial.estimator.resets and tracking(trial)[-1]


@pytest.mark.parametrize("name", ["ins", "attitude"])
def test_swapped_axes_are_named_and_tilt_nothing(name):
    flight = replace(DRONE, path=replace(paths.FIELD, reach=(2, 2, 1)))
    swap = faults.during(MagBlock, 0, 30, lambda mag: replace(mag, field=mag.field[:, [1, 0, 2]]))
    settings = flight_settings(flight, {"filter": name})
    trial, sound = fly(flight, settings, [swap]), fly(flight, settings)
    assert any("(y, x, z). That is a mirror" in text for text in trial.estimator.warnings)
    assert tilt(trial)[80:].max() < tilt(sound).max() + 1
    assert abs(trial.errors.error[-1, 2]) < 3 * np.sqrt(trial.errors.covariance[-1, 2, 2]) + 0.05
    assert not sound.estimator.warnings


def test_the_attitude_waits_for_a_slow_compass():
    flight = replace(DRONE, path=replace(paths.HOVER, heading=1.2), gnss_rate=0, seconds=6)
    trial = fly(flight, flight_settings(flight), [faults.outage(MagBlock, 0, 2)])
    true = trial.truth.rotation[0].as_matrix()
    assert trial.estimates[0].t > 1.9
    assert np.abs(trial.estimates[0].R_world_imu - true).max() < 0.15


def test_the_attitudes_sigma_covers_a_manoeuvre():
    path = Lissajous((25.0, 15.0, 2.0), (0.35, 0.45, 0.4), rest=5)
    flight = replace(DRONE, path=path, gnss_rate=0, seconds=60)
    errors = fly(flight, flight_settings(flight)).errors
    assert np.percentile(errors.nees(np.arange(2)), 95) < 4


@pytest.mark.parametrize("offset", [-18.0, 1.7e9])
def test_fixes_on_another_clock_are_named(offset):
    other = faults.during(LocalFix, 0, 30, lambda fix: replace(fix, t=fix.t + offset))
    trial = fly(replace(DRONE, seconds=6), flight_settings(DRONE), [other])
    assert not trial.estimates and "another clock" in trial.estimator.warnings[0]
