"""The attitude filter beside VQF on trials of BROAD.

    pip install vqf
    python benchmarks/attitude_trials.py

Each recording runs as it is, and then with faults added to its data: a magnet nearby for 20 s, a
magnet that stays, and a gyro whose scale is 1% off. Figures are RMS angles in rad.
"""

import copy

from reference import SHARED

import numpy as np
from scipy.spatial.transform import Rotation, Slerp
from vqf import VQF

from eqf_ros import Replay, prepare
from eqf_ros.samples import ImuBlock, MagBlock

MAGNET = np.array([18e-6, -6e-6, 9e-6])  # T, in the world


def true_rotation(truth, t):
    return Slerp(truth.t, truth.rotation)(np.clip(t, truth.t[0], truth.t[-1]))


def with_magnet(recording, start, end):
    """Add a field that comes and goes within 2 s, at seconds from the truth's first pose."""
    mag, since = recording.mag, recording.mag.t - recording.truth.t[0]
    near = np.clip(np.minimum(since - start, end - since) / 2, 0, 1)[:, None]
    recording = copy.copy(recording)
    added = true_rotation(recording.truth, mag.t).inv().apply(MAGNET)
    recording.series = [MagBlock(mag.t, mag.field + near * added)]
    return recording


def with_gyro_scale(recording, scale):
    recording = copy.copy(recording)
    recording.imu = ImuBlock(recording.imu.t, scale * recording.imu.gyro, recording.imu.accel)
    return recording


def ours(recording, settings):
    estimates = list(Replay(recording, settings))
    rotations = Rotation.from_matrix([estimate.R_world_imu for estimate in estimates])
    return np.array([estimate.t for estimate in estimates]), rotations


def peer(recording):
    imu, mag = recording.imu, recording.mag
    latest = np.maximum(np.searchsorted(mag.t, imu.t, "right") - 1, 0)
    interval = float(np.median(np.diff(imu.t)))
    vqf, quaternions = VQF(interval, interval, float(np.median(np.diff(mag.t)))), []
    for i, sample in enumerate(latest):
        vqf.updateGyr(imu.gyro[i])
        vqf.updateAcc(imu.accel[i])
        if i == 0 or sample != latest[i - 1]:
            vqf.updateMag(1e6 * mag.field[sample])
        quaternions.append(vqf.getQuat9D()[[1, 2, 3, 0]])
    return imu.t, Rotation.from_quat(quaternions)


def errors(truth, t, rotations):
    """Return the RMS of the whole angle and of the tilt, where there is truth."""
    known = np.diff(truth.t, prepend=-np.inf, append=np.inf)[np.searchsorted(truth.t, t)] < 0.25
    true, rotations = true_rotation(truth, t[known]), rotations[known]
    tilt = np.linalg.norm((rotations.as_matrix() - true.as_matrix())[:, 2], axis=1)
    return [np.sqrt(np.mean(x**2)) for x in ((rotations * true.inv()).magnitude(), tilt)]


def main():
    for folder in sorted((SHARED / "data/attitude").iterdir()):
        recording, settings = prepare(folder, overrides=["filter=attitude"])
        print(f"{folder.name}\n  {'':18}  raw_rad  tilt_rad  VQF raw  VQF tilt")
        for name, trial in {
            "as recorded": recording,
            "magnet for 20 s": with_magnet(recording, 30, 50),
            "magnet that stays": with_magnet(recording, 30, np.inf),
            "gyro scale 1% off": with_gyro_scale(recording, 1.01),
        }.items():
            results = ours(trial, settings), peer(trial)
            figures = [figure for result in results for figure in errors(trial.truth, *result)]
            print(f"  {name:18}", *(f"{figure:8.4f}" for figure in figures))


if __name__ == "__main__":
    main()
