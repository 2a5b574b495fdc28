"""Rotor drag: what it learns, what it buys, and where it must stay out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from eqf_ros import Estimator, Replay, prepare
from eqf_ros.aids.drag.aid import DragAid
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.filters.inertial import InertialState
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock, LocalFix
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import Flight

ROTORS = paths.OnRotors(paths.ROOM, drag=0.2, wind=(2.0, 0.0, 0.0))
SHAKEN = {"vibration": 1.0, "shaking": 0.02}
FLIGHTS = {
    "vio": Flight(ROTORS, 55, camera_rate=10, features=50, **SHAKEN),
    "ins": Flight(ROTORS, 55, camera_rate=0, gnss_rate=5, mag_rate=20, **SHAKEN),
}
OUTAGE = faults.darkness(25, 99), faults.outage(LocalFix, 25, 99)


def flown(flight, troubles=OUTAGE, **values):
    return fly(flight, flight_settings(flight, values), troubles)


def was_fused(estimates):
    return any("drag_nis" in estimate.figures for estimate in estimates)


def worst_sigmas(trial, rows):
    errors = trial.errors
    sigma = np.sqrt(errors.covariance[:, rows, rows].trace(0, 1, 2))
    return (np.linalg.norm(errors.error[:, rows], axis=1) / sigma)[errors.t > 25].max()


def gyro_shift(block):
    return ImuBlock(block.t, block.gyro + np.array([5e-4, -5e-4, 0]), block.accel)


@pytest.mark.parametrize("name", FLIGHTS)
def test_it_is_learned_and_changes_nothing_while_the_velocity_is_known(name):
    flight = replace(FLIGHTS[name], seconds=30)
    with_it, without = (flown(flight, (), **{"drag.enabled": on}) for on in (True, False))
    last = with_it.estimates[-1]
    assert last.figures["drag_coefficient"] == pytest.approx(0.2, abs=0.02)
    assert last.figures["wind_speed"] == pytest.approx(2.0, abs=0.5)
    assert last.position == pytest.approx(without.estimates[-1].position, abs=1e-8)


@pytest.mark.parametrize("name", FLIGHTS)
def test_it_bounds_the_drift_of_an_outage(name):
    troubles = [*OUTAGE, faults.during(ImuBlock, 25, 99, gyro_shift)]
    errors = []
    for on in (True, False):
        trial = flown(FLIGHTS[name], troubles, **{"drag.enabled": on})
        end = trial.estimator.output.dead_reckoning.propagated
        moved = np.linalg.norm(end.position[:2] - trial.estimates[0].position[:2])
        errors.append(moved - np.linalg.norm(trial.truth.at(np.array([end.t]))[0, :2]))
    assert abs(errors[0]) < 0.5 * abs(errors[1])


@pytest.mark.parametrize("name", FLIGHTS)
@pytest.mark.parametrize("rise", [2, 10])
def test_a_gust_is_no_confident_error(name, rise):
    path = replace(ROTORS, gust=(0.0, 3.0, 0.0), gust_rise=(30, 30 + rise))
    trial = flown(replace(FLIGHTS[name], path=path))
    assert was_fused(trial.estimates)
    assert max(worst_sigmas(trial, slice(3, 5)), worst_sigmas(trial, slice(6, 8))) < 3.5


def test_the_odometry_still_stops_by_its_sigma():
    times = []

    class Listening(Estimator):
        def push(self, sample):
            estimates = super().push(sample)
            if estimates and (odometry := self.odometry()):
                times.append(odometry.t)
            return estimates

    flight = replace(FLIGHTS["vio"], seconds=40)
    trial = fly(flight, flight_settings(flight), OUTAGE, Listening)
    assert 25 + 2.8 < times[-1] < 35 and "sigma has grown" in trial.estimator.output.silence


def plane(t):
    """Coordinated turns in a wind, at an airspeed that changes, with its angle of attack."""

    def position(t):
        heading = 0.25 * t
        radius = 70 + 8 * np.sin(0.3 * t)
        return np.column_stack([radius * np.sin(heading) + 3 * t, -radius * np.cos(heading), 0 * t])

    before, p, after = (position(t + d) for d in (-0.05, 0, 0.05))
    airspeed = (after - before) / 0.1 - [3, 0, 0]
    speed = np.linalg.norm(airspeed, axis=1, keepdims=True)
    left = np.cross((after - 2 * p + before) / 0.05**2 + [0, 0, 9.81], airspeed)
    left /= np.linalg.norm(left, axis=1, keepdims=True)
    wind_axes = np.stack([airspeed / speed, left, np.cross(airspeed / speed, left)], 2)
    return wind_axes @ Rotation.from_rotvec(-20 / speed**2 * [0, 1, 0]).as_matrix(), p


@pytest.mark.parametrize("path", [paths.ROOM, paths.FIELD, plane])
def test_a_rig_that_is_carried_or_a_plane_gets_no_update(path):
    trial = flown(replace(FLIGHTS["ins"], path=path, seconds=70), [faults.outage(LocalFix, 60, 99)])
    assert trial.estimates[-1].t > 62 and not was_fused(trial.estimates)


def test_a_real_car_gets_no_update(data):
    recording, settings = prepare(data / "flights/car_rtk")
    recording.gnss = [fix for fix in recording.gnss if (fix.t - recording.imu.t[0]) % 75 < 65]
    estimates = list(Replay(recording, settings, end=300))
    assert len(estimates) > 1000 and not was_fused(estimates)


def test_there_is_no_update_once_the_motors_have_stopped():
    flight = FLIGHTS["ins"]
    shaking = flight.errors()[1] - flight.errors()[0]

    def quiet(block):
        own = shaking[np.round(200 * block.t).astype(int)]
        return ImuBlock(block.t, block.gyro - own[:, :3], block.accel - own[:, 3:])

    trial = flown(flight, [*OUTAGE, faults.during(ImuBlock, 30, 99, quiet)])
    assert was_fused(e for e in trial.estimates if e.t < 30)
    assert not was_fused(e for e in trial.estimates if e.t > 35)


def test_a_multirotor_that_is_then_carried_for_long_does_not_count_as_flying():
    flight = replace(FLIGHTS["ins"], seconds=80)
    shaking = flight.errors()[1] - flight.errors()[0]

    def quiet(block):
        own = 0.95 * shaking[np.round(200 * block.t).astype(int)]
        return ImuBlock(block.t, block.gyro - own[:, :3], block.accel - own[:, 3:])

    trial = flown(flight, [faults.outage(LocalFix, 70, 99), faults.during(ImuBlock, 25, 99, quiet)])
    assert "drag_coefficient" in trial.estimates[-1].figures and not was_fused(trial.estimates)


def test_a_cruise_under_a_still_image_is_not_taken_for_a_hover():
    def cruising(t):
        R, position = paths.Lissajous(stop=(22, 99))(t)
        since = np.maximum(t - 22, 0)
        return R, position + np.outer(6 * (since - 2 * np.tanh(since / 2)), [1, 0, 0])

    flight = replace(FLIGHTS["vio"], path=paths.OnRotors(cruising), seconds=42)
    far = replace(flight, scenery=(5e4, 6e4)).recording().camera
    distant = dict(zip(far.t.tolist(), far.read(np.arange(len(far.t))), strict=True))
    troubles = [
        faults.during(type(distant[0.0]), 30, 99, lambda tracks: distant[tracks.t]),
        faults.outage(ImuBlock, 30, 31),
    ]
    ends = [flown(flight, troubles, **{"drag.enabled": on}).estimates[-1] for on in (True, False)]
    assert ends[0].t < 31 and ends[1].t > 40 and np.linalg.norm(ends[1].velocity) < 1


@pytest.mark.parametrize("symmetry", ["mekf", "tfg", "sd"])
def test_the_matrix_is_the_derivative_of_the_velocity_in_the_body(symmetry, monkeypatch):
    aids = []
    monkeypatch.setattr(DragAid, "start", lambda aid, t: aids.append(aid))
    flown(replace(FLIGHTS["ins"], seconds=8), (), **{"ins.symmetry": symmetry})
    navigation = aids[-1].eqf.navigation
    R = so3.exp(np.array([0.3, -0.5, 1.0]))
    state = InertialState(R, np.array([3.0, -2, 1]), np.array([5.0, 2, -4]), np.full(6, 0.02))
    navigation.state = state
    J = aids[-1].by_velocity()
    for column, delta in zip(J.T, 1e-6 * np.eye(navigation.dim), strict=True):
        navigation.state = state
        navigation.correct(delta)
        change = navigation.state.v @ navigation.state.R - state.v @ R
        assert R @ change / 1e-6 == pytest.approx(column, abs=1e-4)
