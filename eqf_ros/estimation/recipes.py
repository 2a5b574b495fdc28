"""A filter is a choice, not a class: a symmetry and a list of aids (section 6.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.barometer import BarometerAid
from eqf_ros.aids.camera.aid import CameraAid
from eqf_ros.aids.clipping import ClippingAid
from eqf_ros.aids.compass.aid import CompassAid
from eqf_ros.aids.drag.aid import DragAid
from eqf_ros.aids.gnss.aid import GnssAid
from eqf_ros.aids.gnss.baseline import BaselineAid
from eqf_ros.aids.gravity import GravityAid
from eqf_ros.aids.rangefinder import RangefinderAid
from eqf_ros.filters.attitude import ImperfectAttitude, TangentAttitude
from eqf_ros.filters.blocks import Navigation
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.filters.symmetries import SYMMETRIES
from eqf_ros.settings.root import Settings

_ATTITUDES: dict[str, type[Navigation]] = {"tg": TangentAttitude, "iekf": ImperfectAttitude}
_HELPERS = BarometerAid, RangefinderAid, DragAid, ClippingAid  # of any filter with a position


@dataclass(frozen=True)
class Recipe:
    """Aids are fused, and asked for a start, in the order of `aids`."""

    symmetry: Callable[[Settings], type[Navigation]]
    aids: tuple[type[Aid], ...]
    gate: float | None = None  # the chance of a χ² gate that replaces inflation, for comparisons


RECIPES = {  # the camera's blocks extend only the semi-direct bias symmetry
    "vio": Recipe(lambda _: SemiDirectBias, (CameraAid, *_HELPERS)),
    "ins": Recipe(
        lambda settings: SYMMETRIES[settings.ins.symmetry], (GnssAid, CompassAid, *_HELPERS)
    ),
    "attitude": Recipe(
        lambda settings: _ATTITUDES[settings.attitude.symmetry],
        (GravityAid, BaselineAid, CompassAid),
    ),
    "fused": Recipe(lambda _: SemiDirectBias, (CameraAid, GnssAid, CompassAid, *_HELPERS)),
}


def uses(name: str, kind: type) -> bool:
    """Tell whether a filter takes a kind of checked sample. `auto` may take any."""
    return name == "auto" or any(kind in aid.feed_type.kinds for aid in RECIPES[name].aids)
