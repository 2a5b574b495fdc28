"""`eqf sitl`."""

import functools
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from eqf_ros.cli.options import compile_kernels, print_summary
from eqf_ros.errors import EqfError
from eqf_ros.evaluation.sitl import conclude
from eqf_ros.recordings.results.files import require_free
from eqf_ros.settings.load import load_settings
from eqf_ros.settings.rig_check import mend_rig
from eqf_ros.settings.schema import entries, with_values
from eqf_ros.simulation.firmware.companion import OwnCompanion
from eqf_ros.simulation.firmware.flight import CAMERA, Companion, Plan, firmware_of, fly
from eqf_ros.simulation.firmware.isolation import isolate
from eqf_ros.simulation.flight import DATUM

_STRONGEST_WIND = 15.0  # m/s


def main(options: Namespace) -> None:
    parameters = dict(map(_parameter, options.parameter))
    plan = Plan(
        Path(options.firmware),
        tuple(options.fault),
        options.seed,
        parameters,
        options.wind,
        options.pilot_lands,
    )
    if not 0 <= plan.wind <= _STRONGEST_WIND:
        raise EqfError(f"--wind must be from 0 to {_STRONGEST_WIND:g} m/s, not {plan.wind:g}")
    known = {key: value for key, value, _ in entries(CAMERA, "camera.")} | {"gnss.datum": DATUM}
    known["autopilot.frame"] = "map" if options.filter == "fused" else "auto"
    settings = load_settings(options.config or ["pi"], options.calib, options.set, known)
    settings = mend_rig(with_values(settings, {"filter": options.filter}))[0]
    if "gnss-outage" in plan.faults and options.filter != "fused":
        raise EqfError("the fault gnss-outage needs --filter fused")
    if settings.output.T_base_imu:
        raise EqfError("the simulated IMU is the autopilot's, so output.T_base_imu must be empty")
    make: Callable[..., Companion] = functools.partial(OwnCompanion, seed=plan.seed)
    if options.ros:
        from eqf_ros.nodes.replay.companion import NodesCompanion

        if options.filter != "vio" or "imu-gap" in plan.faults:
            raise EqfError("--ros flies only vio, and without the fault imu-gap")
        make = NodesCompanion
    firmware_of(plan.binary)
    require_free(Path(options.out), [*options.config, *options.calib])
    compile_kernels()
    isolate([sys.executable, "-m", "eqf_ros", *options.words])
    summary = conclude(fly(plan, settings, make), settings, options.out)
    print(", ".join(f"{key} {value}" for key, value in summary["sitl"].items()))
    print_summary(summary, options.out)


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if name.isidentifier() and math.isfinite(float(value)):
            return name, float(value)
    except ValueError:
        pass
    raise EqfError(f"--parameter takes NAME=NUMBER, not '{text}'")
