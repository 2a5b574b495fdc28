"""`eqf play`."""

import sys
from argparse import Namespace

from eqf_ros.cli.options import input_arguments
from eqf_ros.nodes.player import play
from eqf_ros.recordings.prepare import open_with_settings


def main(options: Namespace) -> None:
    recording, settings = open_with_settings(*input_arguments(options))
    pace = options.rate, options.loop, options.wait
    play(recording, settings, options.start, options.end, *pace, options.ros_args)
    for warning in recording.warnings:
        print(f"warning: {warning}", file=sys.stderr)
