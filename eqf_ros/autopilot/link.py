"""A MAVLink connection as a companion computer keeps it: sensors in, odometry out.

It sends only HEARTBEAT, TIMESYNC, ODOMETRY, requests to read parameters, and requests for streams.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from eqf_ros.arrays import Array
from eqf_ros.autopilot.clock import Clock
from eqf_ros.autopilot.frames import Converter
from eqf_ros.autopilot.handover import Offer
from eqf_ros.autopilot.mavlink_sensors import MavlinkSensors
from eqf_ros.autopilot.parameters import Parameters
from eqf_ros.autopilot.px4_topics import RECEIVER_DELAY
from eqf_ros.autopilot.transport import Transport
from eqf_ros.estimation.recipes import uses
from eqf_ros.intake.series import AIDING, IMU
from eqf_ros.samples import Block, GnssFix, LocalFix, MagBlock
from eqf_ros.settings.root import Settings

_FIRMWARES = {mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: "ArduPilot", mavlink.MAV_AUTOPILOT_PX4: "PX4"}
_SILENCE = 3.0  # s
_LEAST_BAUD = 230400  # odometry takes 120 kbit/s
_SLOW, _LATE = 0.8, 0.1  # share of the IMU's rate, and s of age
_OLDEST = 0.25  # s of odometry
_PX4_SYNC_RATE = 50.0  # Hz; it believes our stamps only after 500 answers
_DIAGONAL = [0, 6, 11, 15, 18, 20]  # of an upper triangle of 6 rows


class Link:
    """Call `poll` whenever something may have come. All times are those of `now`, in s."""

    def __init__(self, settings: Settings, now: Callable[[], float]) -> None:
        self._settings, self._now = settings, now
        self.transport = Transport(settings.autopilot.address, settings.autopilot.baud)
        own = settings.autopilot.system or 1, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
        self._codec = mavlink.MAVLink(None, *own)
        self._codec.robust_parsing = True
        self._imu_rate = settings.autopilot.imu_rate * settings.autopilot.sensors
        self._converter = Converter()
        self._rows: dict[Any, list[Array]] = {series: [] for series in (IMU, *AIDING)}
        self._fixes: list[GnssFix] = []
        self.connections = self.sent = self.unsent = 0
        self.firmware, self._address = "", (settings.autopilot.system, 0)
        self._heard = self._refused = -math.inf
        self._begin()

    def poll(self) -> None:
        """Read and answer what has come, and ask for what is due."""
        data, now = self.transport.read(), self._now()
        for message in (data and self._codec.parse_buffer(data)) or ():
            self._hear(message, now)
        if self.firmware and abs(now - self._heard) > _SILENCE:
            self.firmware = ""
            self.transport.close()
        if self._is_due("heartbeat", 1.0, now):
            kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(self._codec.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        if self.firmware:
            self._ask(now)

    def take(self) -> list[Block | GnssFix]:
        """Return the samples since the last call. The IMU is last, for the others wait for it."""
        blocks = [series.of(rows) for series, rows in reversed(self._rows.items()) if rows]
        samples, self._fixes = [*self._fixes, *blocks], []
        self._rows = {series: [] for series in self._rows}
        return samples

    def offer(self, offer: Offer) -> None:
        """Send odometry, unless it is stale."""
        sent, now = self._converter.convert(offer), self._now()
        if not self.firmware or abs(now - sent.t) > _OLDEST:
            self.unsent += 1
            return
        pose, twist = np.zeros((2, 21))
        pose[_DIAGONAL], twist[_DIAGONAL] = sent.pose_variances, sent.twist_variances
        # ArduPilot takes no other frame than FRD. PX4 learns from NED that the heading is true.
        ned = sent.is_ned and self.firmware == "PX4"
        message = self._codec.odometry_encode(
            round(1e6 * max(sent.t, 0.0)),
            mavlink.MAV_FRAME_LOCAL_NED if ned else mavlink.MAV_FRAME_LOCAL_FRD,
            mavlink.MAV_FRAME_BODY_FRD,
            *sent.position,
            sent.quaternion_wxyz,
            *sent.twist,
            pose.tolist(),
            twist.tolist(),
            sent.reset_counter,
            mavlink.MAV_ESTIMATOR_TYPE_VISION,
            sent.quality,
        )
        if self._send(message):
            self.sent += 1
        else:
            self.unsent, self._refused = self.unsent + 1, now

    @property
    def imu_hz(self) -> float:
        """The rate at which the IMU's samples have lately arrived."""
        now = self._now()
        return sum(0 <= now - t < _SILENCE for t in self._arrivals) / _SILENCE

    def troubles(self) -> list[str]:
        """Return what is wrong now, a sentence each."""
        now, transport = self._now(), self.transport
        if not self.firmware:
            hint = f" at {transport.baud} baud" if transport.baud else ""
            why = transport.trouble or f"nothing sends a heartbeat on {transport.address}{hint}"
            return [f"No autopilot is heard: {why}."]
        troubles, slow = [*self.parameters.complaints()], ""
        settled = abs(now - self._since) > 2 * _SILENCE
        if settled and not self.clock.is_known:
            troubles.append("The autopilot does not answer TIMESYNC, so its samples have no time.")
        if (transport.baud or math.inf) < _LEAST_BAUD:
            slow = f"it has {transport.baud} baud"
        elif self._age > _LATE:
            slow = f"the IMU's samples arrive {self._age:.1f} s late"
        elif abs(now - self._refused) < _SILENCE:
            slow = "odometry cannot be sent as fast as it comes"
        elif settled and self.imu_hz < _SLOW * self._imu_rate:
            slow = f"the IMU arrives at {self.imu_hz:.0f} Hz of {self._imu_rate:g}"
        if slow:
            cure = "Use 921600 baud on both sides"
            cure += ", and MAV_n_RATE 0" if self.firmware == "PX4" else ""
            troubles.insert(0, f"The link is too slow: {slow}. {cure}.")
        return troubles

    def _begin(self) -> None:
        """Forget all that an autopilot which has rebooted makes untrue."""
        is_px4 = self.firmware == "PX4"
        self.clock, self._sensors = Clock(), MavlinkSensors(is_px4)
        self.parameters = Parameters(is_px4, self._imu_rate)
        self._done: dict[str, float] = {}
        self._asked: deque[int] = deque(maxlen=200)  # the stamps of our TIMESYNC
        self._arrivals: deque[float] = deque(maxlen=round(2 * _SILENCE * self._imu_rate))
        self._since, self._age = self._now(), 0.0

    def _hear(self, message: Any, now: float) -> None:
        name, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        is_autopilot = name == "HEARTBEAT" and message.autopilot in _FIRMWARES
        if is_autopilot and not self.firmware and self._address[0] in (0, source[0]):
            self.firmware, self._address = _FIRMWARES[message.autopilot], source
            self._codec.srcSystem, self.connections = source[0], self.connections + 1
            self._begin()
        if not self.firmware or source != self._address:
            return
        self._heard = now
        if name == "PARAM_VALUE":
            self.parameters.take(message)
        elif name == "TIMESYNC" and not message.tc1:
            self._send(self._codec.timesync_encode(round(1e9 * now), message.ts1))
        elif name == "TIMESYNC" and message.ts1 in self._asked:
            if 1e-9 * message.tc1 < self._sensors.t - _SILENCE:
                self._begin()
            self.clock.add(1e-9 * message.ts1, 1e-9 * message.tc1, now)
        elif self._imu_rate:
            self._sense(message, now)

    def _sense(self, message: Any, now: float) -> None:
        sensors, before = self._sensors, self._sensors.t
        rows, fix = sensors.rows(message), sensors.fix(message)
        imu = rows.get(IMU)
        if sensors.t < before - _SILENCE:
            self._begin()
        if imu is not None:
            self._arrivals.append(now)
        if not self.clock.is_known:
            return
        for series, row in rows.items():
            row[0] += self.clock.offset - self.parameters.imu_delay * (series is IMU)
            self._rows[series].append(row)
        if imu is not None:
            self._age += 0.05 * (now - imu[0] - self._age)
        if fix is not None:
            delay = 0.0 if self._settings.gnss.delay else RECEIVER_DELAY
            self._fixes.append(replace(fix, t=fix.t + self.clock.offset - delay))

    def _ask(self, now: float) -> None:
        codec, name = self._codec, self._settings.filter
        if self._is_due("time", 0.1 if self.clock.is_known else 0.03, now):
            self._asked.append(round(1e9 * now))
            self._send(codec.timesync_encode(0, self._asked[-1]))
        unheard = len(self.parameters.values) < len(self.parameters.names)
        if self._is_due("parameters", 1.0 if unheard and now - self._since < 10 else 30.0, now):
            for key in self.parameters.names:
                self._send(codec.param_request_read_encode(*self._address, key.encode(), -1))
        short = self._is_due("count", 1.0, now) and self.imu_hz < _SLOW * self._imu_rate
        if self._is_due("streams", 1.0 if short else 30.0, now):
            streams = {"TIMESYNC": _PX4_SYNC_RATE} if self.firmware == "PX4" else {}
            if self._imu_rate:
                others = uses(name, MagBlock), uses(name, LocalFix)
                streams |= self._sensors.streams(self._imu_rate, *others)
            for stream, rate in streams.items():
                values = getattr(mavlink, f"MAVLINK_MSG_ID_{stream}"), 1e6 / rate, 0, 0, 0, 0, 0
                request = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
                self._send(codec.command_long_encode(*self._address, request, 0, *values))

    def _is_due(self, what: str, period: float, now: float) -> bool:
        if due := abs(now - self._done.get(what, -math.inf)) >= period:
            self._done[what] = now
        return due

    def _send(self, message: Any) -> bool:
        data, self._codec.seq = message.pack(self._codec), (self._codec.seq + 1) % 256
        return self.transport.write(data)
