"""The joint filter from end to end, as its sensors come and go."""

from dataclasses import replace

import numpy as np
import pytest

from eqf_ros.aids.status import State
from eqf_ros.evaluation.errors import rms
from eqf_ros.evaluation.trial import flight_settings, fly
from eqf_ros.samples import LocalFix, Tracks
from eqf_ros.simulation import faults, paths
from eqf_ros.simulation.flight import Flight

NAN = float("nan")
FLIGHT = Flight(
    paths.FIELD,
    40,
    camera_rate=10,
    features=60,
    scenery=(8, 20),
    gnss_rate=5,
    gnss_sigma=0.5,
    velocity_sigma=(NAN,) * 3,
)


def flown(name="fused", troubles=(), **changes):
    flight = replace(FLIGHT, **changes)
    values = {"filter": name, "gnss.delay": flight.gnss_delay}
    return fly(flight, flight_settings(flight, values), troubles)


def last_errors(trial):
    error = trial.errors.error[-100:]
    return rms(error[:, 6:]), rms(error[:, :3])


@pytest.mark.parametrize("heading", [-2.0, 3.0])
def test_any_heading_is_aligned_with_late_fixes_and_odom_stays_smooth(heading):
    trial = flown(path=replace(paths.FIELD, heading=heading), gnss_delay=0.2)
    assert trial.estimates[0].datum is None and trial.errors.t[0] < 15
    assert np.less(last_errors(trial), (0.3, 0.02)).all()
    assert trial.errors.nees().mean() < 2.5 and trial.odom_steps().max() < 0.05


def test_gnss_may_first_appear_minutes_in():
    trial = flown(troubles=[faults.outage(LocalFix, 0, 120)], seconds=145)
    assert 120 < trial.errors.t[0] < 130 and np.less(last_errors(trial), (0.4, 0.03)).all()
    assert trial.odom_steps().max() < 0.05


def test_a_magnetometer_aligns_it_at_rest():
    trial = flown(path=replace(paths.FIELD, rest=99, heading=2.5), mag_rate=50, seconds=12)
    assert trial.errors.t[0] < 3 and np.less(last_errors(trial), (0.5, 0.1)).all()


def test_without_gnss_and_magnetometer_it_is_vio():
    fused, vio = (flown(name, gnss_rate=0, seconds=15).estimates for name in ("fused", "vio"))
    assert len(fused) == len(vio) and fused[-1].position == pytest.approx(
        vio[-1].position, abs=1e-6
    )


def test_without_a_camera_it_is_ins():
    fused, ins = (
        flown(name, camera_rate=0, mag_rate=50, seconds=15).estimates for name in ("fused", "ins")
    )
    assert len(fused) == len(ins) and fused[-1].position == pytest.approx(
        ins[-1].position, abs=1e-6
    )


def test_the_camera_may_first_appear_in_flight():
    troubles = [faults.outage(Tracks, 0, 20), faults.outage(LocalFix, 28, 99)]
    trial = flown(troubles=troubles, mag_rate=50)
    assert np.mean([estimate.figures["landmarks"] for estimate in trial.estimates[-100:]]) > 10
    assert last_errors(trial)[0] < 0.3


def test_outage_darkness_silence_and_a_glitch():
    troubles = [
        faults.outage(LocalFix, 20, 40),
        faults.darkness(45, 55),
        faults.shift(59.9, 60.1, (50, 0, 0)),
        faults.outage(Tracks, 63, 67),
    ]
    trial = flown(troubles=troubles, seconds=75, mag_rate=50, velocity_sigma=(0.1,) * 3)
    assert trial.estimator.resets == 0 and trial.states[-1] is State.TRACKING
    assert (
        trial.errors.distance[trial.errors.t > 15].max() < 0.8 and trial.odom_steps().max() < 0.05
    )
