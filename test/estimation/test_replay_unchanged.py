"""Any change of a filter's output shows here, so that none is made by accident.

After a change that is meant, `EQF_ACCEPT=1 pytest` on this file stores the new output.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import Flight

PATH = replace(paths.FIELD, rest=1.0)
FLIGHTS = {
    "vio": Flight(paths.ROOM, 14, camera_rate=10, features=50),
    "ins": Flight(PATH, 14, camera_rate=0, gnss_rate=5),
    "fused": Flight(PATH, 14, camera_rate=10, features=50, gnss_rate=5, mag_rate=20),
    "attitude": Flight(PATH, 14, camera_rate=0, mag_rate=20),
}
HEADER = "t, rotation vector, position, position in odom, sigma of yaw and of x"


@pytest.mark.parametrize("name", FLIGHTS)
def test_the_output_is_as_stored(name):
    flight, restart = FLIGHTS[name], faults.outage(ImuBlock, 7, 8)
    trial = fly(flight, flight_settings(flight, {"filter": name}), [restart])
    rows = [
        [
            e.t,
            *so3.log(e.R_world_imu),
            *e.position,
            *se3.apply_inverse(e.T_map_odom, e.position),
            *np.sqrt(e.covariance.diagonal()[[2, 6]]),
        ]
        for e in trial.estimates[::8]
    ]
    file = Path(__file__).parents[1] / f"stored/replay/{name}.csv"
    if os.environ.get("EQF_ACCEPT"):
        np.savetxt(file, rows, "%.6f", ",", header=HEADER)
    assert trial.estimator.resets == 1
    np.testing.assert_allclose(rows, np.loadtxt(file, delimiter=","), atol=2e-5, rtol=1e-5)
