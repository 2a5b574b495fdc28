"""The accuracy that the docs promise on real data."""

import json

import numpy as np
import pytest

from eqf_ros import Replay, State, load_settings, prepare
from eqf_ros.evaluation.errors import score
from eqf_ros.recordings.images import file_pixels
from eqf_ros.recordings.readers import open_recording, read_poses


def summary(eqf, out, *words):
    assert eqf("run", *words, "--out", out)[0] == 0
    return json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize(
    ("name", "start", "most"), [("euroc_MH_01_real", 0, 0.01), ("euroc_MH_01_tracks", 22, 1.0)]
)
def test_euroc(eqf, data, tmp_path, name, start, most):
    found = summary(eqf, tmp_path, data / "vio" / name, "--start", start)
    assert found["errors"]["se3_m"] < most and found["first_pose_s"] < start + 3
    assert not found["warnings"]


@pytest.mark.parametrize(
    "name", ["ardupilot3_quad.bin", "ardupilot4_quad.BIN", "px4_quad.ulg", "px4_plane.ulg"]
)
def test_flight_logs(eqf, data, tmp_path, name):
    pytest.importorskip("pyulog" if name.endswith("ulg") else "pymavlink")
    log = data / "flights" / name
    warnings = summary(eqf, tmp_path, log)["warnings"]
    autopilot = read_poses(log.with_suffix(".autopilot.tum"))
    errors = score(autopilot, read_poses(tmp_path / "trajectory.tum"))
    assert errors["se3_m"] <= 1.0 and score(read_poses(log), autopilot)["raw_rad"] < 0.02
    if name.startswith("ardupilot4"):
        assert errors["tilt_rad"] <= 0.04 and any("compass" in warning for warning in warnings)
    else:
        assert errors["tilt_rad"] <= 0.03 and errors["raw_rad"] <= 0.06


@pytest.mark.parametrize("name", ["ardupilot4_quad.BIN", "px4_quad.ulg"])
def test_a_log_that_is_cut_off(data, tmp_path, name):
    pytest.importorskip("pyulog" if name.endswith("ulg") else "pymavlink")
    whole = (data / "flights" / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 3])
    recording = open_recording(tmp_path / name)
    assert len(recording.imu.t) > 300 and any("cut" in warning for warning in recording.warnings)


def test_the_choice_of_a_sensors_instance(eqf, data):
    pytest.importorskip("pymavlink")
    log = data / "flights/ardupilot4_quad.BIN"
    first, second = (
        open_recording(log, load_settings(overrides={"log.magnetometer": n})) for n in (0, 1)
    )
    assert not np.allclose(first.mag.field[:50], second.mag.field[:50], atol=1e-7)
    assert "has only: 0" in eqf("check", log, "--set", "log.imu=7")[1]


@pytest.mark.parametrize("name", ["broad_02_slow_rotation", "broad_16_fast_translation"])
def test_broad(eqf, data, tmp_path, name):
    found = summary(eqf, tmp_path, data / "attitude" / name)
    assert found["filter"] == "attitude" and found["errors"]["raw_rad"] <= 0.03


def test_a_ros_1_bag_of_a_ground_robot(eqf, data, tmp_path):
    pytest.importorskip("rosbags")
    found = summary(eqf, tmp_path, data / "formats/husky_imu_gnss_ros1.bag", "--end", 100)
    assert (found["filter"], found["resets"]) == ("ins", 0) and found["last_pose_s"] > 99


@pytest.mark.parametrize(
    ("preset", "file"),
    [("tumvi", "camchain-imucam-imucalib.yaml"), ("uzhfpv", "camchain-snapdragon.yaml")],
)
def test_the_presets_hold_what_kalibr_wrote(data, preset, file):
    given, shipped = (
        load_settings(calibs=[data / "formats" / preset / file]),
        load_settings([preset]),
    )
    for name in ("intrinsics", "distortion", "T_imu_cam", "time_offset"):
        assert getattr(shipped.camera, name) == pytest.approx(getattr(given.camera, name), abs=1e-8)


def test_a_16_bit_frame_of_tum_vi(data):
    pixels = file_pixels((data / "formats/tumvi/frame_mono16.png").read_bytes())
    assert pixels.shape == (512, 512) and pixels.std() > 15


def test_it_lands_where_it_took_off_while_the_fixes_drift(data):
    pytest.importorskip("pymavlink")
    estimates = list(Replay(*prepare(data / "flights/ardupilot4_height.BIN")))
    assert abs(estimates[-1].position[2] - estimates[0].position[2]) < 0.5


@pytest.mark.parametrize("start", [268, 308, 348])
def test_a_car_finds_its_heading_under_way(data, start):
    replay = Replay(*prepare(data / "flights/car_rtk"), start, start + 35)
    sure = [e for e in replay if replay.estimator.health.state is State.TRACKING]
    fast = [e for e in sure if np.linalg.norm(e.velocity) > 3]
    ahead = [-e.R_world_imu[:, 0] @ e.velocity / np.linalg.norm(e.velocity) for e in fast]
    assert len(ahead) > 50 and min(ahead) > np.cos(np.radians(25))


def test_eurocs_marker_is_taken_out_of_the_truth(data):
    made = data / "formats/made"
    errors = score(read_poses(made / "euroc_vicon"), read_poses(made / "euroc_vicon.perfect.tum"))
    assert errors["se3_m"] < 0.002 and errors["se3_rad"] < 0.002


def test_a_truth_with_an_index_column(data):
    truth = open_recording(data / "formats/made/uzh9").truth
    assert truth.t[0] == 4900 and truth.position[0].tolist() == [7, 3, -1]


def test_a_log_that_ends_as_autopilots_end_them_is_not_damaged(eqf, data, tmp_path):
    pytest.importorskip("pymavlink")
    found = summary(eqf, tmp_path, data / "flights/ardupilot4_height.BIN", "--end", 10)
    assert not any("log" in warning for warning in found["warnings"])
    whole = bytearray((data / "flights/ardupilot4_height.BIN").read_bytes())
    whole[500_000:500_400] = bytes(range(200)) * 2
    (tmp_path / "spoilt.BIN").write_bytes(whole)
    assert "damaged" in open_recording(tmp_path / "spoilt.BIN").warnings[0]
