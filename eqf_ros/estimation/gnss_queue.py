"""Fixes on their way to the filter: in order of time, and no more often than it needs them."""

from __future__ import annotations

import bisect
import dataclasses

import numpy as np

from eqf_ros.samples import LocalFix

_SHORTEST = 0.17  # s of fixes that are averaged into one
_MOST_WAITING = 200
_BENDING = 5.0, 10.0  # m/s² and m/s³ by which position and velocity may leave a straight line


class FixQueue:
    """Holds fixes, stamped with the time of their measurement, until the filter has passed it.

    Those of a fast receiver are averaged down to about 5 Hz. Over so short a time the path is
    nearly straight, so the mean holds the same information for a fraction of the work.
    """

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._fixes: list[LocalFix] = []
        self._groups: dict[int, list[LocalFix]] = {}  # by antenna
        self._previous: dict[int, float] = {}

    @property
    def next_t(self) -> float:
        """The time of the oldest fix; infinity while there is none."""
        return self._fixes[0].t if self._fixes else np.inf

    def append(self, fix: LocalFix) -> int:
        """Add a fix. Return how many had to be dropped, because the filter is far behind."""
        interval = fix.t - self._previous.get(fix.antenna, -np.inf)
        self._previous[fix.antenna] = fix.t
        group = self._groups.pop(fix.antenna, [])
        if group and not (0 < interval < _SHORTEST and _alike(group[0], fix)):
            self._insert(group)
            group = []
        group.append(fix)
        if interval > 0 and fix.t - group[0].t + interval < _SHORTEST:
            self._groups[fix.antenna] = group
        else:
            self._insert(group)
        dropped = max(len(self._fixes) - _MOST_WAITING, 0)
        del self._fixes[_MOST_WAITING:]
        return dropped

    def pop(self) -> LocalFix:
        """Remove and return the oldest fix."""
        return self._fixes.pop(0)

    def drop_until(self, t: float) -> None:
        """Forget the fixes up to `t`."""
        while self._fixes and self._fixes[0].t <= t:
            self._fixes.pop(0)

    def _insert(self, group: list[LocalFix]) -> None:
        fix = group[0] if len(group) == 1 else _mean(group)
        fix = dataclasses.replace(fix, t=fix.t - self._delay)
        bisect.insort(self._fixes, fix, key=lambda fix: fix.t)


def _alike(first: LocalFix, second: LocalFix) -> bool:
    """Tell whether two fixes measured the same things, about equally well."""
    same = np.isnan(first.velocity) == np.isnan(second.velocity)
    same &= np.isnan(first.position) == np.isnan(second.position)
    return bool(same.all()) and 0.25 < first.covariance[0, 0] / second.covariance[0, 0] < 4


def _mean(group: list[LocalFix]) -> LocalFix:
    n, first = len(group), group[0]
    t = first.t + sum(fix.t - first.t for fix in group) / n
    sag = sum((fix.t - t) ** 2 for fix in group) / (2 * n)
    position, velocity, variance = (
        np.array([[fix.position, fix.velocity, fix.velocity_sigma**2] for fix in group]).sum(0) / n
    )
    covariance = sum(fix.covariance for fix in group) / n**2 + (_BENDING[0] * sag) ** 2 * np.eye(3)
    sigma = np.sqrt(variance / n + (_BENDING[1] * sag) ** 2)
    return LocalFix(t, first.antenna, position, covariance, velocity, sigma, first.datum)
