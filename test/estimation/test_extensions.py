"""Each extension of the MSCEqF, on a simulated flight that goes wrong without it."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros import Settings, load_settings
from eqf_ros.evaluation.errors import honesty, score, trajectory_of
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.camera.track_updates import TrackUpdates
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import InertialState
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.extensions import SWITCHED_OFF
from eqf_ros.settings.schema import entries
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import DOWNWARD_CAMERA, FORWARD_CAMERA, Flight
from eqf_ros.simulation.heights import Ground
from eqf_ros.simulation.paths import HOVER, Lissajous
from eqf_ros.simulation.tracks import Clutter

LIVELY = Lissajous(swing=(0.3, 0.3, 1.2), pace=(0.8, 1.0, 1.2), swing_pace=(2.1, 1.7, 0.35))
GENTLE = Lissajous(swing=(0.05, 0.05, 0.3), pace=(0.2, 0.25, 0.3))
CRUISE = Lissajous((0, 0, 0), swing=(0, 0, 0), heading=1.5, cruise=2.0, rest=-5)
FLIGHT = Flight(LIVELY, 12, camera_rate=10, features=80, pixel_noise=0.2)


def ate(trial):
    if len(trial.estimates) < 20 or trial.estimates[-1].t < 11:  # it gave up
        return np.inf
    return score(trial.truth, trajectory_of(trial.estimates))["se3_m"]


def sigmas(trial):
    return honesty(trial.errors)["sigmas"]


def sigmas_or_silence(trial):
    """A filter that stops must say why."""
    if trial.estimates[-1].t < 11:
        return 0 if "stay fixed in the image" in str(trial.estimator.warnings) else np.inf
    return sigmas(trial)


def typical(trial):
    return honesty(trial.errors)["typical"]


def largest_error(trial):
    return trial.errors.distance.max()


def heading_sigmas(trial):
    errors = trial.errors
    return np.abs(errors.error[-1, 2]) / errors.covariance[-1, 2, 2] ** 0.5


def stretch(trial):
    track = trajectory_of(trial.estimates)
    return abs(track.position.std(0).sum() / trial.truth.at(track.t).std(0).sum() - 1)


def focal_error(trial):
    found = trial.estimates[-1].calibration["intrinsics"].value
    return np.abs(found - FORWARD_CAMERA.intrinsics).max()


def camera_rotation_sigmas(trial):
    true = np.reshape(FORWARD_CAMERA.T_imu_cam, (4, 4))[:3, :3]
    found = [estimate.calibration["camera_rotation"] for estimate in trial.estimates]
    return max(np.abs(so3.log(true @ so3.exp(-c.value)) / c.sigma).max() for c in found)


def imu_fault(gyro=1.0, accel=1.0):
    return faults.during(ImuBlock, 0, 99, lambda b: ImuBlock(b.t, gyro * b.gyro, accel * b.accel))


def blow(t):
    """The accelerometer misses 1 m/s."""
    return faults.during(
        ImuBlock,
        0,
        99,
        lambda b: replace(b, accel=b.accel - 20 * (abs(b.t - t) < 0.025)[:, None] * so3.E3),
    )


def turned_camera(angle):
    T_imu_cam = np.reshape(FORWARD_CAMERA.T_imu_cam, (4, 4)).astype(float)
    T_imu_cam[:3, :3] = so3.exp(angle * np.array([0.6, -0.64, 0.48])) @ T_imu_cam[:3, :3]
    return T_imu_cam.ravel()


def case(figure, limit, values=None, troubles=(), **changes):
    """The `figure` is within the `limit` with the extension, and beyond it without."""
    return figure, limit, values or {}, troubles, replace(FLIGHT, **changes)


CASES = {
    "time_offset": case(ate, 0.03, {"camera.time_offset": 0.03}),
    "distortion": case(ate, 0.03, {"camera.distortion": (-0.2, 0.04, 0, 0)}),
    "rolling_shutter": case(
        ate, 0.02, {"camera.readout": 0}, camera=replace(FORWARD_CAMERA, readout=0.04)
    ),
    "accelerometer_scale": case(typical, 1.3, troubles=[imu_fault(accel=1.02)]),
    "track_noise": case(ate, 0.02, clutter=Clutter(sliding=0.6)),
    "common_drift": case(heading_sigmas, 1.7, clutter=Clutter(sliding=0.9), seconds=20),
    "keyframes": case(
        ate, 0.1, path=GENTLE, clutter=Clutter(sliding=0.9), pixel_noise=0.1, seconds=25
    ),
    "distant_tracks": case(ate, 0.3, scenery=(150, 300)),
    "undelayed_landmarks": case(largest_error, 0.1, path=HOVER, shaking=0.06),
    "scale_observability": case(stretch, 0.03, shaking=0.12, seconds=20),
    "unknown_scale": case(sigmas, 3, path=CRUISE, scenery=(70, 90), seconds=8),
    "lens_hold": case(focal_error, 0.5, path=replace(LIVELY, rest=100), shaking=0.05, seconds=30),
    "underweighting": case(
        camera_rotation_sigmas,
        4,
        {"camera.T_imu_cam": turned_camera(0.5), "msceqf.camera_rotation_sigma": 0.52},
        seed=2,
    ),
    "covariance_matching": case(focal_error, 3, {"camera.intrinsics": (529, 529, 376, 240)}),
    "recovery": case(ate, 0.05, troubles=[blow(6)]),
    "adaptive_imu_noise": case(sigmas, 3, shaking=0.1),
    "adaptive_gyro_noise": case(ate, 0.1, troubles=[imu_fault(gyro=np.array([1.04, 0.96, 1.02]))]),
    "ground_ranges": case(
        largest_error,
        1,
        path=replace(CRUISE, cruise=4.0),
        camera=DOWNWARD_CAMERA,
        range_rate=20,
        ground=Ground(-20),
        shaking=0.03,
        seconds=25,
    ),
    "stuck_tracks": case(
        sigmas_or_silence,
        3,
        clutter=Clutter(stuck=0.9),
        path=replace(LIVELY, swing=(0.05, 0.05, 1.2)),
    ),
}


# One run of these varies by a factor of three, so they are judged by the median.
SEEDS = {"track_noise": range(5), "scale_observability": range(5)}


def figures(name):
    figure, _, values, troubles, flight = CASES[name]
    flights = [replace(flight, seed=seed) for seed in SEEDS.get(name, [flight.seed])]
    return [
        np.median([figure(fly(each, flight_settings(each, own), troubles)) for each in flights])
        for own in (values, values | SWITCHED_OFF[name])
    ]


@pytest.mark.parametrize("name", CASES)
def test_a_flight_goes_wrong_without_the_extension(name):
    with_it, without_it = figures(name)
    assert with_it < CASES[name][1] < without_it


def test_track_batching_halves_the_updates_by_tracks(monkeypatch):
    updates = []
    finished = TrackUpdates._finished
    monkeypatch.setattr(TrackUpdates, "_finished", lambda *a: updates.append(1) or finished(*a))
    counts = []
    for values in ({}, SWITCHED_OFF["track_batching"]):
        updates.clear()
        assert ate(fly(FLIGHT, flight_settings(FLIGHT, values))) < 0.03
        counts.append(len(updates))
    assert counts[0] < 0.8 * counts[1]


def test_every_extension_has_a_case():
    assert {*CASES, "track_batching"} == set(SWITCHED_OFF)


def test_the_thesis_preset_has_no_extension_and_25_core_states():
    settings = flight_settings(FLIGHT, None, ["thesis"])
    values = {key: value for key, value, _ in entries(settings)}
    defaults = {key: value for key, value, _ in entries(Settings())}
    for switches in SWITCHED_OFF.values():
        assert all(values[key] == value != defaults[key] for key, value in switches.items())
    assert settings.msceqf == load_settings(["thesis"]).msceqf

    state = InertialState(np.eye(3), np.zeros(3), np.zeros(3), np.zeros(6))
    eqf = EqF(SemiDirectBias(state, np.ones(12), 9.81), np.eye(15))
    Msceqf(eqf, settings)
    assert eqf.core == 25 and len(eqf.covariance) == 25 + 6 * settings.msceqf.clones
