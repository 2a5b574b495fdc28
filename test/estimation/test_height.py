"""The barometer, the rangefinder and the GNSS errors that last, on simulated flights."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros import Estimator, PressureBlock, RangeBlock
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.intake import geodesy
from eqf_ros.samples import LocalFix
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import DOWNWARD_CAMERA, Flight
from eqf_ros.simulation.heights import Ground
from eqf_ros.simulation.paths import Lissajous

FIELD = Flight(paths.FIELD, 60, camera_rate=0, gnss_rate=5, mag_rate=20, imu_rate=100)
WANDERING = replace(FIELD, gnss_sigma=0.1, gnss_wander=1.5)
SURVEY = Flight(
    Lissajous((0, 0, 0), swing=(0.02, 0.02, 0.02), cruise=5.0, rest=-5),
    40,
    camera=DOWNWARD_CAMERA,
    range_rate=20,
    ground=Ground(-30.0),
)


def flown(flight, troubles=(), **values):
    return fly(flight, flight_settings(flight, values), troubles)


def height_drift(trial):
    """Return how far the height's error goes from what it was once the start had settled."""
    error = trial.errors.error[50:, 8]
    return np.abs(error - error[0]).max()


def sinking(fix):
    """An error of 4 m in 40 s that the velocity shares, as on real logs."""
    rate = 0.1 * (10 < fix.t < 50)
    sunk = [0, 0, 0.1 * np.clip(fix.t - 10, 0, 40)]
    return replace(fix, position=fix.position - sunk, velocity=fix.velocity - [0, 0, rate])


def test_errors_that_last_are_in_the_sigma():
    runs = [flown(replace(WANDERING, seed=seed, seconds=25)).errors for seed in range(12)]
    assert 0.6 < np.mean([errors.nees(np.arange(6, 9)).mean() for errors in runs]) < 1.5
    assert 1.2 < np.sqrt(runs[0].covariance[-1, 6, 6]) < 1.6


def test_independent_errors_still_average_out():
    errors = flown(replace(FIELD, gnss_sigma=1.5)).errors
    assert np.sqrt(errors.covariance[-1, 6, 6]) < 0.4
    assert errors.nees(np.arange(6, 9))[100:].mean() < 2.5


def test_a_barometer_holds_the_height_while_the_fixes_sink():
    flight = replace(FIELD, gnss_sigma=0.03, gnss_wander=0.3, velocity_sigma=(0.2, 0.2, 0.3))
    sunk = [faults.during(LocalFix, 0, 60, sinking)]
    assert height_drift(flown(flight, sunk)) > 3
    assert height_drift(flown(replace(flight, baro_rate=10), sunk)) < 1.5


def test_pressure_in_hectopascals_gives_the_same():
    flight = replace(FIELD, seconds=10, baro_rate=10)
    mixed = faults.during(PressureBlock, 4, 7, lambda b: replace(b, pressure=b.pressure / 100))
    heights = [flown(flight, each).estimates[-1].position[2] for each in ([], [mixed])]
    assert heights[0] == pytest.approx(heights[1], abs=1e-6)


def test_the_dynamic_pressure_of_fast_flight_is_learned():
    fast = replace(paths.FIELD, reach=(60.0, 10.0, 2.0), pace=(0.3, 0.4, 0.2), rest=-5)
    trial = flown(replace(FIELD, path=fast, baro_rate=10, suction=0.3))  # up to 5 m
    assert height_drift(trial) < 0.6
    assert trial.estimates[-1].calibration["barometer_suction"].value == pytest.approx(0.3, abs=0.1)


def test_ground_effect_does_not_sink_the_estimate():
    flight = replace(WANDERING, path=paths.HOVER, seconds=30, baro_rate=10)
    pressed = faults.during(PressureBlock, 10, 25, lambda b: replace(b, pressure=b.pressure + 36))
    heights = [
        np.array([e.position[2] for e in flown(flight, each).estimates]) for each in ([], [pressed])
    ]
    assert np.abs(heights[0] - heights[1]).max() < 0.7  # of the 3 m that it read


