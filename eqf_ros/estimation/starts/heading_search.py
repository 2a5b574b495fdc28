"""Finding the heading while the filter runs, when it may be anything.

No linearisation holds around the whole circle. So the filter is split into copies that each cover a
part of it, and an aid weighs them until those that remain agree.
"""

from __future__ import annotations

import numpy as np

from eqf_ros.aids.aid import Aid
from eqf_ros.aids.host import Host
from eqf_ros.arrays import Array
from eqf_ros.estimation.starts.start import Start
from eqf_ros.filters import gauge

_TURNS = np.radians([60, 120, -180, -120, -60])  # of the copies from the first
_COPY_SIGMA = 0.5  # rad
_HOPELESS = 9.0  # log-likelihood below the best
_LULL = 6.0  # s without a manoeuvre after which the search rests


class HeadingSearch(Start):
    """It runs only while the motion can tell the headings apart."""

    def prepare(self, copies: list[Host], aid: Aid) -> list[Host]:
        host = copies[0]
        if host.searching:
            lull = aid.weighs_headings and all(c.t - c.telling_t >= _LULL for c in copies)
            return [_joined(host)] if lull or not aid.in_every_copy else copies
        if aid.weighs_headings and not host.guided:
            telling = host.t - host.telling_t < gauge.MANOEUVRE_HOLD
            if telling and host.yaw_sigma > gauge.UNKNOWN_YAW:
                return _split(host)
        return copies

    def review(self, copies: list[Host]) -> list[Host]:
        if len(copies) == 1:
            return copies
        best, *others = sorted(copies, key=lambda c: -np.nan_to_num(c.log_likelihood, nan=-np.inf))
        kept = [best]
        for copy in others:
            likely = copy.log_likelihood > best.log_likelihood - _HOPELESS
            if likely and all(abs(_apart(copy, other)) > other.yaw_sigma for other in kept):
                kept.append(copy)
        weights = np.exp([copy.log_likelihood - best.log_likelihood for copy in kept])
        best.rivals = weights @ np.square([_apart(copy, best) for copy in kept]) / weights.sum()
        best.searching = len(kept) > 1
        return kept


def _split(host: Host) -> list[Host]:
    """Return copies with headings around the circle, the nearest first."""
    pivot, sigma = host.pivot, host.yaw_sigma
    gauge.set_yaw_variance(host.eqf, _turn(host), _COPY_SIGMA**2)
    host.searching, host.log_likelihood = True, 0.0
    copies = [host, *(host.copy() for _ in _TURNS)]
    for copy, yaw in zip(copies, [0.0, *_TURNS], strict=True):
        copy.turn(yaw, pivot, keep_velocity=True)
        copy.log_likelihood = -0.5 * (yaw / sigma) ** 2
    return copies


def _joined(host: Host) -> Host:
    """Give up the search: return the first copy, with the doubt that the others stand for."""
    gauge.loosen(host.eqf, _turn(host), np.array([[host.rivals]]))
    host.searching, host.rivals = False, 0.0
    return host


def _turn(host: Host) -> Array:
    return gauge.gauge(host.eqf, host.pivot, host.eqf.navigation.state.v)[:, :1]


def _apart(host: Host, other: Host) -> float:
    return gauge.yaw_of(host.eqf.navigation.state.R @ other.eqf.navigation.state.R.T)
