"""How a setting is declared, listed and changed.

Settings are frozen dataclasses, one per section. A value is a bool, int, float, str or tuple of
floats, which are the types that ROS parameters have. Its key is `section.name`.
"""

from __future__ import annotations

import dataclasses
import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from eqf_ros.errors import EqfError

T = TypeVar("T")
Floats = tuple[float, ...]


@dataclass(frozen=True)
class Rule:
    """What a setting means and which values it takes. Bounds are inclusive."""

    doc: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()  # for tuples; empty allows any length

    def __str__(self) -> str:
        if self.choices:
            return f"{self.doc} One of {', '.join(self.choices)}."
        return self.doc + (f" From {self.low:g} to {self.high:g}." if self.high < math.inf else "")


def setting(default: T, doc: str, keyword: bool = False, **limits: Any) -> T:
    """Declare a field of a section. `limits` are those of `Rule`."""
    return dataclasses.field(
        default=default, kw_only=keyword, metadata={"rule": Rule(doc, **limits)}
    )


def entries(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any, Rule]]:
    """Yield the key, the value and the rule of every setting."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if dataclasses.is_dataclass(value):
            yield from entries(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, value, field.metadata["rule"]


def with_values(settings: T, values: Mapping[str, Any]) -> T:
    """Return a copy of `settings` with the given keys changed, each checked against its rule."""
    known = {key: (value, rule) for key, value, rule in entries(settings)}
    for key, value in values.items():
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.0)[0]
            raise EqfError(f"unknown setting '{key}'; the nearest is '{nearest}'")
        settings = _replace(settings, key.split("."), _checked(key, value, *known[key]))
    return settings


def _replace(section: Any, path: list[str], value: Any) -> Any:
    if len(path) > 1:
        value = _replace(getattr(section, path[0]), path[1:], value)
    return dataclasses.replace(section, **{path[0]: value})


def _checked(key: str, value: Any, current: Any, rule: Rule) -> Any:
    if isinstance(current, bool):
        if not isinstance(value, bool):
            raise EqfError(f"{key} must be true or false, not {value!r}")
        return value
    if isinstance(current, str):
        if not isinstance(value, str) or (rule.choices and value not in rule.choices):
            wanted = f"one of {', '.join(map(repr, rule.choices))}" if rule.choices else "text"
            raise EqfError(f"{key} must be {wanted}, not {value!r}")
        return value
    if isinstance(current, tuple):
        if isinstance(value, str | Mapping) or not hasattr(value, "__len__"):
            raise EqfError(f"{key} must be a list of numbers, not {value!r}")
        if rule.lengths and len(value) not in rule.lengths:
            wanted = " or ".join(str(length) for length in rule.lengths if length)
            raise EqfError(f"{key} must have {wanted} numbers, not {len(value)}")
        return tuple(_number(key, item, rule) for item in value)
    number = _number(key, value, rule)
    if isinstance(current, int):
        if not number.is_integer():
            raise EqfError(f"{key} must be a whole number, not {value!r}")
        return int(number)
    return number


def _number(key: str, value: Any, rule: Rule) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise EqfError(f"{key} must be a finite number, not {value!r}")
    if not rule.low <= number <= rule.high:
        raise EqfError(f"{key} must be between {rule.low:g} and {rule.high:g}, not {number:g}")
    return number
