"""The figures and the result files of a firmware's flight."""

from __future__ import annotations

from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from eqf_ros.errors import EqfError
from eqf_ros.evaluation.errors import differences
from eqf_ros.evaluation.run import run
from eqf_ros.lie import so3
from eqf_ros.recordings.recording import Recording
from eqf_ros.recordings.results.states import Row
from eqf_ros.recordings.trajectory import Trajectory
from eqf_ros.settings.root import Settings
from eqf_ros.simulation.firmware.flight import Flown
from eqf_ros.text import write_text, writing

_STOPPED = 1.0  # s before the end
_OUTCOMES = {"waiting": "never armed", "landed": "landed", "hit a wall": "hit a wall"}


def flight_figures(flown: Flown) -> dict[str, Any]:
    """Judge the odometry that the autopilot was sent. Times count from the fault, if any."""
    began = flown.began
    truth = flown.truth
    offers = flown.companion.offers
    zero = began.get("fault", truth.t[0])
    outcome = _OUTCOMES.get(flown.outcome, "never landed")
    figures: dict[str, Any] = {"firmware": flown.firmware, "outcome": outcome}
    figures["flew_the_square"] = "landing" in began
    figures["top_speed_m_s"] = round(float(np.linalg.norm(truth.velocity, axis=1).max()), 2)  # type: ignore[arg-type]
    figures["flights"] = flown.flights
    if "failsafe" in began:
        figures["failsafe_s"] = round(began["failsafe"] - zero, 2)
    if len(offers) < 2:
        return figures
    t, position, R = (
        np.array([getattr(offer.odometry, name) for offer in offers])
        for name in ("t", "position", "R_world_base")
    )
    is_enu = all(offer.is_enu for offer in offers)
    covered, error = differences(truth, Trajectory(t, position, so3.quaternion_xyzw(R)), not is_enu)
    steps = np.linalg.norm(np.diff(error[:, 6:], axis=0), axis=1)
    if truth.t[-1] - t[-1] > _STOPPED:
        figures["odometry_stopped_s"] = round(float(t[-1] - zero), 2)
        drift = truth.position[-1] - truth.at(t[-1:])[0]
        figures["drift_m"] = round(float(np.linalg.norm(drift[:2])), 2)
    return figures | {
        "frame": "map" if is_enu else "odom",
        "largest_error_m": round(float(np.linalg.norm(error[:, 6:], axis=1).max()), 3),
        "largest_step_m": round(float(steps.max()), 3),
        "longest_silence_s": round(float(np.diff(t[covered]).max()), 3),
        "jumps": offers[-1].odometry.jumps - offers[0].odometry.jumps,
    }


def conclude(flown: Flown, settings: Settings, folder: str | Path) -> dict[str, Any]:
    """Write the result files as for any run, and return the summary."""
    source = _Source(flown)
    said = "".join(f"{t - flown.truth.t[0]:7.2f} s  {text}\n" for t, text in flown.said)
    with writing(Path(folder)):
        Path(folder).mkdir(parents=True, exist_ok=True)
    write_text(f"{said}\n{flown.log}", log := Path(folder, "firmware.log"))
    if flown.outcome == "waiting":
        notes = [*source.figures()["warnings"], f"What it said is in {log}"]
        raise EqfError(f"{flown.firmware} never armed. {' '.join(notes)}")
    recording = Recording(Path(f"{flown.firmware} in simulation"), flown.imu, truth=flown.truth)
    return run(recording, settings, folder, source=source)


class _Source:
    reason = "nothing aided the estimate"

    def __init__(self, flown: Flown) -> None:
        self._flown = flown
        self.history = flown.companion.history

    def rows(self) -> Generator[Row, None, None]:
        yield from self._flown.companion.rows

    def figures(self) -> dict[str, Any]:
        return self._flown.companion.figures() | {"sitl": flight_figures(self._flown)}
