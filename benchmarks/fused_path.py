"""The fused filter beside vio and ins on rendered MH_05 with simulated GNSS.

    python benchmarks/fused_path.py [--seeds N] [--outage START END]

The fixes are made from the truth: 5 Hz, 0.5 m of noise, 0.15 s late, no velocity, in an ENU frame
that each seed turns differently. Errors count from 45 s on.
CPU time is per frame, with the front end and without decoding.
"""

import argparse
import copy
import time

from reference import rendered

import numpy as np
from scipy.spatial.transform import Rotation

from eqf_ros.estimation.estimator import Estimator
from eqf_ros.evaluation.errors import score, trajectory_of
from eqf_ros.evaluation.replay import Timing, tracked
from eqf_ros.intake import geodesy
from eqf_ros.intake.sensors import Sensors
from eqf_ros.recordings.prepare import prepare
from eqf_ros.recordings.trajectory import Trajectory
from eqf_ros.samples import GnssFix, Tracks
from eqf_ros.settings.schema import with_values

DATUM, SIGMA, DELAY, SCORED_FROM = np.array([47.4, 8.5, 400.0]), 0.5, 0.15, 45.0


def tracked_and_timed(recording, settings):
    """Return the recording with tracks for images, and the front end's CPU time in s."""
    timing = Timing()
    return tracked(recording, settings, timing), sum(timing.tracking)


def with_fixes(recording, seed, outage):
    """Return the recording with fixes, and the turn from the truth's frame to ENU."""
    rng, truth, start = np.random.default_rng(seed), recording.truth, recording.imu.t[0]
    turn = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi))
    t = np.arange(truth.t[0], truth.t[-1], 0.2)
    t = t[(t - start < outage[0]) | (t - start >= outage[1])]
    positions = turn.apply(truth.at(t)) + rng.normal(0, SIGMA, (len(t), 3))
    none, covariance = np.full(3, np.nan), SIGMA**2 * np.eye(3)
    recording = copy.copy(recording)
    recording.gnss = [
        GnssFix(stamp + DELAY, 0, geodesy.to_geodetic(position, DATUM), covariance, none, none)
        for stamp, position in zip(t, positions, strict=True)
    ]
    return recording, turn


def run_together(recording, settings, names):
    """Feed the filters in turn, so that the machine's load is the same for each."""
    values = {"gnss.datum": DATUM, "gnss.delay": DELAY, "magnetometer.enabled": False}
    runs = {}
    for name in names:
        chosen = with_values(settings, values | {"filter": name})
        runs[name] = (Sensors(chosen), Estimator(chosen))
    estimates, cpu = {name: [] for name in names}, dict.fromkeys(names, 0.0)
    for index, raw in enumerate(recording.samples(time_offset=settings.camera.time_offset)):
        for name in names if index % 2 else names[::-1]:
            if name == "vio" and isinstance(raw, GnssFix):
                continue
            (sensors, estimator), start = runs[name], time.process_time()
            for sample in [raw] if isinstance(raw, Tracks) else sensors.push(raw):
                estimates[name] += estimator.push(sample)
            cpu[name] += time.process_time() - start
    return estimates, cpu


def errors(estimates, recording, turn):
    """Return the position error after a rigid alignment, and the attitude error against ENU."""
    truth = recording.truth
    in_enu = Trajectory(truth.t, turn.apply(truth.position), (turn * truth.rotation).as_quat())
    scored = [e for e in estimates if e.t >= recording.imu.t[0] + SCORED_FROM]
    found = score(in_enu, trajectory_of(scored))
    return found["se3_m"], found["raw_rad"]


def report(recording, settings, front_cpu, seeds, outage):
    print("seed  filter  se3_m  raw_rad  aligned_s  ms_per_frame")
    for seed in range(seeds):
        flown, turn = with_fixes(recording, seed, outage)
        estimates, cpu = run_together(flown, settings, ["vio", "fused", "ins"])
        for name, track in estimates.items():
            aligned = next((e.t for e in track if e.datum is not None), np.nan) - flown.imu.t[0]
            cost = 1e3 * (cpu[name] + front_cpu * (name != "ins")) / len(flown.camera.t)
            se3_m, raw_rad = errors(track, flown, turn)
            print(f"{seed:4}  {name:6}  {se3_m:5.3f}  {raw_rad:7.3f}  {aligned:9.1f}  {cost:12.2f}")
        ratio = (cpu["fused"] + front_cpu) / (cpu["vio"] + front_cpu)
        print(f"      fused costs {ratio:.3f} times vio")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--outage", type=float, nargs=2, default=(60.0, 80.0), metavar="S")
    arguments = parser.parse_args()
    recording, settings = prepare(rendered("euroc_MH_05_difficult"))
    recording, front_cpu = tracked_and_timed(recording, settings)
    report(recording, settings, front_cpu, arguments.seeds, arguments.outage)


if __name__ == "__main__":
    main()
