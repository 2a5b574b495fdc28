"""Things that go wrong with a sensor, for a span of a flight."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eqf_ros.samples import LocalFix, Tracks

Fault = Callable[[Any], Any]  # maps a sample to the one that arrives instead, or to None


def during(kind: type, start: float, end: float, change: Fault) -> Fault:
    """Return the fault that applies `change` to the samples of one kind between two times."""

    def fault(sample: Any) -> Any:
        inside = isinstance(sample, kind) and start <= np.max(sample.t) < end  # type: ignore[attr-defined]
        return change(sample) if inside else sample

    return fault


def outage(kind: type, start: float, end: float) -> Fault:
    """Nothing arrives."""
    return during(kind, start, end, lambda sample: None)


def darkness(start: float, end: float) -> Fault:
    """Frames arrive, without any feature."""
    return during(Tracks, start, end, lambda tracks: tracks.only(np.empty(0, int)))


def frozen(start: float) -> Fault:
    """From then on, the same features arrive under ever new stamps."""
    held: list[Tracks] = []

    def repeat(tracks: Tracks) -> Tracks:
        held[:] = held or [tracks]
        return replace(held[0], t=tracks.t)

    return during(Tracks, start, np.inf, repeat)


def shift(start: float, end: float, offset: tuple[float, float, float]) -> Fault:
    """The fixes are off by `offset`, in m. A short shift is a glitch."""
    return during(LocalFix, start, end, lambda fix: replace(fix, position=fix.position + offset))
