"""What a controller gets when things fail: restarts, darkness, gaps and corrections."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros import Estimator, ImuBlock, Sensors, Tracks
from eqf_ros.evaluation.errors import differences
from eqf_ros.evaluation.trial import flight_settings
from eqf_ros.lie import so3
from eqf_ros.recordings.trajectory import Trajectory
from eqf_ros.samples import LocalFix
from eqf_ros.settings.rig import ImuSettings
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import Flight
from eqf_ros.simulation.paths import FIELD, Lissajous

LIVELY = Lissajous(swing=(0.3, 0.3, 1.2), pace=(0.8, 1.0, 1.2))
FLIGHT = Flight(LIVELY, 14, camera_rate=10, features=60, pixel_noise=0.3, vibration=0.5)


class Controller:
    """Asks for the odometry after each block of the IMU."""

    def __init__(self, flight, troubles=(), values=None, reset_at=np.inf, in_map=False):
        recording, settings = flight.recording(), flight_settings(flight, values)
        sensors, self.estimator, self.odometry = Sensors(settings), Estimator(settings), []
        for raw in recording.decoded():
            for sample in [raw] if isinstance(raw, Tracks) else sensors.push(raw):
                for fault in troubles:
                    sample = sample and fault(sample)
                if sample is not None:
                    self.estimator.push(sample)
                if isinstance(sample, ImuBlock):
                    if sample.t[-1] > reset_at:
                        reset_at = np.inf
                        self.estimator.reset()
                    self.odometry += filter(None, [self.estimator.odometry(in_map)])
        self.t, position, R, P = (
            np.array([getattr(odometry, name) for odometry in self.odometry])
            for name in ("t", "position", "R_world_base", "pose_covariance")
        )
        track = Trajectory(self.t, position, so3.quaternion_xyzw(R))
        covered, error = differences(recording.truth, track, not in_map)
        self.t, self.error = self.t[covered], error[:, 6:]
        self.distance = np.linalg.norm(self.error, axis=1)
        self.sigma = np.sqrt(P[covered, :3, :3].trace(0, 1, 2))
        self.steps = np.linalg.norm(np.diff(self.error, axis=0), axis=1)
        self.truth = recording.truth


@pytest.mark.parametrize("moment", [4.0, 6.3, 8.1])
def test_odometry_goes_on_through_a_restart_at_speed(moment):
    heard = Controller(FLIGHT, values={"output.longest_unaided": 4}, reset_at=moment)
    assert heard.estimator.resets == 1 and heard.odometry[-1].jumps == 0
    assert np.diff(heard.t).max() < 0.06 and heard.t[-1] > 13.9
    assert heard.distance.max() < 0.3 and heard.steps.max() < 0.04


def test_odometry_goes_on_through_two_seconds_of_darkness():
    heard = Controller(FLIGHT, [faults.darkness(6, 8)])
    assert np.diff(heard.t).max() < 0.06 and heard.t[-1] > 13.9 and heard.distance.max() < 0.3


@pytest.mark.parametrize("fault", [faults.outage(Tracks, 6, 99), faults.darkness(6, 99)])
def test_with_the_camera_dead_odometry_stops_soon_and_says_why(fault):
    heard = Controller(FLIGHT, [fault])
    assert 7.5 < heard.t[-1] < 9 and heard.distance.max() < 0.5
    assert "nothing has aided" in heard.estimator.output.silence


def test_the_limit_on_sigma_stops_it_sooner():
    values = {"output.largest_unaided_sigma": 0.02, "output.longest_unaided": 99}
    heard = Controller(FLIGHT, [faults.darkness(6, 99)], values)
    assert 7 < heard.t[-1] < 9.5 and "grown unsure" in heard.estimator.output.silence


@pytest.mark.parametrize("seconds", [0.6, 3.0])
def test_a_gap_of_the_imu_is_a_jump_that_the_covariance_covers(seconds):
    heard = Controller(replace(FLIGHT, seconds=16), [faults.outage(ImuBlock, 6, 6 + seconds)])
    after = int(np.diff(heard.t).argmax()) + 1
    path = heard.truth.at(np.linspace(5.9, 6.1 + seconds, 50))
    assert heard.odometry[after - 1].jumps == 0 and heard.odometry[-1].jumps == 1
    assert heard.distance[after] < np.linalg.norm(np.diff(path, axis=0), axis=1).sum() + 0.3
    assert (heard.distance < 3 * heard.sigma + 0.02).all()


GLOBAL = Flight(FIELD, 30, camera_rate=10, features=50, gnss_rate=5, mag_rate=20)


def test_the_return_of_gnss_is_no_step_in_the_map():
    shifted = [faults.outage(LocalFix, 12, 20), faults.shift(20, 99, (1.0, 0.0, 0.0))]
    heard = Controller(GLOBAL, shifted, {"filter": "fused"}, in_map=True)
    assert heard.t[0] < 10 and heard.error[-1, 0] < -0.4
    assert heard.steps[heard.t[1:] > 10].max() < 0.05


def test_the_covariance_in_odom_covers_the_corrections_that_it_was_spared():
    flight = replace(GLOBAL, camera_rate=0, imu=ImuSettings(accelerometer_noise_density=0.05))
    heard, mapped = Controller(flight), Controller(flight, in_map=True)
    assert heard.distance[-1] > 3 * mapped.sigma[-1]
    assert heard.distance[-1] < 3 * heard.sigma[-1]