def test_a_barometer_does_a_camera_no_harm_when_a_door_slams():
    flight = Flight(seconds=20, camera_rate=10, features=50, baro_rate=10)
    door = faults.during(PressureBlock, 8, 20, lambda b: replace(b, pressure=b.pressure - 30))
    trial = flown(flight, [door])
    assert trial.estimates[-1].aids[1].used_t > 0 and height_drift(trial) < 0.05


def test_a_rangefinder_holds_a_hover():
    flight = replace(WANDERING, path=paths.HOVER, seconds=40, velocity_sigma=(np.nan,) * 3)
    assert height_drift(flown(replace(flight, range_rate=20))) < 0.5 * height_drift(flown(flight))


@pytest.mark.parametrize(
    "ground",
    [Ground(-5, step=(30, 1.0)), Ground(-5, step=(30, -0.4)), Ground(-5, hills=2, length=80)],
)
def test_the_ground_does_not_move_the_height(ground):
    flight = replace(FIELD, path=replace(SURVEY.path, cruise=2.0), seconds=25, range_rate=20)
    flight = replace(flight, gnss_sigma=0.02, gnss_wander=0.3, ground=ground)
    with_it, without = (flown(replace(flight, range_rate=rate)) for rate in (20, 0))
    (rangefinder,) = (aid for aid in with_it.estimates[-1].aids if aid.name == "rangefinder")
    assert rangefinder.constrains == {"height"}
    assert abs(with_it.estimates[-1].position[2] - without.estimates[-1].position[2]) < 0.15


def test_a_new_datum_does_not_bring_the_first_ground_under_the_vehicle():
    """Beyond a step of 0.3 m, the new origin is at the vehicle, as the first ground's was."""
    flight = replace(FIELD, path=replace(SURVEY.path, cruise=1.0), seconds=25, range_rate=20)
    flight = replace(flight, gnss_sigma=0.02, gnss_wander=1.0, ground=Ground(-1, step=(10, 0.3)))

    class NewDatum(Estimator):
        def push(self, sample):
            estimates = super().push(sample)
            for estimate in estimates:
                if estimate.t > 20 and np.linalg.norm(estimate.position[:2]) > 10:
                    under = estimate.position * [1, 1, 0]
                    self.set_datum(geodesy.to_geodetic(under, estimate.datum))
            return estimates

    settings = flight_settings(flight)
    moved, kept = (fly(flight, settings, make=make).estimates[-1] for make in (NewDatum, Estimator))
    assert np.linalg.norm(moved.position[:2]) < 10 < np.linalg.norm(kept.position[:2])
    assert moved.position[2] == pytest.approx(kept.position[2], abs=0.15)


@pytest.mark.parametrize("reading", [np.inf, np.nan, 0.0, -np.inf, 655.35, "stuck"])
def test_readings_out_of_range_are_passed_over(reading):
    def spoil(block):
        limited = np.minimum(block.distance, 3.2) if reading == "stuck" else 0 * block.t + reading
        return replace(block, distance=limited)

    climb = Lissajous((0, 0, 2.0), (1, 1, 0.15), (0, 0, 0))
    flight = replace(FIELD, path=climb, seconds=12, gnss_sigma=0.02, gnss_wander=0.5, range_rate=20)
    trial = flown(flight, [faults.during(RangeBlock, 0 if reading == "stuck" else 3, 12, spoil)])
    assert trial.estimates[-1].aids[-1].used_t < 5 and height_drift(trial) < 0.4


@pytest.mark.parametrize("ground", [Ground(-30.0), Ground(-30.0, hills=2.0, rough=0.01)])
def test_a_survey_flight_starts_at_a_steady_speed_and_keeps_its_scale(ground):
    trial = flown(replace(SURVEY, ground=ground, lens_error=(0, 0, 0)))
    errors = trial.errors
    assert errors.t[0] < 4 and not trial.estimator.resets
    assert errors.distance[-1] < 0.01 * 5 * (errors.t[-1] - errors.t[0])
    assert errors.nees(np.arange(6, 9))[20:].max() < 6


def test_without_a_rangefinder_it_does_not_claim_that_scale():
    trial = flown(replace(SURVEY, seconds=10, range_rate=0))
    assert not trial.estimates or trial.errors.nees(np.arange(3, 6)).max() < 9
