"""Finding the heading from GNSS alone, when it may be anything.

No linearisation holds around the whole circle. So the filter is split into copies that each cover a
part of it, and the fixes weigh them until those that remain agree.
"""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.ins_run import InsRun
from eqf_ros.filters import gauge

UNKNOWN = 0.8  # rad; a heading with a larger standard deviation is searched for
_COPIES = 6
_COPY_SIGMA = 0.5  # rad
_HOPELESS = 9.0  # log-likelihood below the best


def split(run: InsRun) -> list[InsRun]:
    """Return copies of `run` with headings around the circle, the nearest first."""
    pivot, v, sigma = run.gnss.antenna_position(), run.eqf.navigation.state.v, run.yaw_sigma
    gauge.set_yaw_variance(run.eqf, gauge.gauge(run.eqf, pivot, v)[:, :1], _COPY_SIGMA**2)
    run.steadiness.forget()
    run.gnss.weigh, run.gnss.log_likelihood, runs = True, 0.0, [run]
    for yaw in _wrapped(np.arange(1, _COPIES) * 2 * np.pi / _COPIES):
        runs.append(other := run.copy())
        gauge.move(other.eqf, gauge.turn_and_shift(yaw, pivot, pivot), v)
        other.gnss.log_likelihood = -0.5 * (yaw / sigma) ** 2
    return runs


def weeded(runs: list[InsRun]) -> list[InsRun]:
    """Return the runs that are still in question, the likeliest first."""
    runs = sorted(runs, key=lambda run: -np.nan_to_num(run.gnss.log_likelihood, nan=-np.inf))
    kept: list[InsRun] = runs[:1]
    for run in runs[1:]:
        likely = run.gnss.log_likelihood > runs[0].gnss.log_likelihood - _HOPELESS
        if likely and all(abs(_apart(run, other)) > other.yaw_sigma for other in kept):
            kept.append(run)
    kept[0].gnss.weigh = len(kept) > 1
    return kept


def spread(runs: list[InsRun]) -> float:
    """Return the mean square of the others' headings about the first one's, rad²."""
    weights = np.exp([run.gnss.log_likelihood - runs[0].gnss.log_likelihood for run in runs])
    return float(weights @ np.square([_apart(run, runs[0]) for run in runs]) / weights.sum())


def joined(runs: list[InsRun]) -> InsRun:
    """Give up the search: return the first run, with the doubt that the others stand for."""
    run = runs[0]
    turn = gauge.gauge(run.eqf, run.gnss.antenna_position(), run.eqf.navigation.state.v)[:, :1]
    gauge.loosen(run.eqf, turn, np.array([[spread(runs)]]))
    run.gnss.weigh = False
    return run


def _apart(run: InsRun, other: InsRun) -> float:
    return gauge.yaw_of(run.eqf.navigation.state.R @ other.eqf.navigation.state.R.T)


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi
