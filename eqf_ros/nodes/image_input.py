"""The image topics as frames: two cameras' together, and either alone if the other fails."""

from __future__ import annotations

import time
from collections import deque
from typing import Any

from rclpy.node import Node
from sensor_msgs import msg

from eqf_ros.nodes.inbox import AdaptingInbox
from eqf_ros.recordings.messages import stamp_of
from eqf_ros.samples import SAME_MOMENT

try:
    import message_filters
except ImportError:  # ROS from PyPI has none; the newest are then compared by their stamps
    message_filters = None

Pair = tuple[Any, Any]  # either may be None
_DEPTH = 3  # images
_PATIENCE = 0.04  # s for which an image waits for its partner
_MISSED = 3  # images in a row without one, after which a camera is not waited for


class ImageInput:
    """Only the newest few frames wait: enough for a burst, and too few for latency to build up."""

    def __init__(self, node: Node) -> None:
        kinds = msg.Image, msg.CompressedImage
        self.cameras = [AdaptingInbox(node, topic, kinds, _DEPTH) for topic in ("image", "image2")]
        self._partners: deque[Any] = deque(maxlen=_DEPTH + 1)  # the second camera may be ahead
        self.pairs = 0
        self._waiting: list[Any] = [None, None]
        self._heard, self._found = 0.0, list[Pair]()  # when the first camera last was
        self._alone = [_MISSED, 0]  # each one's images since the other's last
        self._sources: list[Any] = []
        if message_filters is not None:
            self._sources = [message_filters.SimpleFilter() for _ in self.cameras]
            self._pairing = message_filters.ApproximateTimeSynchronizer(
                self._sources, _DEPTH + 1, SAME_MOMENT
            )
            self._pairing.registerCallback(lambda *pair: self._found.append(pair))

    @property
    def is_waiting(self) -> bool:
        """Whether the first camera's image lacks its partner."""
        return self._waiting[0] is not None

    def take(self, both: bool) -> Pair | None:
        """Return the next frame, if one is complete. Unless `both`, the second is not heard."""
        now = time.monotonic()
        for i, inbox in enumerate(self.cameras[: 1 + both]):
            if not i and self.is_waiting:
                continue
            for message in inbox.take(_DEPTH if i else 1):
                self._waiting[i], self._heard = message, self._heard if i else now
                self._alone[i], self._alone[1 - i] = self._alone[i] + 1, 0
                if i:
                    self._partners.append(message)
                if both and self._sources:
                    self._sources[i].signalMessage(message)
        first, second = self._waiting
        if first and not self._sources:
            alike = (m for m in self._partners if abs(stamp_of(first) - stamp_of(m)) <= SAME_MOMENT)
            self._found += [(first, partner) for partner in alike]
        if self._found:
            pair, self._found, self.pairs = self._found[-1], [], self.pairs + 1
            self._waiting = [
                None if a is b else a for a, b in zip(self._waiting, pair, strict=True)
            ]
            return pair
        if first and (self._alone[0] > _MISSED or now - self._heard > _PATIENCE):
            self._waiting[0] = None
            return first, None
        if second and self._alone[1] > _MISSED:
            self._waiting[1] = None
            return None, second
        return None
