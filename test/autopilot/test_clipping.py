"""The autopilots' reports of a clipped accelerometer."""

from types import SimpleNamespace

import pytest
from pymavlink.dialects.v20 import common as mavlink

from eqf_ros import Sensors, Settings
from eqf_ros.autopilot import px4_topics
from eqf_ros.autopilot.mavlink_sensors import MavlinkSensors
from eqf_ros.intake.series import CLIPPING


def test_only_a_rise_of_mavlinks_count_is_a_report():
    sensors = MavlinkSensors(is_px4=False)
    sensors.rows(mavlink.MAVLink_raw_imu_message(7_000_000, *[1] * 9))
    counts = 40, 40, 43, 0  # the last is after a reboot
    messages = (mavlink.MAVLink_vibration_message(0, 0, 0, 0, count, 0, 0) for count in counts)
    rows = [sensors.rows(message).get(CLIPPING) for message in messages]
    assert [row is not None for row in rows] == [False, False, True, False]
    assert rows[2] == pytest.approx([7.0, 0.003])
    assert "VIBRATION" in sensors.streams(200.0, False, False)


def test_reports_that_are_minutes_apart_all_pass():
    sensors = Sensors(Settings())
    for stamp in (5e6, 2e8, 9e8):
        message = SimpleNamespace(timestamp=stamp, accelerometer_integral_dt=5000)
        (block,) = sensors.push(CLIPPING.of([px4_topics.clipping_row(message)]))
        assert (block.t[0], block.seconds[0]) == pytest.approx((1e-6 * stamp, 0.005))
