"""The command line: each verb's arguments, and how a failure is reported."""

from __future__ import annotations

import argparse
import importlib
import math
import os
import signal
import sys
from collections.abc import Callable, Sequence

from eqf_ros import __version__
from eqf_ros.errors import EqfError
from eqf_ros.settings.root import FILTERS

STUDIES = ("attitude", "symmetries", "gnss", "robustness", "consistency", "closed-loop", "starts")
FAULTS = (
    "restart",
    "darkness",
    "dead-camera",
    "imu-gap",
    "gnss-outage",
    "gyro-step",
    "motors-bias",
    "hard-landing",
)
_PATHS = (
    "input",
    "out",
    "config",
    "calib",
    "truth",
    "estimate",
    "path",
    "firmware",
    "save_settings",
)
_ROS = ("rclpy", "tf2_msgs", "cv_bridge", "sensor_msgs", "builtin_interfaces", "diagnostic_msgs")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a verb. The status is 0, 2 for bad input, or 130 after an interruption."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    cut = words.index("--ros-args") if "--ros-args" in words else len(words)  # for playing
    given = argparse.Namespace(words=words, ros_args=tuple(words[cut:]))
    options = _parser().parse_args(words[:cut], given)
    _expand_homes(options)
    # SIGINT too, which a shell has its background jobs ignore.
    before = {
        n: signal.signal(n, signal.default_int_handler) for n in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        # A verb's libraries are imported only when it runs.
        return importlib.import_module(f"eqf_ros.cli.{options.module}").main(options) or 0
    except EqfError as error:
        return _fail(str(error))
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        if package in _ROS:
            return _fail(
                f"this needs ROS 2, and {package} is missing: source it, or run `make ros`"
            )
        return _fail(f"this needs the package {package}: pip install {package}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename or 'input or output failed'}: {error.strerror or error}")
    except KeyboardInterrupt:
        print("eqf: interrupted; any results so far are kept", file=sys.stderr)
        return 130
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _expand_homes(options: argparse.Namespace) -> None:
    """A shell leaves the ~ of `--out=~/run` as it is, and so does a launch file."""
    for name in _PATHS:
        value = getattr(options, name, None)
        if isinstance(value, str):
            setattr(options, name, os.path.expanduser(value))
        elif isinstance(value, list):
            setattr(options, name, [os.path.expanduser(each) for each in value])


def _fail(message: str) -> int:
    print(f"eqf: error: {message}", file=sys.stderr)
    return 2


def _within(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"must be between {low:g} and {high:g}, not {text}")
        return value

    return number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("eqf", description="Equivariant state estimation for drones.")
    parser.add_argument("--version", action="version", version=f"eqf {__version__}")
    verbs = parser.add_subparsers(required=True, metavar="VERB")

    def verb(name: str, summary: str, *parents: argparse.ArgumentParser) -> Callable[..., object]:
        sub = verbs.add_parser(name, help=summary, description=summary, parents=list(parents))
        sub.set_defaults(module="evaluate" if name == "eval" else name)
        return sub.add_argument

    settings, reading, span = (argparse.ArgumentParser(add_help=False) for _ in range(3))
    repeated = {"action": "append", "default": []}
    for flag, metavar, text in (
        ("--config", "PRESET_OR_FILE", "a preset or a settings file; later ones win"),
        ("--calib", "FILE", "a Kalibr, OpenVINS, EuRoC or camera_info file"),
        ("--set", "KEY=VALUE", "one setting; `eqf settings` lists them"),
    ):
        settings.add_argument(flag, metavar=metavar, help=text, **repeated)  # type: ignore[arg-type]
    reading.add_argument("input", metavar="INPUT", help="a folder, archive, bag or flight log")
    reading.add_argument("--filter", choices=FILTERS, help="default: by the sensors in INPUT")
    for flag, default in (("--start", 0.0), ("--end", math.inf)):
        text = "seconds from the first IMU sample"
        span.add_argument(flag, type=_within(0, math.inf), default=default, metavar="S", help=text)
    seed = {"type": _within(0, 2**31, int), "default": 0, "help": "of the random numbers"}

    add = verb("demo", "fly a simulated flight through the whole pipeline")
    add("--out", default="out/demo", metavar="DIR", help="default: %(default)s")
    add("--seconds", type=_within(3, 3600), default=30.0, help="default: %(default)s")
    add("--play", action="store_true", help="publish the flight on ROS topics instead")

    add = verb("run", "estimate the trajectory of a recording", reading, settings, span)
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--ros", action="store_true", help="go through the three nodes, at the recording's pace")
    add("--one-process", action="store_true", help="the same, with the nodes in one process")

    add = verb("play", "publish a recording on ROS topics, with /clock", reading, settings, span)
    add("--rate", type=_within(0.01, 100), default=1.0, help="times the recording's pace")
    add("--loop", action="store_true", help="start again at the end")
    add("--wait", type=_within(0, 3600), default=10.0, metavar="S", help="for subscribers, at most")
    add("--save-settings", metavar="FILE", help="only write the settings that the nodes need")

    verb("check", "say what is in a recording and what looks wrong", reading, settings)

    add = verb("eval", "print the errors of a trajectory as JSON")
    add("truth", metavar="TRUTH", help="a TUM file, a EuRoC .csv, or a recording that has truth")
    add("estimate", metavar="ESTIMATE", help="a TUM file, or the folder of a run")

    add = verb("simulate", "write a simulated recording", settings)
    add("--out", required=True, metavar="DIR", help="a new folder")
    add("--path", default="room", help="room, field, hover, or a TUM or EuRoC file of poses")
    add("--seconds", type=_within(1, 86400), help="default: 30, or the whole given path")
    add("--seed", **seed)
    add("--camera", choices=("images", "tracks", "none"), default="images")
    add("--camera-rate", type=_within(1, 200), default=20.0, metavar="HZ")
    text = "a second camera: the calibration's, or else one so far to the right"
    add("--stereo", type=_within(0.01, 2), nargs="?", const=0.0, metavar="M", help=text)
    add("--gnss", type=_within(0, 100), nargs="?", const=5.0, default=0.0, metavar="HZ")
    add("--gnss-wander", type=_within(0, 100), default=0.0, metavar="M", help="a slow bias")
    for sensor in ("--baro", "--range"):
        add(sensor, type=_within(0, 500), nargs="?", const=20.0, default=0.0, metavar="HZ")
    add("--mag", type=_within(0, 500), nargs="?", const=50.0, default=0.0, metavar="HZ")
    add("--format", choices=("folder", "mcap", "sqlite3"), default="folder")

    verb("bench", "measure the CPU time per frame and per stage", reading, settings, span)

    add = verb("study", "run one of the dissertation's experiments, or random starts")
    add("name", choices=STUDIES)
    add("--out", required=True, metavar="DIR", help="a run that was interrupted resumes here")
    add("--runs", type=_within(1, 100_000, int), metavar="N", help="default: the dissertation's")
    add("--seed", **seed)
    add("--input", metavar="FILE", help="a path or a recording to use; may be repeated", **repeated)
    add("--jobs", type=_within(1, 4096, int), metavar="N", help="processes; default: one per core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = verb("sitl", "fly ArduCopter's or PX4's simulator build on the estimate", settings)
    add("firmware", metavar="BINARY", help="such as build/sitl/bin/arducopter")
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--filter", choices=("vio", "fused"), default="vio")
    add("--fault", choices=FAULTS, help="may be repeated", **repeated)
    add("--wind", type=float, default=0.0, metavar="M/S", help="its mean speed; it has gusts")
    add("--pilot-lands", action="store_true", help="a second after the odometry stops")
    add("--parameter", metavar="NAME=NUMBER", help="one of the firmware's", **repeated)
    add("--seed", **seed)
    add("--ros", action="store_true", help="go through the nodes, in real time")

    verb("compile", "compile the kernels that save CPU; once after each installation")
    verb("settings", "list every setting with its value and meaning", settings)
    return parser
