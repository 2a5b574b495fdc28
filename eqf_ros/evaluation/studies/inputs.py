"""The paths that studies fly: built in, or the ground truth of files that the user gives."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from eqf_ros.recordings.readers import read_poses
from eqf_ros.simulation import paths


def in_turn(inputs: list[str], run: int) -> str:
    """Return the input for a run. Empty stands for the built-in path."""
    return inputs[run % len(inputs)] if inputs else ""


def path_and_seconds(source: str, built_in: paths.Path, seconds: float) -> tuple[paths.Path, float]:
    """Return the path of `source`, or else the built-in one, and for how long it can be flown."""
    if not source:
        return built_in, seconds
    path = _recorded(source)
    return path, min(seconds, path.seconds)


def varied(path: paths.Lissajous, rng: np.random.Generator) -> paths.Lissajous:
    """Return the path with each of its amplitudes and paces changed by up to a half."""
    names = ("reach", "pace", "swing", "swing_pace")
    changed = {name: tuple(getattr(path, name) * rng.uniform(0.5, 1.5, 3)) for name in names}
    return replace(path, **changed)  # type: ignore[arg-type]


@functools.lru_cache(8)
def _recorded(source: str) -> paths.Recorded:
    return paths.Recorded(read_poses(source))
