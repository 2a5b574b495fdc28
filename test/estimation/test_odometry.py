"""The odometry for a controller: frames, prediction and covariances."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.output import OutputStage
from eqf_ros.filters import gauge
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.lie import se3, so3
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.load import load_settings
from eqf_ros.simulation.flight import Flight

T_BASE_IMU = se3.pose(so3.exp(np.array([0.4, -1.0, 2.0])), np.array([0.3, -0.2, 0.1]))
T_MAP_ODOM = gauge.turn_and_shift(0.7, np.zeros(3), np.array([5.0, -3.0, 1.0]))
FLIGHT = Flight(seconds=10, camera_rate=0)
TRUTH, IDEAL = FLIGHT.recording().truth, FLIGHT.ideal_imu()
THEN, NOW = 1200, 1220


def predicted(error=None, covariance=None, now=NOW):
    error = np.zeros(15) if error is None else error
    R = so3.exp(error[:3]) @ TRUTH.rotation[THEN].as_matrix()
    moved = TRUTH.velocity[THEN] + error[3:6], TRUTH.position[THEN] + error[6:9]
    estimate = Estimate(
        TRUTH.t[THEN], R, *moved, error[9:12], error[12:], np.eye(15), T_map_odom=T_MAP_ODOM
    )
    imu = ImuBuffer(5.0)
    output = OutputStage(load_settings(overrides={"output.T_base_imu": T_BASE_IMU.ravel()}), imu)
    imu.append(ImuBlock(TRUTH.t[: now + 1], IDEAL[: now + 1, :3], IDEAL[: now + 1, 3:]))
    output.give(estimate if covariance is None else replace(estimate, covariance=covariance))
    return output.predict()


def test_the_base_is_predicted_in_odom_with_its_twist_in_its_own_frame():
    rows = slice(NOW - 1, NOW + 2)
    T_map_imu = se3.pose(TRUTH.rotation[rows].as_matrix(), TRUTH.position[rows])
    before, now, after = se3.inverse(T_MAP_ODOM) @ T_map_imu @ se3.inverse(T_BASE_IMU)
    odometry = predicted()
    assert odometry.t == TRUTH.t[NOW]
    assert_allclose(se3.pose(odometry.R_world_base, odometry.position), now, atol=1e-5)
    assert_allclose(
        odometry.twist, np.roll(se3.log(se3.inverse(before) @ after), 3) / 0.01, atol=1e-4
    )


def test_both_covariances_are_mapped_through_their_jacobians():
    root = np.random.default_rng(0).normal(size=(15, 15))
    P, centre = root @ root.T, predicted()

    def change(error):
        other = predicted(error)
        turn = so3.log(other.R_world_base @ centre.R_world_base.T)
        return np.concatenate([other.position - centre.position, turn, other.twist - centre.twist])

    J = np.array([change(step) / 1e-6 for step in 1e-6 * np.eye(15)]).T
    odometry = predicted(covariance=P)
    assert_allclose(odometry.pose_covariance, (J @ P @ J.T)[:6, :6], atol=0.01)
    assert_allclose(odometry.twist_covariance, (J @ P @ J.T)[6:, 6:], atol=0.01)


@pytest.mark.parametrize(
    "arguments", [{"now": THEN + 600}, {"covariance": np.full((15, 15), np.nan)}]
)
def test_nothing_is_predicted_from_an_old_or_broken_estimate(arguments):
    assert predicted(**arguments) is None
