"""ArduCopter's simulator build, through its JSON interface. It has its own GNSS and compass."""

from __future__ import annotations

import json
import socket
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.autopilot.frames import FLIP, R_NED_ENU, ned_quaternion_wxyz
from eqf_ros.simulation.firmware.process import LOOPBACK, PATIENCE, Firmware
from eqf_ros.simulation.flight import DATUM
from eqf_ros.simulation.multirotor import HOVER_THRUST, THRUST_CURVE, Multirotor

# What docs/autopilots.md tells a user to set.
_ADVISED = {
    "VISO_TYPE": 1,
    **{f"EK3_SRC1_{axis}": 6 for axis in ("POSXY", "VELXY", "VELZ", "YAW")},
    "EK3_SRC1_POSZ": 1,
    "EK3_SRC2_POSZ": 1,
    "VISO_QUAL_MIN": 10,
    "SERIAL1_PROTOCOL": 2,
    "SERIAL1_BAUD": 921,
    "SERIAL1_OPTIONS": 1024,
}
_AIRFRAME = {
    "FRAME_CLASS": 1,
    "FRAME_TYPE": 1,
    "MOT_THST_HOVER": HOVER_THRUST,
    "MOT_THST_EXPO": THRUST_CURVE,
    "MOT_SPIN_MIN": 0.1,
    "MOT_SPIN_ARM": 0.08,
    "FS_THR_ENABLE": 0,
    "LOG_BACKEND_TYPE": 0,
    "SIM_RATE_HZ": 1000,
    "SIM_IMU_COUNT": 1,
    "SIM_MAG_RND": 5,
    "INS_GYR_CAL": 0,  # which would take the gyro's bias away
    # Without these, it takes its sensors for uncalibrated and does not arm.
    **{
        f"INS_{name}_{axis}": value
        for name, value in {"ACCOFFS": 0.001, "ACCSCAL": 1, "ACC2OFFS": 0, "ACC2SCAL": 1}.items()
        for axis in "XYZ"
    },
    **{
        f"COMPASS_OFS{n}_{a}": v
        for n in ("", 2, 3)
        for a, v in zip("XYZ", (5, 13, -18), strict=True)
    },
}
_PORT = 9002
_OUTPUTS = struct.Struct("<HHI4H")  # a magic number, the rate, the count, and pulses in µs


class ArduCopter(Firmware):
    name, step_s = "ArduCopter", 1.0001e-3  # it cuts times down to whole microseconds
    pilot = f"udpin:{LOOPBACK}:14550"
    companion = f"udpin:{LOOPBACK}:14551"

    def __init__(
        self, binary: Path, folder: Path, gnss: bool, changes: Mapping[str, float]
    ) -> None:
        parameters = {**_AIRFRAME, **_ADVISED, "GPS1_TYPE": int(gnss), **changes}
        (folder / "eqf.parm").write_text("".join(f"{k} {v}\n" for k, v in parameters.items()))
        command = [str(binary), "--wipe", "--model", f"JSON:{LOOPBACK}", "--defaults", "eqf.parm"]
        command += ["--home", ",".join(map(str, [*DATUM.tolist(), 0]))]
        for number, address in enumerate((self.pilot, self.companion)):
            command += [f"--serial{number}", address.replace("udpin", "udpclient")]
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._count = -1
        self._socket.settimeout(PATIENCE)
        self._socket.bind((LOOPBACK, _PORT))
        super().__init__(folder, command, {})

    def exchange(self, t: float, readings: Array, vehicle: Multirotor) -> Array:
        count = self._count
        while count == self._count:  # it repeats itself while we are slow
            try:
                data, peer = self._socket.recvfrom(256)
            except TimeoutError:
                raise self.silent() from None
            _, _, count, *pulses = _OUTPUTS.unpack_from(data)
        gyro, accel = (readings.reshape(2, 3) * FLIP).tolist()
        state = {
            "timestamp": t,
            "imu": {"gyro": gyro, "accel_body": accel},
            "position": (R_NED_ENU @ vehicle.position).tolist(),
            "quaternion": ned_quaternion_wxyz(vehicle.R),
            "velocity": (R_NED_ENU @ vehicle.velocity).tolist(),
            "no_time_sync": True,
        }
        self._count = count
        self._socket.sendto(f"\n{json.dumps(state, separators=(',', ':'))}\n".encode(), peer)
        return np.array([min(max(pulse / 1000 - 1, 0.0), 1.0) for pulse in pulses])

    def close(self) -> None:
        super().close()
        self._socket.close()
