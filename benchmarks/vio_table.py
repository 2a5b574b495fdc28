"""The camera filter's accuracy and speed, beside the peers' figures. Run it on an idle machine.

python benchmarks/vio_table.py [--seed N] [--only accuracy|speed]
"""

import argparse
import json
import os
import statistics
import tempfile
from pathlib import Path
from unittest import mock

from reference import SHARED, eqf, rendered, row, scored

PRESETS = ("default", "thesis", "pi")
# se3_m of the C++ MSCEqF, and the better of OpenVINS with and without landmarks, on seed 0.
PEERS = {
    "euroc_V1_01_easy": (0.095, 0.040),
    "euroc_V1_02_medium": (0.120, 0.057),
    "euroc_V2_02_medium": (0.274, 0.090),
    "euroc_MH_05_difficult": (0.360, 0.321),
    "tumvi_room5": ("aborts", 0.110),
}
FIGURES = "floor_ms", "floors", "p99_over_mean", "peak_memory_mb"
STAGES = "tracking", "estimator"
REAL = {"euroc_MH_01_real": (0, "aborts", 0.0056), "euroc_MH_01_tracks": (22, "not run", "not run")}


def run(folder, preset, *words):
    with tempfile.TemporaryDirectory() as out:
        eqf("run", folder, "--config", preset, "--out", out, *words)
        return json.loads(Path(out, "summary.json").read_text()) | scored(folder, out)


def accuracy(seed):
    row("recording", *PRESETS, "C++ MSCEqF", "OpenVINS", "default / OpenVINS", "first pose s")
    ratios = []
    for name, peers in PEERS.items():
        runs = [run(rendered(name, seed), preset) for preset in PRESETS]
        ratios.append(runs[0]["se3_m"] / peers[1])
        row(
            name,
            *(r["se3_m"] for r in runs),
            *peers,
            ratios[-1],
            max(r["first_pose_s"] for r in runs),
        )
    for name, (start, *peers) in REAL.items():
        runs = [run(SHARED / "data/vio" / name, preset, "--start", start) for preset in PRESETS]
        row(
            name,
            *(r["se3_m"] for r in runs),
            *peers,
            "",
            max(r["first_pose_s"] for r in runs) - start,
        )
    print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.2f}\n")


def speed(seed):
    """Each figure is the median of three interleaved rounds, each with its own floor."""
    folder = rendered("euroc_V1_02_medium", seed)
    rounds = {preset: [] for preset in (*PRESETS, "default without Numba")}
    for _ in range(3):
        for preset in rounds:
            with mock.patch.dict(os.environ, {"EQF_NO_NUMBA": "1"} if "without" in preset else {}):
                bench = json.loads(eqf("bench", folder, "--config", preset.split()[0]))
            stages = (bench["stage_ms"][name] / bench["floor_ms"] for name in STAGES)
            rounds[preset].append([*(bench[key] for key in FIGURES), *stages])
    row("preset", *FIGURES, *STAGES)
    for preset, figures in rounds.items():
        row(preset, *map(statistics.median, zip(*figures, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("accuracy", "speed"))
    options = parser.parse_args()
    for part in (accuracy, speed):
        if options.only in (None, part.__name__):
            part(options.seed)
