"""The ins filter against each autopilot's own estimate, and its speed.

python benchmarks/flight_logs.py
"""

import json
import tempfile

from reference import SHARED, eqf, row, scored

import numpy as np

if __name__ == "__main__":
    keys = ("se3_m", "tilt_rad", "raw_rad")
    row("log", *keys, "last height less the first, m")
    with tempfile.TemporaryDirectory() as out:
        for log in sorted((SHARED / "data/flights").iterdir()):
            if log.suffix != ".tum" and log.with_suffix(".autopilot.tum").exists():
                eqf("run", log, "--out", out)
                errors = scored(log.with_suffix(".autopilot.tum"), out)
                heights = np.loadtxt(f"{out}/trajectory.tum")[:, 3]
                row(log.name, *(errors[key] for key in keys), heights[-1] - heights[0])
        sensors = ["--camera", "none", "--gnss", 10, "--mag", 50]
        eqf("simulate", "--path", "field", "--seconds", 300, *sensors, "--out", f"{out}/flight")
        factor = json.loads(eqf("bench", f"{out}/flight"))["real_time_factor_one_core"]
    print(f"200 Hz IMU, 10 Hz GNSS, 50 Hz magnetometer: {factor} times real time on one core")
