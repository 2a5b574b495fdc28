"""The one record in which every aid says how it is going, and the words that it uses."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from eqf_ros.arrays import Array

# What an aid can constrain. The position is the horizontal one.
AXES = ("tilt", "heading", "velocity", "height", "position")
Axes = frozenset[str]
NOTHING: Axes = frozenset()
AIRSPEED: Axes = frozenset({"airspeed"})  # the velocity, but only as well as the wind is known


def is_relative(offers: Axes) -> bool:
    """Tell whether an aid measures the motion but not the position, as a camera does."""
    return "velocity" in offers and "position" not in offers


class State(Enum):
    """How far the estimate can be trusted. Estimates come only while tracking or degraded."""

    WAITING = "waiting"
    TRACKING = "tracking"
    DEGRADED = "degraded"
    LOST = "lost"


@dataclass(frozen=True)
class Health:
    """A state, and a sentence that says why where it is not tracking."""

    state: State
    reason: str = ""
    contradicted: Axes = NOTHING  # what an aid and the IMU disagree about


@dataclass(frozen=True)
class Calibrated:
    """A quantity that is calibrated online. Rotations are given as rotation vectors."""

    value: Array  # (n,)
    sigma: Array  # (n,) standard deviations
    unit: str


class Innovation(NamedTuple):
    """How one kind of measurement last differed from its prediction."""

    nis: float  # normalised innovation squared per degree of freedom: 1 in a consistent filter
    size: float | None = None
    unit: str = ""

    @classmethod
    def of_direction(cls, nis: float, residual: Array) -> Innovation:
        """Return that of a direction, whose three rows have two degrees of freedom."""
        return cls(1.5 * nis, float(residual @ residual) ** 0.5, "rad")


class Status(NamedTuple):
    """An aid at the time of an estimate."""

    name: str
    offers: Axes  # what it constrains when all is well; nothing before it has started
    constrains: Axes  # what it constrains now
    used_t: float  # s, when it last did; minus infinity if never
    innovations: dict[str, Innovation]  # since the last estimate
    figures: dict[str, tuple[float, str]]  # others of its own, each with its unit
    silence: str  # what to say if it is missed
    trouble: Health | None  # its own complaint

    def numbers(self) -> dict[str, tuple[float, str]]:
        """Return the innovations and the other figures by name, each with its unit."""
        numbers = dict(self.figures)
        for name, (nis, size, unit) in self.innovations.items():
            numbers[f"{name}_nis"] = nis, "1"
            if size is not None:
                numbers[f"{name}_innovation"] = size, unit
        return numbers
