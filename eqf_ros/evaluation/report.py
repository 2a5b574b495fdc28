"""report.html: one self-contained page of a run's figures and plots."""

from __future__ import annotations

import base64
import contextlib
import html
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.evaluation.errors import best_alignment, differences, resampled
from eqf_ros.evaluation.plots import AXIS_COLOURS, panels, png
from eqf_ros.lie import se3
from eqf_ros.recordings.recording import Recording
from eqf_ros.recordings.results import read_states
from eqf_ros.recordings.states import DATUM, FIXED, POSE, TIME, columns
from eqf_ros.recordings.trajectory import Trajectory

_MOST_POINTS = 4000
_STYLE = (
    "body{font-family:sans-serif;max-width:1000px;margin:2em auto;color:#222}img{max-width:100%}"
    "td{padding:1px 2em 1px 0}li{color:#a40}"
)
_BIASES = ("gyro_bias", "accel_bias")
_STATE = ("attitude", "velocity", "position", *_BIASES)
_SIGMA = re.compile(r"sigma_(.+?)(?:_(?:[xyz]|[fc][xy]|k[12]|dip|declination))? \[(.+)\]")
_AS_CHANGE = ("camera_rotation", "intrinsics")  # which would not show beside their values
_AID_COLUMNS = ("_nis [", "_innovation [", "_age [")  # one panel for each, whatever the aid
_TIMING = ("cpu_tracking [ms]", "cpu_estimator [ms]", "latency [ms]")


