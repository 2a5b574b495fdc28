"""The nodes' CPU with `pi` on rendered V1_02, in floors per 50 ms. Run it on an idle machine.

python benchmarks/node_costs.py [--end S]
"""

import argparse
import json
import tempfile
from pathlib import Path

from reference import SHARED, eqf, rendered, row, tool

KEYS = "odometry_gap_ms", "latency_ms_p99", "frames_lost", "imu_samples_lost", "first_pose_s"


def through(folder, *words):
    with tempfile.TemporaryDirectory() as out:
        eqf("run", folder, "--config", "pi", "--out", out, *words)
        return json.loads(Path(out, "summary.json").read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--end", default="90")
    end, path = parser.parse_args().end, rendered("euroc_V1_02_medium")
    row("recording", "way", "floors", *KEYS, "se3_m")
    for folder, way in (
        (path, "--ros"),
        (path, "--one-process"),
        (SHARED / "data/vio/euroc_MH_01_real", "--ros"),
    ):
        summary, floor = through(folder, way, "--end", end), float(tool("klt_floor", path))
        floors = {
            n: round(share / 2 / floor, 2) for n, share in summary["node_cpu_percent"].items()
        }
        row(folder.name, way, floors, *(summary[key] for key in KEYS), summary["errors"]["se3_m"])
