"""`eqf eval`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from eqf_ros.evaluation.errors import score
from eqf_ros.recordings.readers import read_poses
from eqf_ros.recordings.results import TRAJECTORY
from eqf_ros.recordings.trajectory import read_trajectory


def main(options: Namespace) -> None:
    warnings: list[str] = []
    path = Path(options.estimate)
    estimate = read_trajectory(path / TRAJECTORY if path.is_dir() else path, warnings)
    print(json.dumps(score(read_poses(options.truth, warnings), estimate)))
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