def report(recording: Recording, folder: Path, summary: dict[str, Any]) -> str:
    """Return the page for the results in `folder`."""
    states = read_states(folder, summary["poses"] // _MOST_POINTS * 2 + 1)  # odd: see keyframes too
    plots = _Plots(recording, states, summary)
    title = html.escape(f"{summary['filter']}: {recording.path.resolve().name}")
    parts = [f"<!doctype html><meta charset=utf-8><title>{title}</title><style>{_STYLE}</style>"]
    parts.append(f"<h1>{title}{' (partial)' if summary['partial'] else ''}</h1><ul>")
    parts += [f"<li>{html.escape(warning)}</li>" for warning in summary["warnings"]]
    parts.append("</ul><table>")
    for key, value in summary.items():
        if key != "warnings":
            text = (
                ", ".join(f"{k} {v}" for k, v in value.items())
                if isinstance(value, dict)
                else value
            )
            parts.append(f"<tr><td>{html.escape(key)}</td><td>{html.escape(str(text))}</td></tr>")
    parts.append("</table>")
    for heading, figure in plots.all():
        source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
        parts.append(f'<h2>{heading}</h2><img alt="{heading}" src="{source}">')
    return "\n".join(parts).encode(errors="replace").decode() + "\n"  # a file name may be any bytes


class _Plots:
    def __init__(self, recording: Recording, states: dict[str, Array], summary: dict[str, Any]):
        self._states, self._t0 = states, float(recording.imu.t[0])
        self._t = states[TIME] - self._t0
        self._moves, self._has_datum = summary["filter"] != "attitude", "aligned_at" in summary
        self._has_heading = self._has_datum or "magnetometer_nis [1]" in states
        self._shown = states[TIME] >= summary.get("aligned_at", -np.inf) - 1e-6
        poses = np.column_stack([states[name] for name in (TIME, *POSE)])[self._shown]
        self._track = Trajectory(poses[:, 0], poses[:, 1:4], poses[:, 4:])
        self._name = "truth" if recording.truth else "autopilot"
        self._reference = recording.truth or recording.autopilot
        self._matched: tuple[Array, Trajectory] | None = None
        if self._reference is not None and len(poses):
            with contextlib.suppress(EqfError):
                self._matched = resampled(self._reference, self._track.t)

    def all(self) -> Iterator[tuple[str, Figure]]:
        if self._moves:
            yield "Path", self._path()
        yield "Attitude", self._attitude()
        if self._matched:
            yield f"Difference from the {self._name}, within 3-sigma bands", self._errors()
        quantities: dict[str, tuple[str, int]] = {}  # all that have a sigma, with unit and size
        for found in filter(None, map(_SIGMA.fullmatch, self._states)):
            quantities[found[1]] = found[2], quantities.get(found[1], ("", 0))[1] + 1
        biases = {name: quantities[name] for name in _BIASES[: 1 + self._moves]}
        calibrations = {name: kind for name, kind in quantities.items() if name not in _STATE}
        for heading, chosen in (("Biases", biases), ("Calibration", calibrations)):
            if figure := self._with_bands(chosen):
                yield f"{heading}, within 3-sigma bands", figure
        for heading, groups in self._groups(quantities).items():
            if figure := self._series(groups):
                yield heading, figure

    def _groups(self, quantities: dict[str, tuple[str, int]]) -> dict[str, list[list[str]]]:
        """Return the columns of each panel that plots the aids' records, or the timing."""
        shared = [[name for name in self._states if part in name] for part in _AID_COLUMNS]
        known = {*FIXED, *DATUM, *_TIMING, *(name for names in shared for name in names)}
        for name, kind in quantities.items():
            known |= {*columns(name, *kind), *columns(f"sigma_{name}", *kind)}
        by_unit: dict[str, list[str]] = {}
        for name in self._states:
            if name not in known and "_constrains [" not in name:
                by_unit.setdefault(name.partition(" ")[2], []).append(name)
        timing = [name for name in _TIMING if name in self._states]
        return {
            "Features and other figures": [*by_unit.values()],
            "Innovations": shared,
            "Timing": [timing],
        }

    def _path(self) -> Figure:
        figure, (above, height) = panels(1, 2, 4.4)
        tracks = [("estimate", self._track.t, self._track.position, AXIS_COLOURS[2])]
        if self._matched:
            covered, true = self._matched
            T = best_alignment(self._track.position[covered], true.position)
            moved = se3.apply(T, true.position)
            tracks.insert(0, (f"{self._name}, aligned", true.t, moved, "#999999"))
        for number, (label, t, position, colour) in enumerate(tracks):
            width = 3.0 if number < len(tracks) - 1 else 1.0
            above.plot(*position[:, :2].T, color=colour, lw=width, label=label)
            height.plot(t - self._t0, position[:, 2], color=colour, lw=width)
        above.set_aspect("equal", "datalim")
        x, y = ("east", "north") if self._has_datum else ("x", "y")
        above.set(xlabel=f"{x} [m]", ylabel=f"{y} [m]")
        height.set(xlabel="time [s]", ylabel="z [m]")
        above.legend()
        return figure

    def _attitude(self) -> Figure:
        figure, axes = panels(1, 3)
        tracks = [("estimate", self._track, AXIS_COLOURS[2], 1.0)]
        if self._matched and self._has_heading:
            tracks.insert(0, (self._name, self._matched[1], "#999999", 3.0))
        for label, track, colour, width in tracks:
            R = track.rotation.as_matrix()
            roll, yaw = np.arctan2(R[:, 2, 1], R[:, 2, 2]), np.arctan2(R[:, 1, 0], R[:, 0, 0])
            angles = np.degrees([roll, -np.arcsin(np.clip(R[:, 2, 0], -1, 1)), yaw])
            for each, name, angle in zip(axes, ("roll", "pitch", "yaw"), angles, strict=True):
                each.plot(track.t - self._t0, angle, ".", ms=width, color=colour, label=label)
                each.set(xlabel="time [s]", ylabel=f"{name} [deg]")
        axes[0].legend(markerscale=4)
        return figure

    def _errors(self) -> Figure:
        assert self._reference is not None
        covered, error = differences(self._reference, self._track, not self._has_heading)
        if self._has_heading:
            error[:, 6:] -= np.median(error[:, 6:], 0)  # the two origins need not be the same
        quantities = [("attitude", "rad", 0), ("position", "m", 6)][: 1 + self._moves]
        figure, axes = panels(len(quantities), 3)
        t = self._track.t[covered] - self._t0
        for row, (name, unit, at) in enumerate(quantities):
            for axis, column in enumerate(columns(f"sigma_{name}", unit)):
                each, band = axes[3 * row + axis], 3 * self._states[column][self._shown][covered]
                each.fill_between(t, -band, band, color=AXIS_COLOURS[axis], alpha=0.2, lw=0)
                each.plot(t, error[:, at + axis], color=AXIS_COLOURS[axis], lw=1)
                reach = 1.3 * max(
                    np.percentile(band, 90), np.percentile(abs(error[:, at + axis]), 98)
                )
                each.set(
                    xlabel="time [s]", ylabel=column.removeprefix("sigma_"), ylim=(-reach, reach)
                )
        return figure

    def _with_bands(self, quantities: dict[str, tuple[str, int]]) -> Figure | None:
        found = [(name, *kind) for name, kind in quantities.items()]
        if not found:
            return None
        figure, axes = panels((len(found) + 1) // 2, min(len(found), 2))
        for each, (name, unit, size) in zip(axes, found, strict=False):
            pairs = zip(
                columns(name, unit, size), columns(f"sigma_{name}", unit, size), strict=True
            )
            for colour, (column, sigma) in zip(AXIS_COLOURS, pairs, strict=False):
                value, band = self._states[column], 3 * self._states[sigma]
                if name in _AS_CHANGE:
                    value = value - value[np.isfinite(value)][:1].sum()
                each.fill_between(
                    self._t, value - band, value + band, color=colour, alpha=0.15, lw=0
                )
                each.plot(
                    self._t, value, color=colour, lw=1, label=column.split()[0].split("_")[-1]
                )
            each.set(xlabel="time [s]", ylabel=f"{name}{' change' * (name in _AS_CHANGE)} [{unit}]")
            if size > 1:
                each.legend(ncol=size, fontsize="small")
        for unused in axes[len(found) :]:
            unused.remove()
        return figure

    def _series(self, groups: list[list[str]]) -> Figure | None:
        if not (found := [names for names in groups if names]):
            return None
        figure, axes = panels(1, len(found))
        for each, names in zip(axes, found, strict=True):
            for name, colour in zip(names, itertools.cycle(AXIS_COLOURS[::-1])):
                each.plot(self._t, self._states[name], ".", ms=1.5, color=colour, label=name)
            spread = any(word in names[0] for word in ("_nis", "_innovation"))
            each.set(xlabel="time [s]", **({"yscale": "log"} if spread else {"ylim": (0, None)}))
            each.legend(markerscale=6, fontsize="small")
        return figure
