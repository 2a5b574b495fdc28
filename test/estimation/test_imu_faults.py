"""Biases that step or shift with the motors, and blows that the accelerometer misses."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros import Estimator, Settings
from eqf_ros.aids.status import State
from eqf_ros.evaluation.errors import honesty
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_noise import ImuNoise
from eqf_ros.samples import ClippingBlock, ImuBlock
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import FORWARD_CAMERA, Flight
from eqf_ros.simulation.paths import Lissajous
from eqf_ros.warning_counter import WarningCounter

FLIGHT = Flight(Lissajous(stop=(10, 99)), 18, camera_rate=20, features=60, pixel_noise=0.3)


def added(start, end, gyro=(0, 0, 0), accel=(0, 0, 0)):
    def fault(block):
        share = ((block.t >= start) & (block.t < end))[:, None]
        return ImuBlock(block.t, block.gyro + share * gyro, block.accel + share * accel)

    return faults.during(ImuBlock, 0, 99, fault)


@pytest.mark.parametrize(
    "fault",
    [
        added(12, 99, gyro=(0.02, -0.02, 0.02)),
        added(12, 99, accel=(0.1, -0.1, 0.3)),
        added(12, 12.05, accel=(0, 0, -20)),
        added(7, 7.05, accel=(20, 0, 0)),
    ],
)
def test_the_filter_recovers_and_the_mounting_stays(fault):
    trial = fly(FLIGHT, flight_settings(FLIGHT), [fault])
    assert trial.estimator.resets == 0 and trial.states[-1] is State.TRACKING
    assert trial.errors.distance[-1] < 0.15 and honesty(trial.errors)["sigmas"] < 3.5
    mounting = trial.estimates[-1].calibration["camera_position"].value
    assert mounting == pytest.approx(FORWARD_CAMERA.T_imu_cam[3:12:4], abs=0.03)


def test_a_bias_that_shifts_before_the_take_off_is_learned_on_the_ground():
    flight = replace(FLIGHT, path=Lissajous(rest=6), seconds=5.5)
    shift = added(3, 99, accel=(0, 0, 0.15))
    last = fly(flight, flight_settings(flight), [shift]).estimates[-1]
    assert last.accel_bias[2] == pytest.approx(flight.errors()[0][-1, 5] + 0.15, abs=0.04)
    assert np.linalg.norm(last.velocity) < 0.03


def test_a_frozen_image_in_motion_is_no_fault_of_the_imu():
    trial = fly(replace(FLIGHT, seconds=9), flight_settings(FLIGHT), [faults.frozen(6.02)])
    assert not any(estimate.figures["recoveries"] for estimate in trial.estimates)


def test_a_step_that_no_bias_can_make_stops_the_filter():
    trial = fly(FLIGHT, flight_settings(FLIGHT), [added(12, 99, gyro=(0, 0, 0.13))])
    assert "kept disagreeing" in " ".join(trial.estimator.warnings)


def test_a_report_of_clipping_widens_the_velocity():
    class Told(Estimator):
        def push(self, sample):
            for t in (5.0, 5.06):  # The second report must not cut the first one's noise short.
                if isinstance(sample, ImuBlock) and sample.t[0] <= t <= sample.t[-1]:
                    super().push(ClippingBlock(np.array([t]), np.array([0.002])))
            return super().push(sample)

    flight = replace(FLIGHT, seconds=5.5)
    trial = fly(flight, flight_settings(flight), [faults.darkness(4.5, 99)], Told)
    assert trial.estimates[-1].covariance[5, 5] ** 0.5 == pytest.approx(1.5, rel=0.15)
    assert "clipped" in " ".join(trial.estimator.warnings)


def noises(sigma):
    """Return the densities (n, 12) for every 20 ms of readings with that `sigma(t)` in m/s²."""
    buffer = ImuBuffer(5.0)
    noise = ImuNoise(Settings(), buffer, WarningCounter([]))
    rng = np.random.default_rng(0)
    found = []
    for t in np.arange(0, 12, 0.005).reshape(-1, 4):
        buffer.append(ImuBlock(t, np.zeros((4, 3)), rng.normal(size=(4, 3)) * sigma(t)[:, None]))
        noise.measure()
        found.append(noise.densities)
    return np.array(found)


def test_the_biases_may_shift_as_the_vibration_sets_in_and_not_while_it_lasts():
    walks = noises(lambda t: 0.02 + 1.0 * (t > 4))[:, 9]
    shift = np.sqrt(np.sum(walks[200:400] ** 2) * 0.02)
    assert 0.01 < shift < 0.04  # EuRoC's IMU shakes as much, and shifts by 0.01 to 0.04 m/s²
    assert walks[450:].max() < 1.2 * Settings().imu.accelerometer_random_walk


def test_a_blow_is_soon_forgotten():
    densities = noises(lambda t: 0.02 + 100.0 * (np.abs(t - 6) < 0.01))[:, 3]
    assert densities[300:330].max() > 0.3 and densities[380:].max() < 0.01
