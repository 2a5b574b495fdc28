import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqf_ros.evaluation.errors import Errors
from eqf_ros.filters.inertial import InertialState, integrate
from eqf_ros.samples import ImuBlock
from eqf_ros.simulation.closed_loop import fly_square
from eqf_ros.simulation.flight import Flight
from eqf_ros.simulation.paths import Recorded


def test_the_ideal_imu_integrates_to_the_truth():
    flight = Flight(seconds=8, camera_rate=0)
    truth, ideal = flight.recording().truth, flight.ideal_imu()
    first = InertialState(
        truth.rotation[0].as_matrix(), truth.velocity[0], truth.position[0], np.zeros(6)
    )
    last = integrate(first, ImuBlock(truth.t, ideal[:, :3], ideal[:, 3:]), 9.81).state
    assert_allclose(last.p, truth.position[-1], atol=1e-3)


def test_a_given_path_is_followed():
    truth = Flight(seconds=8, camera_rate=0).recording().truth
    truth.quaternion_xyzw[::3] *= -1
    R, position = Recorded(truth)(truth.t)
    assert_allclose(position, truth.position, atol=3e-3)
    assert_allclose(R, truth.rotation.as_matrix(), atol=3e-3)


def test_a_quadrotor_flies_the_square_on_the_estimate():
    flown = fly_square(laps=1)
    assert np.ptp(flown.truth.position, axis=0) == pytest.approx([2.5, 1.5, 0.8], abs=0.25)
    assert flown.resets == 0 and Errors.of(flown.estimates, flown.truth).distance[-1] < 0.08
