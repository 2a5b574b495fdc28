"""PX4's simulator build, through MAVLink's HIL messages."""

from __future__ import annotations

import contextlib
import fcntl
import math
import os
import select
import socket
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from eqf_ros.arrays import Array
from eqf_ros.autopilot.frames import FLIP, R_NED_ENU
from eqf_ros.autopilot.px4_topics import RECEIVER_DELAY
from eqf_ros.errors import EqfError
from eqf_ros.intake import geodesy
from eqf_ros.simulation.firmware.process import LOOPBACK, PATIENCE, Firmware
from eqf_ros.simulation.flight import DATUM, FIELD
from eqf_ros.simulation.multirotor import HOVER_THRUST, THRUST_CURVE, Multirotor

# What docs/autopilots.md tells a user to set.
_ADVISED = {
    "EKF2_EV_CTRL": 15,
    "EKF2_HGT_REF": 3,
    "EKF2_GPS_CTRL": 0,
    "EKF2_NOAID_TOUT": 1_000_000,
    "IMU_INTEG_RATE": 200,
}
_AIRFRAME = {
    "MPC_THR_HOVER": HOVER_THRUST,
    "THR_MDL_FAC": THRUST_CURVE,
    **{f"CA_ROTOR{n}_PY": 0.1515 * side for n, side in enumerate((1, -1, -1, 1))},
    "SDLOG_MODE": -1,
    "SIM_BAT_MIN_PCT": 90,
    "COM_RC_IN_MODE": 4,
}
_IMU, _OTHERS = 0x3F, 0x1BC0  # the bits of HIL_SENSOR's fields
_OTHERS_EVERY, _GNSS_EVERY = 8, 80  # steps
_BOOT_STEP = 0.005  # s by the wall for a step that it does not answer yet
_FIRST_INSTANCE, _INSTANCES = 1, 9  # 0 is left to whoever else runs PX4 on this computer


class Px4(Firmware):
    name = "PX4"
    step_s = 2.5e-3

    def __init__(
        self, binary: Path, folder: Path, gnss: bool, changes: Mapping[str, float]
    ) -> None:
        if not (scripts := binary.parents[1] / "etc").is_dir():
            raise EqfError(f"PX4 needs the scripts of its build, and there is no {scripts}")
        instance = self._claim()
        parameters = {**_AIRFRAME, **_ADVISED, **changes}
        lines = [f"param set {name} {value:.10g}\n" for name, value in parameters.items()]
        lines.append(f"simulator_mavlink start -t {LOOPBACK} {4560 + instance}\n")
        (folder / "px4-rc.simulator").write_text("".join(lines))  # it is looked for along PATH
        environment = {"PX4_SYS_AUTOSTART": "10016", "PATH": f"{folder}:{os.environ['PATH']}"}
        self.companion = f"udpin:{LOOPBACK}:{14540 + instance}"
        self.pilot = f"udpin:{LOOPBACK}:14550"
        self._codec = mavlink.MAVLink(None)
        self._rng = np.random.default_rng(0)
        self._gnss = gnss
        self._steps = 0
        self._answers = False
        self._past: deque[tuple[Array, Array]] = deque(maxlen=round(RECEIVER_DELAY / self.step_s))
        with socket.create_server((LOOPBACK, 4560 + instance)) as server:
            command = [str(binary), "-d", "-i", str(instance), "-w", str(folder), str(scripts)]
            super().__init__(folder, command, environment)
            server.settimeout(PATIENCE)
            try:
                self._socket = server.accept()[0]
            except TimeoutError:
                error = self.silent()
                super().close()
                raise error from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def exchange(self, t: float, readings: Array, vehicle: Multirotor) -> Array:
        self._steps = self._steps + 1
        stamp = round(1e6 * t)
        gyro, accel = (readings.reshape(2, 3) * FLIP).tolist()
        fields = _IMU
        field = np.zeros(3)
        height = DATUM[2] + vehicle.position[2]
        if self._steps % _OTHERS_EVERY == 0:
            fields = _IMU | _OTHERS
            field = self._rng.normal(1e4 * FIELD @ vehicle.R * FLIP, 0.003)
            height += self._rng.normal(0, 0.1)
        air = 1013.25 * (1 - height / 44330) ** 5.255, 0.0, height, 15.0
        messages = [self._codec.hil_sensor_encode(stamp, *accel, *gyro, *field, *air, fields)]
        self._past.append((vehicle.position, vehicle.velocity))
        if self._gnss and self._steps % _GNSS_EVERY == 0:
            messages.append(self._fix(stamp, *self._past[0]))
        with contextlib.suppress(ConnectionError):
            self._socket.sendall(b"".join(message.pack(self._codec) for message in messages))
            while select.select([self._socket], [], [], PATIENCE if self._answers else _BOOT_STEP)[
                0
            ]:
                if not (data := self._socket.recv(4096)):
                    raise self.silent()
                for message in reversed(self._codec.parse_buffer(data) or ()):
                    if message.get_type() == "HIL_ACTUATOR_CONTROLS":
                        self._answers = True
                        return np.clip(np.nan_to_num(message.controls[:4]), 0.0, 1.0)
            if not self._answers and t < PATIENCE:
                return np.zeros(4)
        raise self.silent()

    def close(self) -> None:
        super().close()
        self._socket.close()
        self._claimed.close()

    def _claim(self) -> int:
        """Choose an instance. Its files in /tmp are shared, whatever the network."""
        for instance in range(_FIRST_INSTANCE, _FIRST_INSTANCE + _INSTANCES):
            with contextlib.suppress(OSError):
                with open(f"/tmp/px4_lock-{instance}", "a") as own:
                    fcntl.lockf(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._claimed = open(f"/tmp/px4_lock-{instance}")  # noqa: SIM115
                fcntl.flock(self._claimed, fcntl.LOCK_EX | fcntl.LOCK_NB)  # not PX4's kind of lock
                return instance
        raise EqfError(f"{_INSTANCES} instances of PX4 are already running on this computer")

    def _fix(self, stamp: int, position: Array, velocity: Array) -> Any:
        place = geodesy.to_geodetic(position, DATUM) * (1e7, 1e7, 1e3)
        north, east, down = 100 * R_NED_ENU @ velocity
        course = 100 * math.degrees(math.atan2(east, north)) % 36000
        values = *place, 30, 30, math.hypot(north, east), north, east, down, course
        return self._codec.hil_gps_encode(stamp, 3, *map(int, values), 14)
