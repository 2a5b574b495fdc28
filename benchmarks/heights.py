"""In simulation: GNSS errors that last, and a survey flight with a camera and a rangefinder.

python benchmarks/heights.py
"""

from concurrent.futures import ProcessPoolExecutor

from reference import row

import numpy as np

from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.simulation import paths
from eqf_ros.simulation.flight import DOWNWARD_CAMERA, Flight
from eqf_ros.simulation.heights import Ground

GROUNDS = {"level": Ground(-30.0), "hills of 3 m": Ground(-30.0, hills=3.0, rough=0.01)}


def wandering(seed, baro_rate):
    sensors = {"camera_rate": 0, "gnss_rate": 5, "mag_rate": 20, "baro_rate": baro_rate}
    flight = Flight(paths.FIELD, 60, seed, imu_rate=50, gnss_wander=1.5, **sensors)
    return fly(flight, flight_settings(flight)).errors.nees(np.arange(6, 9)).mean()


def survey(seed, ground):
    path = paths.Lissajous((0, 0, 0), swing=(0.02, 0.02, 0.02), cruise=5.0, rest=-5)
    flight = Flight(path, 60, seed, camera=DOWNWARD_CAMERA, range_rate=20, ground=ground)
    errors = fly(flight, flight_settings(flight)).errors
    return errors.t[0], 100 * errors.distance[-1] / (5 * (errors.t[-1] - errors.t[0]))


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for rate in (0, 10):
            found = [*pool.map(wandering, range(100, 140), [rate] * 40)]
            row(f"position ANEES, barometer at {rate} Hz", np.mean(found))
        row("ground", "latest first pose s", "median drift %", "largest drift %")
        for name, ground in GROUNDS.items():
            starts, drifts = np.array([*pool.map(survey, range(200, 208), [ground] * 8)]).T
            row(name, starts.max(), np.median(drifts), drifts.max())
