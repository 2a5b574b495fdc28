"""Health from the aids' records and the covariance."""

import numpy as np
import pytest

from eqf_ros import Estimate, State
from eqf_ros.aids.status import AXES, Health, Status
from eqf_ros.estimation.health import judge

WRONG = Health(State.DEGRADED, "wrong")


def aid(offers, age=0.0, trouble=None):
    offers = frozenset(offers)
    return Status(
        "aid", offers, offers if age < 1 else frozenset(), -age, {}, {}, "silent", trouble
    )


GUIDE, PLACE = ("tilt", "velocity"), AXES


@pytest.mark.parametrize(
    ("aids", "speed_sigma", "position_sigma", "state"),
    [
        ([aid(GUIDE)], 0.1, 500, State.TRACKING),
        ([aid(GUIDE)], 0.5, 1, State.DEGRADED),
        ([aid(GUIDE, 5)], 0.1, 1, State.DEGRADED),
        ([aid(GUIDE, 20)], 0.5, 1, State.LOST),
        ([aid(GUIDE, 5)], 3.0, 1, State.LOST),
        ([aid(PLACE, 20)], 3.0, 50, State.DEGRADED),
        ([aid(PLACE, 20)], 3.0, 500, State.LOST),
        ([aid(GUIDE), aid(PLACE, 20)], 0.1, 500, State.TRACKING),
        ([aid(GUIDE, trouble=WRONG), aid(PLACE)], 0.1, 1, State.TRACKING),
        ([aid(GUIDE, trouble=WRONG), aid(PLACE, 20)], 0.1, 1, State.DEGRADED),
        ([aid(GUIDE), aid(PLACE, trouble=WRONG)], 0.1, 1, State.DEGRADED),
        ([aid(["tilt"])], 1e3, 1e3, State.TRACKING),
        ([aid(GUIDE)], np.nan, 1, State.LOST),
    ],
)
def test_the_state(aids, speed_sigma, position_sigma, state):
    P = np.diag(np.repeat([0.01, speed_sigma, position_sigma, 0.01, 0.01], 3) ** 2)
    assert judge(Estimate(0.0, np.eye(3), *np.zeros((4, 3)), P, aids=tuple(aids))).state is state
