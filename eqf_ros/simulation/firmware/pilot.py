"""A ground station that arms, takes off, flies a square and lands. It knows only what it is told.

This is the only code that commands an autopilot, and it is never connected to a real one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from eqf_ros.arrays import Array
from eqf_ros.autopilot.transport import Transport
from eqf_ros.simulation.flight import DATUM
from eqf_ros.simulation.paths import least_jerk

SIDE, HEIGHT = 4.0, 1.5  # m
LEG = 3.75  # s for a side and a quarter turn; the top speed is 2 m/s
_CLIMB, _SETTLE = 4.0, 1.5  # s
# Forward, right and down from the take-off, and the heading.
_CORNERS = np.array([[0, 0, 0], [SIDE, 0, 0], [SIDE, -SIDE, 0], [0, -SIDE, 0], [0, 0, 0]])
_POSES = np.column_stack([_CORNERS - [0, 0, HEIGHT], -np.pi / 2 * np.arange(5)])
_PAUSE = 5.0  # s between two flights
_SET_EKF_SOURCE_SET = 42007  # a command of ArduPilot's own
_GUIDED = 4
_OFFBOARD = 6
_PERIOD = 0.05  # s between setpoints


class Pilot:
    """`phase` is waiting, climbing, square, landing, aborting, failsafe or landed."""

    def __init__(self, address: str, is_px4: bool, wanted_flights: int = 1) -> None:
        self.wanted_flights = wanted_flights
        self.flights = 0  # that have ended
        self.transport = Transport(address, 0)
        self._is_px4 = is_px4
        self._codec = mavlink.MAVLink(None, 255, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._codec.robust_parsing = True
        self.phase, self.began = "waiting", {"waiting": 0.0}  # s at which each phase did
        self.said: list[tuple[float, str]] = []  # by the autopilot
        self._heard: dict[str, Any] = {}
        self._target = (0, 0)
        self._home = np.zeros(4)
        self._steered_t = self._ordered_t = self._t = -math.inf

    def step(self, t: float, may_arm: bool) -> None:
        """Listen, and send what is due."""
        self._t = t
        for message in self._codec.parse_buffer(self.transport.read()) or ():
            if message.get_srcComponent() == mavlink.MAV_COMP_ID_AUTOPILOT1:
                self._heard[message.get_type()] = message
                self._target = (message.get_srcSystem(), 1)
                if message.get_type() == "STATUSTEXT":
                    self.said.append((t, message.text.strip()))
        if "HEARTBEAT" not in self._heard:
            return
        self._advance()
        if t - self._ordered_t >= 0.5:
            self._ordered_t = t
            self._order(may_arm and t - self.began["waiting"] > _PAUSE * bool(self.flights))
        steers = self.phase == "square" or (self._is_px4 and self.phase in ("waiting", "climbing"))
        if steers and t - self._steered_t >= _PERIOD:
            self._steered_t, goal = t, self._goal()
            where = *self._target, mavlink.MAV_FRAME_LOCAL_NED, 0
            values = *goal[:, :3].ravel().tolist(), math.remainder(goal[0, 3], math.tau), goal[1, 3]
            self._send(self._codec.set_position_target_local_ned_encode(0, *where, *values))

    def land_now(self) -> None:
        """Break off the square, as a pilot should who hears that the odometry has stopped."""
        if self.phase == "square":
            if not self._is_px4:
                self._command(_SET_EKF_SOURCE_SET, 2)
            self.phase = "aborting"
            self.began[self.phase] = self._t
            self._ordered_t = -math.inf

    @property
    def _obeys(self) -> bool:
        mode = self._heard["HEARTBEAT"].custom_mode
        return mode >> 16 & 255 == _OFFBOARD if self._is_px4 else mode == _GUIDED

    def _advance(self) -> None:
        armed = self._heard["HEARTBEAT"].base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED
        place, turn = (self._heard.get(name) for name in ("LOCAL_POSITION_NED", "ATTITUDE"))
        phase = self.phase
        age = self._t - self.began[self.phase]
        if phase == "waiting":
            if place and turn:
                self._home = np.array([place.x, place.y, place.z, turn.yaw])
            phase = "climbing" if armed and self._obeys else phase
        elif not armed:
            self.flights += 1
            phase = "landed" if self.flights >= self.wanted_flights else "waiting"
            self.began = {} if phase == "waiting" else self.began
        elif phase in ("climbing", "square") and not self._obeys:
            phase = "failsafe"
        elif phase == "climbing" and place and age > _CLIMB + _SETTLE:
            phase = "square" if self._home[2] - place.z > 0.9 * HEIGHT else phase
        elif phase == "square" and age > 4 * LEG + _SETTLE:
            phase = "landing"
        self.phase = phase
        self.began.setdefault(phase, self._t)

    def _order(self, may_arm: bool) -> None:
        self._send(self._codec.heartbeat_encode(mavlink.MAV_TYPE_GCS, 8, 0, 0, 0))
        if self.phase == "waiting":
            for name in ("HEARTBEAT", "ATTITUDE", "LOCAL_POSITION_NED"):
                number = getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
                self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, number, 1e5)
            if may_arm and not self._is_px4:
                origin = (round(x) for x in DATUM * (1e7, 1e7, 1e3))
                self._send(self._codec.set_gps_global_origin_encode(self._target[0], *origin))
            if may_arm and self._obeys:
                self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)
            elif may_arm:
                self._command(
                    mavlink.MAV_CMD_DO_SET_MODE, 1, _OFFBOARD if self._is_px4 else _GUIDED
                )
        elif self.phase == "climbing" and not self._is_px4:
            self._command(mavlink.MAV_CMD_NAV_TAKEOFF, 0, 0, 0, 0, 0, 0, HEIGHT)
        elif self.phase in ("landing", "aborting") and self._obeys:
            self._command(mavlink.MAV_CMD_NAV_LAND, *[math.nan if self._is_px4 else 0] * 7)

    def _goal(self) -> Array:
        """Return the position and the heading (3, 4) in NED, and their first two derivatives."""
        age = self._t - self.began[self.phase]
        if self.phase == "square":
            leg = min(int(age / LEG), 3)
            goal = least_jerk(_POSES[leg], _POSES[leg + 1], LEG, np.array([age - leg * LEG]))[0]
        else:
            climbed = np.array([age - _SETTLE if self.phase == "climbing" else 0.0])
            goal = least_jerk(np.zeros(4), _POSES[0], _CLIMB, climbed)[0]
        c = math.cos(self._home[3])
        s = math.sin(self._home[3])
        goal[:, :2] = goal[:, :2] @ [[c, s], [-s, c]]
        goal[0] += self._home
        return goal

    def _command(self, command: int, *values: float) -> None:
        self._send(
            self._codec.command_long_encode(*self._target, command, 0, *(*values, *[0] * 7)[:7])
        )

    def _send(self, message: Any) -> None:
        self.transport.write(message.pack(self._codec))
