"""What the nodes that take in sensors share: they check the samples, and pass them on in blocks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node

from eqf_ros.intake.sensors import Sensors
from eqf_ros.intake.series import IMU, beside_imu, series_of
from eqf_ros.nodes.transport import wire
from eqf_ros.nodes.transport.inbox import LATCHED
from eqf_ros.samples import LocalFix
from eqf_ros.settings.root import Settings


class Intake:
    """Sends one block for each that it is given, every `period` s at best."""

    def __init__(self, node: Node, settings: Settings) -> None:
        self.period = min(1 / settings.output.odometry_rate, 0.02)
        self._sensors = Sensors(settings)
        self._names = settings.output.prefixed(bool(settings.gnss.datum))
        # The IMU's last blocks are kept, for an estimator that comes back after it was killed.
        self._out = {IMU.name: wire.TablePublisher(node, "eqf/imu", latched=True)}
        for topic in ("gnss", *(series.name for series in beside_imu())):
            self._out[topic] = wire.TablePublisher(node, f"eqf/{topic}")
        self._named = node.create_publisher(DiagnosticStatus, "eqf/frames", LATCHED)
        self._frames: dict[str, str] = {}

    @property
    def warnings(self) -> list[str]:
        """Those whose cause has not cleared."""
        return self._sensors.current_warnings

    def name(self, frames: Mapping[str, str]) -> None:
        """Tell the estimator the frame_id of each sensor, before its samples."""
        if not frames.items() <= self._frames.items():
            self._frames |= frames
            self._named.publish(wire.frames_message(self._frames))

    def send(self, raw: Iterable[Any]) -> None:
        """Check raw samples, and publish what comes of them."""
        checked = [sample for each in raw for sample in self._sensors.push(each)]
        if fixes := [wire.fix_row(fix) for fix in checked if isinstance(fix, LocalFix)]:
            frame = self._names.map_frame
            self._out["gnss"].publish(fixes[-1][0], frame, np.array(fixes), wire.FIX_COLUMNS)
        for sample in checked:
            if not isinstance(sample, LocalFix):
                series = series_of(sample)
                rows = series.rows(sample)
                columns = wire.columns_of(series)
                self._out[series.name].publish(rows[-1, 0], self._names.imu_frame, rows, columns)
