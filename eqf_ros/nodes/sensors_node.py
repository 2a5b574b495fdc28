"""sensors_node: the only node that hears single IMU messages. It passes on checked blocks."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import Imu, MagneticField

from eqf_ros.estimation.sensors import Sensors
from eqf_ros.nodes import wire
from eqf_ros.nodes.base import EqfNode, spin
from eqf_ros.nodes.gnss_input import GnssInput
from eqf_ros.nodes.inbox import Inbox
from eqf_ros.recordings import messages
from eqf_ros.samples import ImuBlock, LocalFix, MagBlock

_DEPTH = 4000  # IMU messages: seconds of the fastest sensor
_MAG_BLOCK = 5  # steps; the filters fuse the field only a few times a second


class SensorsNode(EqfNode):
    """Sends one IMU block for each odometry message that is to be published."""

    def __init__(self) -> None:
        super().__init__("sensors_node")
        self.period = min(1 / self.settings.output.odometry_rate, 0.02)
        self._sensors, self._steps = Sensors(self.settings), 0
        self._imu = Inbox(self, "imu", Imu, _DEPTH)
        self._out = {
            name: wire.TablePublisher(self, f"eqf/{name}") for name in ("imu", "mag", "gnss")
        }
        self._globals = None
        if self.settings.filter != "vio":
            self._globals = Inbox(self, "mag", MagneticField, _DEPTH), GnssInput(self)

    def inboxes(self) -> dict[Inbox, bool]:
        if self._globals is None:
            return {self._imu: True}
        (mag, gnss), name = self._globals, self.settings.filter
        return {
            self._imu: True,
            mag: name != "auto" and self.settings.magnetometer.enabled,
            gnss.antennas[0]: name in ("ins", "fused"),
            gnss.antennas[1]: False,
            gnss.velocity: False,
        }

    def status(self) -> tuple[bytes, str, dict[str, Any], list[str]]:
        figures = {"imu_samples": self._imu.count}
        if self._globals:
            figures["gnss_pairs"] = self._globals[1].pairs
        message = "receiving" if self._imu.count else "waiting"
        return DiagnosticStatus.OK, message, figures, self._sensors.warnings

    def step(self) -> None:
        self._steps += 1
        if self._globals:
            mag, gnss = self._globals
            if self._steps % _MAG_BLOCK == 0 and (taken := mag.take()):
                self._send(self._sensors.push(messages.mag_block([*map(messages.mag_row, taken)])))
            self._send([fix for raw in gnss.take() for fix in self._sensors.push(raw)])
        if taken := self._imu.take():
            self._send(self._sensors.push(messages.imu_block([*map(messages.imu_row, taken)])))

    def _send(self, samples: list[ImuBlock | MagBlock | LocalFix]) -> None:
        frames = self.settings.output
        for sample in samples:
            if isinstance(sample, ImuBlock):
                rows = np.column_stack([sample.t, sample.gyro, sample.accel])
                self._out["imu"].publish(rows[-1, 0], frames.imu_frame, rows, wire.IMU_COLUMNS)
            elif isinstance(sample, MagBlock):
                rows = np.column_stack([sample.t, sample.field])
                self._out["mag"].publish(rows[-1, 0], frames.imu_frame, rows, wire.MAG_COLUMNS)
        if fixes := [wire.fix_row(sample) for sample in samples if isinstance(sample, LocalFix)]:
            self._out["gnss"].publish(
                fixes[-1][0], frames.map_frame, np.array(fixes), wire.FIX_COLUMNS
            )


def main() -> int:
    return spin(SensorsNode)


if __name__ == "__main__":
    sys.exit(main())
