import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqf_ros.aids.camera.stillness import Stillness
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_noise import ImuNoise, densities
from eqf_ros.samples import ImuBlock, Tracks
from eqf_ros.settings.rig import ImuSettings


def ramp(t):
    return ImuBlock(t, np.outer(t, [1, 2, 3]), np.outer(t, [4, 5, 6]))


@pytest.mark.parametrize(("start", "end"), [(0.13, 0.47), (0.47, 0.13), (0.21, 0.22), (0.5, 0.5)])
def test_any_span_is_cut_with_interpolated_ends(start, end):
    buffer = ImuBuffer(5.0)
    buffer.append(ramp(np.arange(6) / 10))
    buffer.append(ramp(np.arange(4, 10) / 10))
    block = buffer.between(start, end)
    assert (block.t[0], block.t[-1]) == (start, end) and len(buffer) == 10
    assert_allclose(block.gyro, ramp(block.t).gyro)
    assert_allclose(block.accel, ramp(block.t).accel)


def test_the_buffer_is_bounded():
    buffer = ImuBuffer(1.0)
    for second in range(50):
        buffer.append(ramp(second + np.arange(100) / 100))
    assert 100 < len(buffer) < 210


def test_vibration_counts_as_noise_and_smooth_motion_does_not():
    t, configured = np.arange(200) / 200, densities(ImuSettings())
    assert_allclose(ImuNoise(ImuSettings()).measure(ramp(t)), configured)
    shaking = np.random.default_rng(0).normal(0, 1.0, (200, 3))
    measured = ImuNoise(ImuSettings()).measure(ImuBlock(t, 0 * shaking, shaking))
    assert measured[3] == pytest.approx(0.25 / np.sqrt(200), rel=0.15)
    assert measured[0] == configured[0]


def still_times(noise, speed):
    rng, stillness = np.random.default_rng(0), Stillness()
    uv = rng.uniform(0, 400, (80, 2))
    frames = (
        Tracks(t, np.arange(80), uv + speed * t + rng.normal(0, noise, uv.shape))
        for t in np.arange(200) / 20
    )
    return np.array([stillness.push(tracks) for tracks in frames])


@pytest.mark.parametrize("noise", [0.05, 0.8])
def test_stillness_bears_noise_but_ends_under_any_steady_motion(noise):
    assert (still_times(noise, 0.0) > 0).mean() > 0.8
    assert still_times(noise, 0.3).max() < 6
    assert not still_times(noise, 10.0).any()
