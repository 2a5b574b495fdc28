"""One camera against two, on the halls that have both and on further stereo recordings.

python benchmarks/vio_cameras.py [--ros] [--seed N] [RECORDING ...]

CPU is the ratio within this run. With --ros, both go through the nodes.
"""

import argparse
import json
import tempfile
from pathlib import Path

from reference import eqf, row, scored, tool, truth_of

from vio_honesty import halls


def measure(folder, *words):
    with tempfile.TemporaryDirectory() as out:
        eqf("run", folder, "--out", out, *words)
        summary = json.loads(Path(out, "summary.json").read_text())
        return summary | scored(folder, out) | json.loads(tool("honesty", truth_of(folder), out))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ros", action="store_true")
    options = parser.parse_args()
    keys = "se3_m", "sigmas", "first_pose_s"
    row("recording", *(f"{key}, {n}" for n in ("one", "two") for key in keys), "CPU, two / one")
    for folder in (*halls(options.seed), *options.recordings):
        if (folder / "mav0/cam1").is_dir():
            through = ["--ros"] * options.ros
            runs = (
                measure(folder, "--set=camera2.enabled=false", *through),
                measure(folder, *through),
            )
            cpu = runs[1]["cpu_ms_per_frame"] / runs[0]["cpu_ms_per_frame"]
            row(folder.name, *(run[key] for run in runs for key in keys), cpu)
