"""The frame and the noise that an autopilot is given."""

from dataclasses import replace

import pytest
from controller import Controller

from eqf_ros import EqfError, ImuBlock, Tracks, load_settings
from eqf_ros.autopilot.handover import Handover, Offer
from eqf_ros.evaluation.trial import flight_settings
from eqf_ros.samples import LocalFix
from eqf_ros.simulation import faults
from eqf_ros.simulation.flight import Flight
from eqf_ros.simulation.paths import Lissajous

LIVELY = Lissajous(swing=(0.3, 0.3, 1.2), pace=(0.8, 1.0, 1.2), rest=4.0)
FLIGHT = Flight(LIVELY, 14, camera_rate=10, features=60, gnss_rate=5, mag_rate=20)


def handed(name, troubles=(), flight=FLIGHT, in_map=False, **values):
    values, offers = {"filter": name, **values}, []
    handover = Handover(flight_settings(flight, values))

    def ask(estimator):
        if offer := handover.take(estimator):
            offers.append(Offer.of(offer.row()))
            return offers[-1].odometry

    return Controller(flight, troubles, values, in_map=in_map, ask=ask), offers


@pytest.mark.parametrize("name", ["ins", "fused"])
def test_with_gnss_it_is_enu_from_the_first(name):
    heard, offers = handed(name, in_map=True)
    assert all(offer.is_enu for offer in offers) and heard.t[0] < 3
    assert heard.distance[-100:].max() < 0.5 and offers[-1].odometry.jumps == 0


def test_a_place_that_is_found_in_flight_is_no_jump_until_the_vehicle_has_landed():
    path = replace(LIVELY, reach=(2.0, 1.5, 0.2), stop=(14.0, 99.0))
    heard, offers = handed(
        "fused", [faults.outage(LocalFix, 0, 7)], replace(FLIGHT, path=path, seconds=17)
    )
    switch = next(i for i, offer in enumerate(offers) if offer.is_enu)
    assert next(e.t for e in heard.estimates if e.datum is not None) < 12 and heard.t[switch] > 14
    assert heard.steps[: switch - 1].max() < 0.05 and heard.distance[:switch].max() < 0.6
    assert [offer.odometry.jumps for offer in offers[switch - 1 : switch + 1]] == [0, 1]


def test_the_frame_can_be_chosen():
    late = [faults.outage(LocalFix, 0, 7)]
    heard, offers = handed("fused", late, in_map=True, **{"autopilot.frame": "map"})
    assert heard.t[0] > 7 and offers[0].is_enu
    assert not any(offer.is_enu for offer in handed("fused", **{"autopilot.frame": "odom"})[1])


def test_the_noise_to_fuse_rises_in_the_dark_and_no_gap_inflates_it_for_good():
    troubles = [faults.outage(Tracks, 8, 10.5), faults.outage(ImuBlock, 12, 15)]
    heard, offers = handed("vio", troubles, replace(FLIGHT, seconds=22))
    before, dark = (heard.t.searchsorted(t) for t in (7.9, 10.3))
    assert heard.sigma[dark] > heard.sigma[before] and offers[dark].quality < offers[before].quality
    assert heard.estimator.odometry().pose_covariance[:3, :3].trace() > 0.4**2
    assert heard.sigma[-1] < 0.1 and offers[-1].quality > 90


@pytest.mark.parametrize(
    "values", [{"filter": "attitude"}, {"filter": "vio", "autopilot.frame": "map"}]
)
def test_settings_under_which_nothing_would_be_sent_are_refused(values):
    with pytest.raises(EqfError, match="filter"):
        Handover(load_settings(overrides=values))
