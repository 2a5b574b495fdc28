"""The heading and the outages of a real car that has RTK fixes and no compass.

python benchmarks/ins_heading.py
"""

import copy
from concurrent.futures import ProcessPoolExecutor

from reference import SHARED, row

import numpy as np

from eqf_ros import Replay, State, prepare
from eqf_ros.evaluation.errors import trajectory_of
from eqf_ros.intake.geodesy import to_local

RECORDING, SETTINGS = prepare(SHARED / "data/flights/car_rtk")
T0, FIX_T = RECORDING.imu.t[0], np.array([fix.t for fix in RECORDING.gnss])
MOUNTING = np.radians(5.35)  # of the IMU's -x axis, to the right of the course


def replayed(recording, *span):
    replay = Replay(recording, SETTINGS, *span)
    pairs = [(e, replay.estimator.health.state is State.TRACKING) for e in replay]
    return (
        [pair[0] for pair in pairs],
        np.array([pair[1] for pair in pairs]),
        replay.estimator.resets,
    )


def start(seconds):
    """Return the wait for the heading, and its largest error while tracking above 3 m/s."""
    estimates, tracking, _ = replayed(RECORDING, seconds, seconds + 45)
    track, velocities = trajectory_of(estimates), np.array([fix.velocity for fix in RECORDING.gnss])
    course = np.interp(track.t, FIX_T, velocities[:, 0] + 1j * velocities[:, 1])
    ahead = -track.rotation.as_matrix()[:, :2, 0] @ [1, 1j] * np.exp(1j * MOUNTING)
    errors = np.abs(np.angle(ahead * course.conj(), deg=True))[tracking & (np.abs(course) > 3)]
    wait = track.t[tracking][0] - T0 - seconds if tracking.any() else np.inf
    return wait, errors.max(initial=0.0), np.abs(course).max()


def outages(first):
    """Return the restarts, and the largest error in m and in sigmas, with 30 s in 75 left out."""
    recording = copy.copy(RECORDING)
    recording.gnss = [f for f in RECORDING.gnss if f.t - T0 < first or (f.t - T0 - first) % 75 > 30]
    estimates, _, resets = replayed(recording)
    track = trajectory_of(estimates)
    true = np.array([to_local(fix.geodetic, estimates[0].datum) for fix in RECORDING.gnss])
    error = np.linalg.norm(
        track.position.T - [np.interp(track.t, FIX_T, x) for x in true.T], axis=0
    )
    sigma = np.sqrt([estimate.covariance[6:9, 6:9].trace() for estimate in estimates])
    out = (track.t - T0 > first) & ((track.t - T0 - first) % 75 < 30) & (track.t < FIX_T[-1])
    return resets, error[out].max(), (error / np.hypot(sigma, 0.3))[out].max()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        waits, errors, speeds = np.array([*pool.map(start, range(0, 530, 10))]).T
        row("starts", "never found, though moving", "median wait s", "largest error deg")
        row(len(waits), int(np.sum(np.isinf(waits) & (speeds > 3))), np.median(waits), errors.max())
        row("first outage at s", "restarts", "largest error m", "sigmas")
        for first, figures in zip((40, 65, 90), pool.map(outages, (40, 65, 90)), strict=True):
            row(first, *figures)
