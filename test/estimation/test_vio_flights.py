"""The camera filter from end to end, on simulated tracks and rendered images."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from eqf_ros.aids.status import State
from eqf_ros.evaluation.errors import score, trajectory_of
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.lie import se3, so3
from eqf_ros.samples import Image, ImuBlock, Tracks
from eqf_ros.settings.rig import CameraSettings
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import FORWARD_CAMERA, Flight
from eqf_ros.simulation.paths import HOVER, ROOM, Lissajous

LIVELY = replace(ROOM, swing=(0.3, 0.3, 1.2), pace=(0.8, 1.0, 1.2))
FISHEYE = CameraSettings(
    (512, 512), (130, 130, 256, 256), "equidistant", (0, 0, 0, 0), FORWARD_CAMERA.T_imu_cam
)


def flown(flight, values=None, troubles=(), configs=()):
    return fly(flight, flight_settings(flight, values, configs), troubles)


def aligned_error(trial):
    return score(trial.truth, trajectory_of(trial.estimates))["se3_m"]


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"msceqf.landmarks": 0},
        {"msceqf.parametrisation": "euclidean", "msceqf.projection": "plane"},
        {"msceqf.parametrisation": "polar"},
        {"msceqf.triangulation": "linear"},
        {"msceqf.triangulation": "two-stage"},
        {"msceqf.curvature_correction": True},
        {"msceqf.zero_velocity": False},
    ],
    ids=str,
)
def test_every_option_follows_a_flight(values):
    trial = flown(Flight(LIVELY, 10, lens_error=(0, 0, 0)), values)
    assert trial.estimates[0].t < 1 and trial.estimates[-1].t > 9.9
    assert aligned_error(trial) < 0.05 and trial.states[-1] is State.TRACKING
    held = trial.estimates[-1].figures["landmarks"]
    assert held == 0 if values.get("msceqf.landmarks") == 0 else held > 10


@pytest.mark.parametrize("projection", ["plane", "sphere"])
def test_a_fisheye_that_sees_past_90_degrees(projection):
    flight = Flight(LIVELY, 10, camera=FISHEYE)
    assert aligned_error(flown(flight, {"msceqf.projection": projection})) < 0.1


def test_start_from_rest_with_the_motors_on():
    trial = flown(Flight(replace(ROOM, rest=100), 20, vibration=1.5))
    assert trial.estimates[0].t < 1 and trial.errors.distance.max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_start_in_motion(seed):
    path = replace(LIVELY, rest=-5.0 - 3 * seed)
    trial = flown(Flight(path, 10, seed, bias_sigma=(0.04, 0.1), lens_error=(0, 0, 0)))
    assert trial.estimates[0].t < 3 and aligned_error(trial) < 0.1


def test_start_from_a_given_state():
    flight = Flight(replace(LIVELY, rest=-5), 6)
    truth = flight.recording().truth
    state = [*truth.quaternion_xyzw[0], *truth.velocity[0], *truth.position[0], *np.zeros(6)]
    trial = flown(flight, {"start.state": state})
    assert trial.estimates[0].t == 0
    assert np.linalg.norm(trial.estimates[-1].position - truth.position[-10]) < 0.1


@pytest.mark.parametrize(
    "path",
    [replace(LIVELY, stop=(10.0, 70.0)), HOVER, replace(HOVER, rest=-5)],
    ids=["stop", "hover", "hover from the start"],
)
def test_a_minute_without_travel_drifts_under_5_cm(path):
    trial = flown(Flight(path, 70, camera_rate=10, features=60, vibration=0.5))
    error = trial.errors.error[trial.errors.t >= 10, 6:]
    assert trial.estimator.resets == 0 and np.linalg.norm(error[-1] - error[0]) < 0.05


@pytest.mark.parametrize("speed", [0.02, 0.1])
def test_slow_steady_motion_does_not_lock_the_filter(speed):
    path = Lissajous((0, 0, 0), swing=(0, 0, 0), heading=1.2, cruise=speed)
    trial = flown(Flight(path, 30, camera_rate=10, lens_error=(0, 0, 0)))
    assert np.linalg.norm(trial.estimates[-1].position) > 0.5 * speed * 27.5
    assert trial.errors.nees()[-1] < 4


def test_far_scenery_gives_no_fly_away():
    trial = flown(Flight(replace(ROOM, reach=(8.0, 6.0, 2.0)), 30, scenery=(20, 100)))
    assert trial.estimator.resets == 0 and trial.errors.distance.max() < 1.0
    assert trial.errors.nees().mean() < 3


@pytest.mark.parametrize(
    "spoil", [np.zeros_like, lambda pixels: cv2.blur(pixels, (61, 61))], ids=["blank", "blurred"]
)
def test_recovery_after_two_seconds_of_useless_images(spoil):
    fault = faults.during(Image, 7, 9, lambda image: Image(image.t, spoil(image.pixels)))
    trial = flown(Flight(LIVELY, 13, images=True), troubles=[fault])
    assert trial.estimator.resets == 0 and trial.states[-1] is State.TRACKING
    assert trial.errors.distance[-1] < 0.15


def test_the_time_offset_converges_from_30_ms():
    flight = Flight(LIVELY, 12, camera=replace(FORWARD_CAMERA, time_offset=0.03))
    trial = flown(flight, {"camera.time_offset": 0.0})
    assert trial.estimates[-1].calibration["time_offset"].value == pytest.approx(0.03, abs=0.002)


def test_a_rough_pose_and_rough_intrinsics_converge():
    T = np.reshape(FORWARD_CAMERA.T_imu_cam, (4, 4))
    wrong = se3.pose(
        so3.exp(np.radians(30) * np.array([0.6, 0, 0.8])) @ T[:3, :3], T[:3, 3] + 0.058
    )
    values = {
        "camera.T_imu_cam": wrong.ravel(),
        "camera.intrinsics": np.add(FORWARD_CAMERA.intrinsics, [50, -50, 50, -50]),
        "msceqf.intrinsics_sigma": 50,
    }
    trial = flown(Flight(LIVELY, 30), values, configs=["rough-calibration"])
    found = trial.estimates[-1].calibration
    turn = so3.log(so3.exp(found["camera_rotation"].value) @ T[:3, :3].T)
    assert np.degrees(np.linalg.norm(turn)) < 1
    assert found["intrinsics"].value == pytest.approx(FORWARD_CAMERA.intrinsics, abs=3)


def test_long_darkness_is_told_and_the_next_run_continues_from_the_last_pose():
    # The gyro drifts in the dark, so that the dead reckoning is too wrong to continue from.
    drift = faults.during(ImuBlock, 20, 38, lambda imu: replace(imu, gyro=imu.gyro + 0.01))
    troubles = [faults.darkness(5, 38), drift]
    trial = flown(Flight(LIVELY, 45, seed=1, camera_rate=10), troubles=troubles)
    t = np.array([estimate.t for estimate in trial.estimates])
    after = int(np.diff(t).argmax()) + 1
    assert trial.estimator.resets == 1 and t[after] - t[after - 1] > 2
    assert trial.states[after - 1] is State.DEGRADED and trial.states[-1] is State.TRACKING
    assert trial.estimates[after].position == pytest.approx(trial.estimates[after - 1].position)
    assert trial.estimates[after].T_map_odom == pytest.approx(np.eye(4), abs=1e-9)
    assert trial.errors.nees()[-1] < 5  # the covariance owns up to the gap


def test_tracks_that_contradict_the_imu_lose_the_filter():
    fault = faults.during(ImuBlock, 6, 99, lambda imu: replace(imu, gyro=-imu.gyro))
    trial = flown(Flight(LIVELY, 10), troubles=[fault])
    assert trial.estimator.resets >= 1
    assert State.TRACKING not in [
        s for s, e in zip(trial.states, trial.estimates, strict=True) if e.t > 8
    ]


def test_darkness_and_close_walls_are_not_taken_for_a_wrong_calibration():
    flight = Flight(
        replace(LIVELY, swing_pace=(2.1, 1.7, 0.35)), 20, camera_rate=10, scenery=(1.5, 3)
    )
    trial = flown(flight, troubles=[faults.darkness(4, 7), faults.darkness(15, 17)])
    assert trial.states[-1] is State.TRACKING and not trial.estimator.warnings


def test_nan_pixels_are_ignored():
    def spoil(tracks):
        return Tracks(tracks.t, tracks.ids, np.where(tracks.ids[:, None] % 7, tracks.uv, np.nan))

    assert (
        aligned_error(flown(Flight(LIVELY, 8), troubles=[faults.during(Tracks, 0, 99, spoil)]))
        < 0.05
    )
