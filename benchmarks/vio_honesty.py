"""One camera's errors against its own sigmas: in cluttered halls, and with users' troubles.

python benchmarks/vio_honesty.py [--seed N] [--only halls|troubles] [RECORDING ...]

Rendering the halls needs numba. Further recordings with a truth are run as they are.
"""

import argparse
import json
import tempfile
from pathlib import Path

from reference import SHARED, eqf, made, rendered, row, scored, tool, truth_of

HALLS = {
    "hall_V1_02": "euroc_V1_02_medium --seconds 60 --stereo 0.11",
    "hall_race": "uzhfpv_race --stereo 0.08",
    "hall_room5": "tumvi_room5 --seconds 60",
    "rolling_V1_02": "euroc_V1_02_medium --seconds 60 --readout 0.03",
}
TROUBLES = (
    *("far_cruise", "far_lift_off", "far_drift", "vibration", "wrong_focal", "no_distortion"),
    *("late_stamps", "imu_scale", "airframe", "gyro_clipped", "imu_repeated"),
)


def halls(seed):
    for name, words in HALLS.items():
        path, *options = words.split()
        arguments = SHARED / "data/vio/paths" / path, "OUT", "--seed", seed, *options
        yield made(f"halls{seed}/{name}", "render_world", *arguments)


def troubles(seed):
    base = rendered("euroc_V1_02_medium")
    for case in TROUBLES:
        yield made(f"spoilt{seed}/{case}", "spoil", case, "OUT", "--base", base, "--seed", seed)


def measure(folder):
    with tempfile.TemporaryDirectory() as out:
        try:
            eqf("run", folder, "--out", out, "--set=camera2.enabled=false")
        except SystemExit as refusal:
            return row(folder.name, str(refusal).strip())
        honesty = json.loads(tool("honesty", truth_of(folder), out))
        resets = json.loads(Path(out, "summary.json").read_text())["resets"]
        row(
            folder.name, scored(folder, out)["se3_m"], honesty["sigmas"], honesty["typical"], resets
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("halls", "troubles"))
    options = parser.parse_args()
    row("recording", "se3_m", "sigmas", "typical", "restarts")
    for part in (halls, troubles):
        for folder in part(options.seed) if options.only in (None, part.__name__) else ():
            measure(folder)
    for folder in options.recordings:
        measure(folder)
