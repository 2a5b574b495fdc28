"""The fused filter on simulated flights from outdoors to indoors and out again.

python benchmarks/fused_outage.py [--runs N]

GNSS is gone from 40 to 100 s, it is dark from 65 to 75 s, and a fix at 120 s is 50 m off.
"""

import argparse
from dataclasses import replace

from reference import row

import numpy as np
from joblib import Parallel, delayed

from eqf_ros.evaluation.trial import flight_settings, fly, miscalibrated
from eqf_ros.samples import LocalFix
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import Flight

PHASES = {"outdoors": 0, "indoors": 40, "dark": 65, "light again": 75, "outdoors again": 100}


def trial(seed, darkness):
    rng = np.random.default_rng(seed)
    path = replace(paths.FIELD, heading=rng.uniform(-np.pi, np.pi))
    arm = tuple(rng.normal(0, 0.1, 3))
    flight = Flight(
        path,
        140,
        seed,
        scenery=(5, 15),
        gnss_rate=5,
        gnss_sigma=0.5,
        gnss_delay=0.15,
        lever_arms=(arm,),
        mag_rate=50,
    )
    settings = miscalibrated(flight_settings(flight, {"filter": "fused", "gnss.delay": 0.15}), rng)
    troubles = [
        faults.outage(LocalFix, 40, 100),
        faults.darkness(darkness, darkness + 10),
        faults.shift(120, 120.2, (50, 0, 0)),
    ]
    flown = fly(flight, settings, troubles)
    nees, phase = flown.errors.nees(), np.digitize(flown.errors.t, list(PHASES.values())[1:])
    by_phase = [nees[phase == number].mean() for number in range(len(PHASES))]
    return nees.mean(), *by_phase, flown.odom_steps().max(), flown.estimator.resets


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--darkness", type=float, default=65.0, help="when it begins, s")
    options = parser.parse_args()
    found = np.array(
        Parallel(-1)(delayed(trial)(seed, options.darkness) for seed in range(options.runs))
    )
    row("pose ANEES", *PHASES, "largest step of odom m", "restarts")
    row(*found[:, :-2].mean(0).tolist(), float(found[:, -2].max()), int(found[:, -1].sum()))
