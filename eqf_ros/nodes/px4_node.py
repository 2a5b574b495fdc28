"""px4_node: PX4's sensors in and VehicleOdometry out, over uXRCE-DDS."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from rclpy.qos import qos_profile_sensor_data

from eqf_ros.autopilot import px4_topics
from eqf_ros.autopilot.frames import Converter
from eqf_ros.errors import EqfError
from eqf_ros.estimation.recipes import uses
from eqf_ros.intake.imu_buffer import CLOCK_LEAP
from eqf_ros.intake.series import AIDING, CLIPPING, IMU
from eqf_ros.nodes.autopilot_node import AutopilotNode
from eqf_ros.nodes.base import spin
from eqf_ros.nodes.transport.inbox import Inbox
from eqf_ros.nodes.transport.wire import fill
from eqf_ros.samples import LocalFix

_DEPTH = 2000
_OTHER_CLOCK = (
    "PX4's stamps are not on this computer's clock, as the camera's are. Set UXRCE_DDS_SYNCT to 1."
)


def message_types() -> Any:
    """Return the module px4_msgs.msg."""
    try:
        return importlib.import_module("px4_msgs.msg")
    except ModuleNotFoundError:
        raise EqfError(
            "px4_msgs is missing: build its branch for your firmware in this workspace"
        ) from None


def topic_names(types: Any) -> dict[str, str]:
    """Return the topic of each type that px4_msgs has. From 1.16 on, it may end in a version."""
    out = {
        kind: f"fmu/out/{t}" for topics in px4_topics.STREAMS.values() for t, kind in topics.items()
    }
    names = {}
    for kind, topic in (out | {"VehicleOdometry": "fmu/in/vehicle_visual_odometry"}).items():
        if hasattr(types, kind):
            version = getattr(getattr(types, kind), "MESSAGE_VERSION", 0)
            names[kind] = f"{topic}_v{version}" if version else topic
    return names


class Px4Node(AutopilotNode):
    """PX4's topics are under `fmu`."""

    def __init__(self) -> None:
        types = message_types()
        super().__init__("px4_node")
        name = self.settings.filter
        self._kind = types.VehicleOdometry
        wanted = {"imu": True, "gnss": uses(name, LocalFix)}
        wanted |= {series.name: uses(name, series.block) for series in AIDING}
        names = topic_names(types)
        self._in = [
            (stream, Inbox(self, names[kind], getattr(types, kind), _DEPTH))
            for stream, topics in px4_topics.STREAMS.items()
            for kind in topics.values()
            if self.intake and wanted[stream] and kind in names
        ]
        topic = names["VehicleOdometry"]
        self._out = self.create_publisher(self._kind, topic, qos_profile_sensor_data)
        self.waking = [self.offered]
        self._imu = px4_topics.ImuRows()
        self._converter = Converter()
        self._sent = 0
        self._age = 0.0

    def inboxes(self) -> dict[Inbox, bool]:
        return {self.offered: True} | {inbox: stream == "imu" for stream, inbox in self._in}

    def status(self) -> tuple[bytes, str, dict[str, Any], list[str]]:
        troubles = [px4_topics.SKIPPING] * self._imu.skipping
        troubles += [_OTHER_CLOCK] * (abs(self._age) > CLOCK_LEAP)
        if not self._out.get_subscription_count():
            troubles.append(f"Nobody hears {self._out.topic_name}. Is the DDS agent running?")
        return self.summary("connected to PX4", troubles, {"odometry_sent": self._sent})

    def step(self) -> None:
        for offer in self.offers():
            fields = px4_topics.odometry_fields(self._converter.convert(offer))
            self._out.publish(fill(self._kind(), fields))
            self._sent += 1
        if self.block_is_due():
            self.pass_on(self._samples())

    def _samples(self) -> list[Any]:
        samples: list[Any] = []
        for stream, inbox in reversed(self._in):  # the IMU last
            if not (taken := inbox.take()):
                continue
            if stream == "gnss":
                samples += [px4_topics.gnss_fix(m, bool(self.settings.gnss.delay)) for m in taken]
            elif series := next((each for each in AIDING if each.name == stream), None):
                samples.append(series.of([px4_topics.aiding_row(stream, m) for m in taken]))
            else:
                if clipped := [m for m in taken if m.accelerometer_clipping]:
                    samples.append(CLIPPING.of([*map(px4_topics.clipping_row, clipped)]))
                samples.append(IMU.of([*map(self._imu.row, taken)]))
                self._age = 1e-9 * self.get_clock().now().nanoseconds - float(samples[-1].t[-1])
        return samples


def main() -> int:
    return spin(Px4Node)


if __name__ == "__main__":
    sys.exit(main())
