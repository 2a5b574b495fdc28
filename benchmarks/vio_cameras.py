"""One camera against two, on the halls that have both and on further stereo recordings.

python benchmarks/vio_cameras.py [--ros] [--seed N] [RECORDING ...]

With --ros, both go through the nodes. CPU is always offline, on the first 30 s.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from reference import eqf, row, scored, tool, truth_of

from vio_honesty import halls

from eqf_ros import Estimator, FrontEnd, Image, Sensors, prepare


def measure(folder, *words):
    with tempfile.TemporaryDirectory() as out:
        eqf("run", folder, "--out", out, *words)
        summary = json.loads(Path(out, "summary.json").read_text())
        return summary | scored(folder, out) | json.loads(tool("honesty", truth_of(folder), out))


def cpu_ratio(folder):
    """The two take turns at each sample, for this machine's speed changes within seconds."""
    pipelines, spent = [], [0.0, 0.0]
    for enabled in (False, True):
        recording, settings = prepare(folder, overrides={"camera2.enabled": enabled})
        pipelines.append((FrontEnd(settings), Sensors(settings), Estimator(settings)))
    for raw in recording.decoded(0, 30, settings.camera.time_offset):
        for i, (front_end, sensors, estimator) in enumerate(pipelines):
            began = time.thread_time()
            for sample in [front_end.track(raw)] if isinstance(raw, Image) else sensors.push(raw):
                estimator.push(sample)
            spent[i] += time.thread_time() - began
    return spent[1] / spent[0]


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
            row(folder.name, *(run[key] for run in runs for key in keys), cpu_ratio(folder))
