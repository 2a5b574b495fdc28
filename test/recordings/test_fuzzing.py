"""Damaged files must give a result or an EqfError, and nothing else.

EQF_FUZZ sets the number of files per parser, for a longer search than the quick default.
"""

import contextlib
import os
import shutil

import numpy as np
import pytest

from eqf_ros import EqfError, Replay, load_settings, prepare
from eqf_ros.recordings.trajectory import read_trajectory
from eqf_ros.settings.load import save_settings
from eqf_ros.settings.rig_check import mend_rig

COUNT = int(os.environ.get("EQF_FUZZ", "25"))
TOKENS = [
    b"nan",
    b"inf",
    b"-1e308",
    b"1e30",
    b"0",
    b"\0",
    b"\n",
    b",",
    b";",
    b'"',
    b"[",
    b"{",
    b": ",
    b"&a",
    b"*a",
    b"!!int ",
    b"\xff",
    b"-",
    b"9" * 30,
]
FLIGHT = ("--camera", "tracks", "--gnss", "--mag")


def mutations(data):
    for seed in range(COUNT):
        rng, changed = np.random.default_rng(seed), bytearray(data)
        for _ in range(rng.integers(1, 6)):
            at, length = rng.integers(len(changed) + 1), rng.choice([0, 1, 3, 20, 300])
            pieces = [
                TOKENS[rng.integers(len(TOKENS))],
                rng.bytes(length),
                changed[at // 2 : at // 2 + length],
            ]
            changed[at : at + length] = pieces[rng.integers(3)]
        yield bytes(changed[: rng.integers(len(changed) + 1)] if seed % 5 == 0 else changed)


def survivors(file, read):
    """Return how many of the damaged copies could still be read."""
    count = 0
    for data in mutations(file.read_bytes()):
        file.write_bytes(data)
        with contextlib.suppress(EqfError):
            read()
            count += 1
    return count


def run(path):
    for estimate in Replay(*prepare(path, overrides=["filter=fused"])):
        assert np.isfinite(estimate.covariance).all() and np.isfinite(estimate.position).all()


@pytest.mark.parametrize(
    "name", ["imu0/data.csv", "cam0/tracks.csv", "gnss0/data.csv", "mag0/data.csv"]
)
def test_tables(simulated, tmp_path, name):
    folder = shutil.copytree(simulated(*FLIGHT, seconds=2), tmp_path / "flight")
    assert survivors(folder / "mav0" / name, lambda: run(folder)) > COUNT / 2


def test_poses(simulated, tmp_path):
    file = shutil.copy(
        simulated(*FLIGHT, seconds=2) / "mav0/state_groundtruth_estimate0/data.csv", tmp_path
    )
    assert survivors(tmp_path / "data.csv", lambda: read_trajectory(file)) > COUNT / 2


def test_calibration_and_settings(simulated, tmp_path):
    calibration, settings = tmp_path / "calibration.yaml", tmp_path / "settings.yaml"
    shutil.copy(simulated(*FLIGHT, seconds=2) / "camchain-imucam.yaml", calibration)
    save_settings(load_settings(["euroc"]), settings)
    assert survivors(calibration, lambda: mend_rig(load_settings(calibs=[calibration]))) < COUNT
    assert survivors(settings, lambda: mend_rig(load_settings([settings]))) < COUNT


@pytest.mark.parametrize("form", ["zip", "gztar", "mcap", "sqlite3"])
def test_archives_and_bags(simulated, tmp_path, form):
    if form in ("zip", "gztar"):
        path = file = tmp_path / shutil.make_archive(
            tmp_path / "flight", form, simulated(*FLIGHT, seconds=2)
        )
    else:
        pytest.importorskip("rosbags")
        path = shutil.copytree(simulated(*FLIGHT, "--format", form, seconds=2), tmp_path / "bag")
        file = max(path.iterdir(), key=lambda file: file.stat().st_size)
    run(path)
    survivors(file, lambda: run(path))
