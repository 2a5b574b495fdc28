"""How far an estimate can be trusted, from its covariance and its aids' records alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from eqf_ros.aids.status import AIRSPEED, NOTHING, Health, State, is_relative
from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.filters.gauge import KNOWN_YAW, YAW
from eqf_ros.filters.inertial import POSITION, VELOCITY

_LARGEST_BIAS = (0.5, 3.0)  # rad/s and m/s²
_LONGEST_UNAIDED = 15.0  # s, after which an uncertain velocity is too wrong for a camera to correct
_LONGEST_TRIAL = 3.0  # s
# Standard deviations:
_UNCERTAIN_TILT = 0.1  # rad
_UNCERTAIN_SPEED = 0.3  # m/s
_LOST_SPEED = 2.0  # m/s
_LOST_POSITION = 100.0  # m
TOO_STEADY = "the motion is too steady to give the scale: speed up, slow down or hold still"
_WORST_FIRST = (State.LOST, State.WAITING, State.DEGRADED)
_WELL = Health(State.TRACKING)


def judge(estimate: Estimate) -> Health:
    """Return the worst of what is wrong."""
    return min(_findings(estimate), key=lambda h: _WORST_FIRST.index(h.state), default=_WELL)


def on_trial(estimate: Estimate, health: Health, overtime: float) -> Health:
    """Return the health of a filter whose initialisation later samples have yet to confirm.

    `overtime` is the time in s since the trial could first have ended.
    """
    if health.contradicted:
        return replace(health, state=State.LOST)
    velocity_sigma = _velocity_sigma(estimate.covariance)
    known = velocity_sigma < _LOST_SPEED
    if health.state is State.LOST or overtime > _LONGEST_TRIAL:
        return Health(State.LOST, health.reason if known else TOO_STEADY)
    if not (known and overtime >= 0 and any(aid.constrains for aid in estimate.aids)):
        return Health(State.WAITING, "the start is being checked" if known else TOO_STEADY)
    return health


def _velocity_sigma(P: Array) -> float:
    """Return the largest sigma of the velocity for a given heading, which a camera cannot see."""
    given_yaw = P.diagonal()[VELOCITY] - P[YAW, VELOCITY] ** 2 / max(P[YAW, YAW], 1e-12)
    return abs(given_yaw.max()) ** 0.5


def _findings(estimate: Estimate) -> Iterator[Health]:
    P, aids = estimate.covariance, estimate.aids
    variances = P.diagonal()
    constrained = NOTHING.union(*(aid.constrains for aid in aids))
    if not math.isfinite(P.sum() + sum(estimate.position.tolist())):
        yield Health(State.LOST, "the estimate was no longer finite")
    gyro, accel = (max(map(abs, b.tolist())) for b in (estimate.gyro_bias, estimate.accel_bias))
    if gyro > _LARGEST_BIAS[0] or accel > _LARGEST_BIAS[1]:
        yield Health(State.LOST, "the IMU's bias grew beyond belief", frozenset({"velocity"}))
    for aid in aids:  # an aid's trouble does not matter while another does all its work and more
        covered = aid.offers and any(other.constrains > aid.offers for other in aids)
        if aid.trouble and not covered:
            yield aid.trouble

    velocity_aids = [aid for aid in aids if "velocity" in aid.offers]
    if velocity_aids and "velocity" not in constrained:
        yield Health(State.DEGRADED, ", and ".join(aid.silence for aid in velocity_aids))
    if velocity_aids and "position" not in constrained:
        if any(is_relative(aid.offers) for aid in velocity_aids):
            velocity_sigma = _velocity_sigma(P)
            long_unaided = estimate.t - max(aid.used_t for aid in velocity_aids) > _LONGEST_UNAIDED
            # While a camera is in use, it is the scale that is unknown. No restart would help.
            is_adrift = long_unaided and not constrained >= AIRSPEED
            limit = _UNCERTAIN_SPEED if is_adrift else _LOST_SPEED
            if "velocity" not in constrained and velocity_sigma > limit:
                yield Health(State.LOST, "the velocity was unknown after too long without aid")
            if velocity_sigma > _UNCERTAIN_SPEED:
                yield Health(State.DEGRADED, "the velocity is uncertain")
        elif variances[POSITION][:2].max() > _LOST_POSITION**2:
            yield Health(State.LOST, "the position was unknown after too long without aid")
    if estimate.datum is not None and variances[YAW] > KNOWN_YAW**2:
        yield Health(State.DEGRADED, "the heading is uncertain until the vehicle accelerates")
    if max(variances[0], variances[1]) > _UNCERTAIN_TILT**2:
        yield Health(State.DEGRADED, "the tilt is uncertain")
