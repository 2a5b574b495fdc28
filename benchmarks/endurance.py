"""Whether memory and time stay level, and what too many images do to the nodes.

python benchmarks/endurance.py offline | nodes | overload
"""

import argparse
import math
import re
import resource
import tempfile
from pathlib import Path

from reference import rendered, row

import numpy as np

from eqf_ros import prepare, run
from eqf_ros.evaluation.trial import flight_settings
from eqf_ros.recordings.results import read_states
from eqf_ros.simulation.flight import EPOCH, Flight


def resident_mb(pid="self"):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def watched(source, pids, marks):
    """Return the source, noting the processes' memory as it passes each of `marks` seconds."""
    rows, source.memory = source.rows, []

    def watching():
        for state in rows():
            if (
                len(source.memory) < len(marks)
                and state["t [s]"] - EPOCH > marks[len(source.memory)]
            ):
                source.memory.append([resident_mb(pid) for pid in pids().values()])
            yield state

    source.rows = watching
    return source


def offline(out):
    """A simulated flight with rendered images, ten times as long as V1_02."""
    from eqf_ros.evaluation.replay import Replay
    from eqf_ros.evaluation.run import Offline

    flight, marks = Flight(seconds=850, epoch=EPOCH, images=True), [85, 425, 849]
    recording, settings = flight.recording(), flight_settings(flight)
    source = watched(Offline(Replay(recording, settings)), lambda: {"run": "self"}, marks)
    summary = run(recording, settings, out, source=source)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    states = read_states(out)
    tenths = np.array_split(states["cpu_tracking [ms]"] + states["cpu_estimator [ms]"], 10)
    row(f"MB at {marks} s", *np.ravel(source.memory).tolist(), "peak, with the report", peak)
    row("ms per frame by tenth", *map(np.nanmean, tenths), "se3_m", summary["errors"]["se3_m"])


def nodes(out):
    """Twenty minutes of a simulated flight with rendered images, through the nodes."""
    from eqf_ros.nodes.through_ros import ThroughRos

    flight, marks = Flight(seconds=1200, epoch=EPOCH, images=True), [60, 300, 600, 1195]
    recording, settings = flight.recording(), flight_settings(flight, configs=["pi"])
    source = ThroughRos(recording, settings, 0.0, math.inf)
    watched(source, lambda: {name: p.pid for name, p in source.processes.items()}, marks)
    summary = run(recording, settings, out, source=source)
    for name, memory in zip(source.processes, np.transpose(source.memory).tolist(), strict=True):
        row(name, f"MB at {marks} s", *(f"{mb:.1f}" for mb in memory))
    print({key: summary[key] for key in ("resets", "imu_samples_lost", "errors")})


def overload(out):
    """Rendered V1_02 at twice its pace, with so many features that tracking cannot keep up."""
    from eqf_ros.nodes.through_ros import ThroughRos

    heavy = {"frontend.features": 2000, "frontend.spacing": 4, "frontend.detector": "gftt"}
    recording, settings = prepare(rendered("euroc_V1_02_medium"), ["pi"], (), heavy)
    summary = run(
        recording, settings, out, source=ThroughRos(recording, settings, 0.0, math.inf, 2.0)
    )
    quarters = np.array_split(read_states(out)["latency [ms]"], 4)
    row("frames tracked", summary["frames"], "of", len(recording.camera.t))
    row("latency ms, p99 by quarter", *(np.nanpercentile(part, 99) for part in quarters))
    print({key: summary[key] for key in ("resets", "imu_samples_lost", "errors")})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (offline, nodes, overload)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))
