"""Fly each named firmware over several seeds, with each fault. Print the worst of each figure."""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CASES = {
    "square": [],
    "restart": ["--fault=restart"],
    "darkness": ["--fault=darkness"],
    "dead camera": ["--fault=dead-camera"],
    "dead camera, pilot lands": ["--fault=dead-camera", "--pilot-lands"],
    "motors' bias": ["--fault=motors-bias"],
    "gyro step, wind": ["--fault=gyro-step", "--wind=4"],
    "hard landing": ["--fault=hard-landing"],
    "GNSS outage": ["--filter=fused", "--fault=gnss-outage"],
}
FIGURES = (
    "largest_error_m",
    "largest_step_m",
    "longest_silence_s",
    "jumps",
    "odometry_stopped_s",
    "failsafe_s",
    "drift_m",
)


def fly(binary: str, words: list[str], seed: int) -> dict:
    with tempfile.TemporaryDirectory() as out:
        command = ["-m", "eqf_ros", "sitl", binary, "--out", out, f"--seed={seed}", *words]
        done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
        if done.returncode:
            return {"outcome": done.stderr.strip()}
        summary = json.loads(Path(out, "summary.json").read_text())
        print(Path(binary).name, words, seed, summary["sitl"], summary["warnings"], file=sys.stderr)
        return summary["sitl"] | {"verdict": summary["verdict"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binaries", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3, 4, 5, 6])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    options = parser.parse_args()
    print(f"| firmware | case | {' | '.join(FIGURES)} | outcomes | whole squares | good |")
    with ThreadPoolExecutor(options.jobs) as pool:
        flights = {
            (binary, case): [pool.submit(fly, binary, CASES[case], seed) for seed in options.seeds]
            for binary in options.binaries
            for case in options.cases
        }
        for (binary, case), futures in flights.items():
            found = [future.result() for future in futures]
            worst = (max((f[key] for f in found if key in f), default="") for key in FIGURES)
            ends = [f["outcome"] + " by failsafe" * ("failsafe_s" in f) for f in found]
            counts = ", ".join(f"{ends.count(end)} {end}" for end in dict.fromkeys(ends))
            squares = sum(f.get("flew_the_square", False) for f in found)
            good = sum(f.get("verdict") == "good" for f in found)
            cells = Path(binary).name, case, *worst, counts, squares, good
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
