"""An autopilot's MAVLink as a companion computer meets it. test_sitl.py has the real ones."""

import contextlib
import os
import pty
import socket
import struct
import tty

from pymavlink.dialects.v20 import common as mavlink

SOURCES = ("POSXY", "VELXY", "POSZ", "VELZ", "YAW")
GOOD = {
    "ArduPilot": {
        "AHRS_EKF_TYPE": 3, "VISO_TYPE": 1, "VISO_DELAY_MS": 10,
        "INS_GYRO_FILTER": 20, "INS_ACCEL_FILTER": 20,
        **{f"VISO_POS_{axis}": 0.0 for axis in "XYZ"},
        **{f"EK3_SRC{n}_{source}": 6 * (n == 1) for n in (1, 2, 3) for source in SOURCES},
    },
    "PX4": {
        "EKF2_EV_CTRL": 15, "EKF2_HGT_REF": 3, "EKF2_EV_DELAY": 0.0, "EKF2_NOAID_TOUT": 1_000_000,
        "EKF2_GPS_CTRL": 0, "IMU_INTEG_RATE": 200,
        **{f"EKF2_EV_POS_{axis}": 0.0 for axis in "XYZ"},
        # A telemetry radio, the companion computer, and an instance that is off.
        "MAV_0_CONFIG": 101, "MAV_0_MODE": 0, "MAV_0_RATE": 1200, "MAV_0_FORWARD": 1,
        "MAV_1_CONFIG": 102, "MAV_1_MODE": 2, "MAV_1_RATE": 0, "MAV_1_FORWARD": 0,
        "MAV_2_CONFIG": 0, "MAV_2_MODE": 2, "MAV_2_RATE": 0, "MAV_2_FORWARD": 0,
    },
}  # fmt: skip
READINGS = (100, -200, -980, 10, -20, 30, 200, 10, 400)  # mg, mrad/s and mG, in FRD


class FakeAutopilot(contextlib.AbstractContextManager):
    """It boots at its first step. What it sends is held back by `delay`."""

    def __init__(self, firmware="ArduPilot", kind="udp"):
        self.firmware, self.parameters, self._kind = firmware, dict(GOOD[firmware]), kind
        self.heard, self.delay, self.fastest, self._peer, self._queue = [], 0.0, 1000, None, []
        self._codec = mavlink.MAVLink(None, 7, 1)
        self.refuses = set()  # the names of streams
        self.forwards = self.mavlink1 = self.unplugged = False
        if kind == "serial":
            self._master, self._slave = pty.openpty()
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self.address = os.ttyname(self._slave)
        else:
            self._socket = socket.socket(
                type=socket.SOCK_DGRAM if kind == "udp" else socket.SOCK_STREAM
            )
            self._socket.bind(("127.0.0.1", 0))
            self._socket.setblocking(False)
            self.address = (
                f"{kind.replace('udp', 'udpout')}:127.0.0.1:{self._socket.getsockname()[1]}"
            )
            if kind == "tcp":
                self._socket.listen()
        self.reboot()

    def __exit__(self, *_):
        if self._kind == "serial":
            os.close(self._master)
            os.close(self._slave)
        else:
            self.hang_up()
            self._socket.close()

    def reboot(self):
        self.boot, self.rates, self._sent = None, {}, {}
        if self._kind == "udp":
            self._peer = None

    def hang_up(self):
        if self._kind == "tcp" and self._peer:
            self._peer.close()
            self._peer = None

    def of(self, name):
        return [message for message in self.heard if message.get_type() == name]

    def step(self, now):
        self.boot = now if self.boot is None else self.boot
        t, codec, out = now - self.boot + 0.5, self._codec, []
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while data := self._read():
                for message in (not self.unplugged and codec.parse_buffer(data)) or ():
                    self.heard.append(message)
                    out += self._answer(message, t)
        unasked = {"HEARTBEAT": 2} | ({"TIMESYNC": 0.1} if self.forwards else {})
        for name, rate in (unasked | self.rates).items():
            if self._sent.get(name) != (count := int(t * min(rate, self.fastest))):
                self._sent[name] = count
                out.append(self._stream(name, t))
        if not self.unplugged:
            self._queue += [(now + self.delay, each.pack(codec, self.mavlink1)) for each in out]
        while self._queue and self._queue[0][0] <= now:
            with contextlib.suppress(OSError):
                self.send(self._queue.pop(0)[1])

    def _read(self):
        if self._kind == "serial":
            return os.read(self._master, 4096)
        if self._kind == "udp":
            data, sender = self._socket.recvfrom(4096)
            if self.firmware != "PX4" or self._peer is None:  # PX4 keeps its first partner
                self._peer = sender
            return data
        if self._peer is None:
            self._peer = self._socket.accept()[0]
            self._peer.setblocking(False)
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._peer.recv(4096)

    def send(self, data):
        if self._kind == "serial":
            os.write(self._master, data)
        elif self._peer:
            self._peer.send(data) if self._kind == "tcp" else self._socket.sendto(data, self._peer)

    def _answer(self, message, t):
        name = message.get_type()
        if name == "TIMESYNC" and not message.tc1:
            yield self._codec.timesync_encode(round(1e9 * t), message.ts1)
        elif name == "COMMAND_LONG":
            stream, result = mavlink.mavlink_map[message.param1].msgname, mavlink.MAV_RESULT_DENIED
            if stream not in self.refuses:
                self.rates[stream], result = 1e6 / message.param2, mavlink.MAV_RESULT_ACCEPTED
            yield self._codec.command_ack_encode(message.command, result)
        elif name == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            value, kind = self.parameters[message.param_id], 9
            if self.firmware == "PX4" and isinstance(value, int):
                (value,), kind = struct.unpack("<f", struct.pack("<i", value)), 6
            yield self._codec.param_value_encode(message.param_id.encode(), value, kind, 1, 0)

    def _stream(self, name, t):
        codec, stamp = self._codec, round(1e6 * t)
        if name == "HEARTBEAT":
            return codec.heartbeat_encode(2, 12 if self.firmware == "PX4" else 3, 0, 0, 3)
        if name == "TIMESYNC":
            return codec.timesync_encode(0, 1000 * stamp)
        if name == "RAW_IMU":
            return codec.raw_imu_encode(stamp, *READINGS)
        if name == "SCALED_IMU":
            return codec.scaled_imu_encode(stamp // 1000, *READINGS[:6], 0, 0, 0)
        if name == "HIGHRES_IMU":  # whose inertial readings must not be used
            return codec.highres_imu_encode(
                stamp, *[0] * 6, *(x / 1e3 for x in READINGS[6:]), *[0] * 5
            )
        place = 466_000_000, 143_000_000, 400_000
        return codec.gps_raw_int_encode(
            stamp, 3, *place, 90, 90, 200, 9000, 12, 450_000, 500, 900, 100
        )
