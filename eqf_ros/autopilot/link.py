"""The companion computer's end of a MAVLink connection: sensors come in, and odometry goes out.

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
from eqf_ros.autopilot.monitors import ConnectionMonitor, StreamMonitor
from eqf_ros.autopilot.parameters import Parameters
from eqf_ros.autopilot.px4_topics import RECEIVER_DELAY
from eqf_ros.autopilot.transport import Transport
from eqf_ros.estimation.recipes import uses
from eqf_ros.intake.series import IMU, beside_imu
from eqf_ros.samples import Block, GnssFix, LocalFix, MagBlock
from eqf_ros.settings.root import Settings

_FIRMWARES = {mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: "ArduPilot", mavlink.MAV_AUTOPILOT_PX4: "PX4"}
_TIMEOUT = 3.0  # s of silence after which the connection is opened again
_OLDEST_ODOMETRY = 0.25  # s
_PX4_TIMESYNC_RATE = 50.0  # Hz; PX4 uses our stamps only after 500 replies
_DIAGONAL = [0, 6, 11, 15, 18, 20]  # in MAVLink's upper triangle of a 6x6 covariance


class Link:
    """Call `poll` whenever bytes may have arrived. All times are in s, on the clock `now`.

    `firmware` is "ArduPilot" or "PX4" while one is connected, and empty otherwise.
    """

    def __init__(self, settings: Settings, now: Callable[[], float]) -> None:
        autopilot = settings.autopilot
        self._settings = settings
        self._now = now
        self._imu_rate = autopilot.imu_rate if autopilot.sensors else 0.0
        self.transport = Transport(autopilot.address, autopilot.baud)
        self._connection = ConnectionMonitor(self.transport)
        component = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
        self._codec = mavlink.MAVLink(None, autopilot.system or 1, component)
        self._codec.robust_parsing = True
        self._converter = Converter()
        self._rows: dict[Any, list[Array]] = {series: [] for series in (IMU, *beside_imu())}
        self._fixes: list[GnssFix] = []
        self._target = autopilot.system, 0  # the autopilot's system and component id
        self.firmware = ""
        self.connections = 0
        self.sent = self.unsent = 0  # odometry messages
        self._start_session()

    def poll(self) -> None:
        """Read and answer what has arrived, and send the requests that are due."""
        data = self.transport.read()
        now = self._now()
        parsed = (data and self._codec.parse_buffer(data)) or ()
        # Noise can pass for a message of an unknown type, whose checksum cannot be tested.
        messages = [each for each in parsed if not each.get_type().startswith(("BAD_", "UNKNOWN"))]
        for message in messages:
            self._receive(message, now)
        self._connection.on_poll(now, bool(data), bool(messages))
        if self.firmware and abs(now - self._connection.heard_t) > _TIMEOUT:
            self.firmware = ""
            self.transport.close()
        if self._is_due("heartbeat", 1.0, now):
            kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(self._codec.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        if self.firmware:
            self._send_requests(now)

    def take(self) -> list[Block | GnssFix]:
        """Return the samples since the last call. The IMU is last, since the others wait for it."""
        blocks = [series.of(rows) for series, rows in reversed(self._rows.items()) if rows]
        samples = [*self._fixes, *blocks]
        self._fixes = []
        self._rows = {series: [] for series in self._rows}
        return samples

    def offer(self, offer: Offer) -> None:
        """Send odometry, unless it is stale."""
        odometry = self._converter.convert(offer)
        if not self.firmware or abs(self._now() - odometry.t) > _OLDEST_ODOMETRY:
            self.unsent += 1
            return
        pose_covariance, twist_covariance = np.zeros((2, 21))
        pose_covariance[_DIAGONAL] = odometry.pose_variances
        twist_covariance[_DIAGONAL] = odometry.twist_variances
        # ArduPilot accepts only FRD. To PX4, NED says that the heading is from true north.
        is_ned = odometry.is_ned and self.firmware == "PX4"
        message = self._codec.odometry_encode(
            round(1e6 * max(odometry.t, 0.0)),
            mavlink.MAV_FRAME_LOCAL_NED if is_ned else mavlink.MAV_FRAME_LOCAL_FRD,
            mavlink.MAV_FRAME_BODY_FRD,
            *odometry.position,
            odometry.quaternion_wxyz,
            *odometry.twist,
            pose_covariance.tolist(),
            twist_covariance.tolist(),
            odometry.reset_counter,
            mavlink.MAV_ESTIMATOR_TYPE_VISION,
            odometry.quality,
        )
        if self._send(message):
            self.sent += 1
        else:
            self.unsent += 1
            self._streams.on_failed_write()

    @property
    def imu_hz(self) -> float:
        """The rate at which the IMU's samples have lately arrived."""
        return self._streams.imu_hz(self._now())

    def troubles(self) -> list[str]:
        """Return what is wrong now, in a sentence or two for each fault."""
        now = self._now()
        if not self.firmware or self._connection.is_down:
            return [self._connection.why_down(now)]
        found = [
            *self._connection.problems(now),
            *self._streams.problems(now),
            *self.parameters.problems(now),
        ]
        if self._streams.is_settled(now) and not self.clock.is_known:
            found.append("The autopilot does not answer TIMESYNC, so its samples cannot be timed.")
        return found

    def _start_session(self) -> None:
        """Forget whatever a reboot of the autopilot makes untrue."""
        is_px4 = self.firmware == "PX4"
        now = self._now()
        self.clock = Clock()
        self.parameters = Parameters(is_px4, self._imu_rate, self.transport.is_uart, now)
        self._sensors = MavlinkSensors(is_px4)
        self._streams = StreamMonitor(self.transport, is_px4, self._imu_rate, now)
        self._last_done: dict[str, float] = {}  # the time of each periodic task
        self._timesync_stamps: deque[int] = deque(maxlen=200)  # ns, of our recent requests
        self._last_request_refused = False

    def _receive(self, message: Any, now: float) -> None:
        name = message.get_type()
        source = message.get_srcSystem(), message.get_srcComponent()
        is_autopilot = name == "HEARTBEAT" and message.autopilot in _FIRMWARES
        if is_autopilot and not self.firmware and self._target[0] in (0, source[0]):
            self.firmware = _FIRMWARES[message.autopilot]
            self._target = source
            self._codec.srcSystem = source[0]
            self.connections += 1
            self._start_session()
        if not self.firmware or source != self._target:
            return
        self._connection.on_message(now)
        self._streams.on_message(now)
        if name == "HEARTBEAT":
            self._streams.speaks_mavlink1 = message.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1
        elif name == "PARAM_VALUE":
            self.parameters.take(message)
        elif name == "COMMAND_ACK":
            self._receive_acknowledgement(message)
        elif name == "TIMESYNC":
            self._receive_timesync(message, now)
        elif self._imu_rate:
            self._receive_sensor(message, now)

    def _receive_acknowledgement(self, message: Any) -> None:
        is_for_us = message.target_component in (0, self._codec.srcComponent)
        if is_for_us and message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._last_request_refused = message.result != mavlink.MAV_RESULT_ACCEPTED

    def _receive_timesync(self, message: Any, now: float) -> None:
        is_request = message.tc1 == 0
        if is_request:
            self._send(self._codec.timesync_encode(round(1e9 * now), message.ts1))
            # ArduPilot sends a request every 10 s, but only on the ports from which it forwards.
            # Its parameters could not tell us that, because we do not know which port is ours.
            self._streams.forwards_odometry = self.firmware == "ArduPilot"
        elif message.ts1 in self._timesync_stamps:
            uptime = 1e-9 * message.tc1
            if self._connection.has_rebooted(uptime, now):
                self._start_session()
            self.clock.add(1e-9 * message.ts1, uptime, now)

    def _receive_sensor(self, message: Any, now: float) -> None:
        rows = self._sensors.rows(message)
        fix = self._sensors.fix(message)
        if IMU in rows and self._connection.has_rebooted(self._sensors.t, now):
            self._start_session()
        if not self.clock.is_known:
            if IMU in rows:
                self._streams.on_imu(now, latency=0.0)
            return
        for series, row in rows.items():
            if series is IMU:
                row[0] += self.clock.offset - self.parameters.imu_delay
                self._streams.on_imu(now, latency=now - row[0])
            else:
                row[0] += self.clock.offset
            self._rows[series].append(row)
        if fix is not None:
            delay = 0.0 if self._settings.gnss.delay else RECEIVER_DELAY
            self._fixes.append(replace(fix, t=fix.t + self.clock.offset - delay))

    def _send_requests(self, now: float) -> None:
        if self._is_due("timesync", 0.1 if self.clock.is_known else 0.03, now):
            self._timesync_stamps.append(round(1e9 * now))
            self._send(self._codec.timesync_encode(0, self._timesync_stamps[-1]))
        if self._is_due("parameters", 0.1, now):
            for name in self.parameters.due(now):
                self._send(self._codec.param_request_read_encode(*self._target, name.encode(), -1))
        if self._is_due("check streams", 1.0, now):
            # An acknowledgement does not name its stream. The IMU is requested last, so after a
            # second the last acknowledgement is the IMU's.
            self._streams.imu_rate_refused = self._last_request_refused
            if self._is_due("streams", 30.0, now) or self._streams.imu_rate_is_low(now):
                self._request_streams()

    def _request_streams(self) -> None:
        rates = {"TIMESYNC": _PX4_TIMESYNC_RATE} if self.firmware == "PX4" else {}
        if self._imu_rate:
            mag = uses(self._settings.filter, MagBlock)
            gnss = uses(self._settings.filter, LocalFix)
            rates |= self._sensors.streams(self._imu_rate, mag, gnss)
        command = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        for name, rate in rates.items():
            message_id = getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
            arguments = message_id, 1e6 / rate, 0, 0, 0, 0, 0
            self._send(self._codec.command_long_encode(*self._target, command, 0, *arguments))

    def _is_due(self, task: str, period: float, now: float) -> bool:
        """Tell whether a periodic task is due, and if so, count it as done."""
        is_due = abs(now - self._last_done.get(task, -math.inf)) >= period
        if is_due:
            self._last_done[task] = now
        return is_due

    def _send(self, message: Any) -> bool:
        data = message.pack(self._codec)
        self._codec.seq = (self._codec.seq + 1) % 256
        return self.transport.write(data)
