"""sensors_node: the only node that hears single IMU messages. It passes on checked blocks."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs import msg

from eqf_ros.estimation.recipes import uses
from eqf_ros.intake.sensors import Sensors
from eqf_ros.intake.series import AIDING, IMU, series_of
from eqf_ros.nodes import wire
from eqf_ros.nodes.base import EqfNode, spin
from eqf_ros.nodes.gnss_input import GnssInput
from eqf_ros.nodes.inbox import Inbox
from eqf_ros.recordings import messages
from eqf_ros.samples import LocalFix

_DEPTH = 4000  # IMU messages: seconds of the fastest sensor
_AIDING_BLOCK = 5  # steps; the filters fuse the other series only a few times a second


class SensorsNode(EqfNode):
    """Sends one IMU block for each odometry message that is to be published."""

    def __init__(self) -> None:
        super().__init__("sensors_node")
        self.period = min(1 / self.settings.output.odometry_rate, 0.02)
        self._sensors, self._steps = Sensors(self.settings), 0
        name = self.settings.filter
        used = [*(series for series in AIDING if uses(name, series.block)), IMU]  # the IMU last
        self._in = {s: Inbox(self, s.name, getattr(msg, s.message), _DEPTH) for s in used}
        self._gnss = GnssInput(self) if uses(name, LocalFix) else None
        topics = ["gnss", *(series.name for series in (IMU, *AIDING))]
        self._out = {topic: wire.TablePublisher(self, f"eqf/{topic}") for topic in topics}

    def inboxes(self) -> dict[Inbox, bool]:
        name, inboxes = self.settings.filter, {}
        for series, inbox in self._in.items():
            wanted = getattr(getattr(self.settings, series.sensor, None), "enabled", False)
            inboxes[inbox] = series is IMU or (name != "auto" and wanted)
        if gnss := self._gnss:
            inboxes |= dict.fromkeys([*gnss.antennas, gnss.velocity], False)
            inboxes[gnss.antennas[0]] = name in ("ins", "fused")
        return inboxes

    def status(self) -> tuple[bytes, str, dict[str, Any], list[str]]:
        figures = {"imu_samples": self._in[IMU].count}
        if self._gnss:
            figures["gnss_pairs"] = self._gnss.pairs
        message = "receiving" if self._in[IMU].count else "waiting"
        return DiagnosticStatus.OK, message, figures, self._sensors.warnings

    def step(self) -> None:
        self._steps += 1
        if self._gnss:
            self._send([fix for raw in self._gnss.take() for fix in self._sensors.push(raw)])
        for series, inbox in self._in.items():
            if (series is IMU or self._steps % _AIDING_BLOCK == 0) and (taken := inbox.take()):
                rows = [messages.series_row(series, message) for message in taken]
                self._send(self._sensors.push(series.of(rows)))

    def _send(self, samples: list[Any]) -> None:
        frames, fixes = self.settings.output, []
        for sample in samples:
            if isinstance(sample, LocalFix):
                fixes.append(wire.fix_row(sample))
                continue
            series = series_of(sample)
            rows, columns = series.rows(sample), wire.columns_of(series)
            self._out[series.name].publish(rows[-1, 0], frames.imu_frame, rows, columns)
        if fixes:
            self._out["gnss"].publish(
                fixes[-1][0], frames.map_frame, np.array(fixes), wire.FIX_COLUMNS
            )


def main() -> int:
    return spin(SensorsNode)


if __name__ == "__main__":
    sys.exit(main())
