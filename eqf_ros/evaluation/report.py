"""report.html: one self-contained page of a run's figures and plots."""

from __future__ import annotations

import base64
import contextlib
import html
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.evaluation.errors import best_alignment, differences, resampled
from eqf_ros.evaluation.plots import AXIS_COLOURS, panels, png
from eqf_ros.recordings.recording import Recording
from eqf_ros.recordings.results import read_states
from eqf_ros.recordings.states import POSE, TIME, columns
from eqf_ros.recordings.trajectory import Trajectory

_MOST_POINTS = 4000
_STYLE = (
    "body{font-family:sans-serif;max-width:1000px;margin:2em auto;color:#222}img{max-width:100%}"
    "td{padding:1px 2em 1px 0}li{color:#a40}"
)
_BIASES = {"gyro_bias": "rad/s", "accel_bias": "m/s^2"}
_CALIBRATIONS = {
    "camera_rotation": ("rad", 3),
    "camera_position": ("m", 3),
    "time_offset": ("s", 1),
    "intrinsics": ("px", 4),
    **{f"lever_arm_{antenna}": ("m", 3) for antenna in range(4)},
    "gnss_delay": ("s", 1),
    "magnetometer_rotation": ("rad", 3),
    "dip_declination": ("rad", 2),
}
_AS_CHANGE = ("camera_rotation", "intrinsics")  # which would not show beside their values
# The columns that end in each of these share a panel.
_SERIES = {
    "Features": (("features [1]", "landmarks [1]"), ("pixel_noise [px]",)),
    "Innovations": (
        ("_nis [1]",),
        ("_innovation [m]", "_innovation [m/s]", "_innovation [rad]"),
    ),
    "Timing": (("cpu_tracking [ms]", "cpu_estimator [ms]", "latency [ms]"),),
}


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
        biases = {name: (unit, 3) for name, unit in _BIASES.items()}
        if not self._moves:
            del biases["accel_bias"]
        for heading, quantities in (("Biases", biases), ("Calibration", _CALIBRATIONS)):
            if figure := self._with_bands(quantities):
                yield f"{heading}, within 3-sigma bands", figure
        for heading, groups in _SERIES.items():
            if figure := self._series(groups):
                yield heading, figure

    def _path(self) -> Figure:
        figure, (above, height) = panels(1, 2, 4.4)
        tracks = [("estimate", self._track.t, self._track.position, AXIS_COLOURS[2])]
        if self._matched:
            covered, true = self._matched
            T = best_alignment(self._track.position[covered], true.position)
            moved = true.position @ T[:3, :3].T + T[:3, 3]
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
        found = [(n, *q) for n, q in quantities.items() if columns(n, *q)[0] in self._states]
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

    def _series(self, groups: tuple[tuple[str, ...], ...]) -> Figure | None:
        found = [[name for name in self._states if name.endswith(ends)] for ends in groups]
        if not (found := [names for names in found if names]):
            return None
        figure, axes = panels(1, len(found))
        for each, names in zip(axes, found, strict=True):
            for name, colour in zip(names, AXIS_COLOURS[::-1], strict=False):
                each.plot(self._t, self._states[name], ".", ms=1.5, color=colour, label=name)
            spread = any(word in names[0] for word in ("_nis", "_innovation"))
            each.set(xlabel="time [s]", **({"yscale": "log"} if spread else {"ylim": (0, None)}))
            each.legend(markerscale=6, fontsize="small")
        return figure
