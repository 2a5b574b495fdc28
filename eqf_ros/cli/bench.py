"""`eqf bench`."""

import json
from argparse import Namespace

from eqf_ros.cli.options import compile_kernels, input_arguments
from eqf_ros.evaluation.bench import bench
from eqf_ros.recordings.prepare import prepare


def main(options: Namespace) -> None:
    recording, settings = prepare(*input_arguments(options))
    compile_kernels()
    print(json.dumps(bench(recording, settings, options.start, options.end), indent=2))
