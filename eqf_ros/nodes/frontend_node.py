"""frontend_node: images in, feature tracks out."""

from __future__ import annotations

import sys
import time
from typing import Any

import cv2
import numpy as np
from cv_bridge import CvBridge
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs import msg

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.nodes.base import EqfNode, spin
from eqf_ros.nodes.inbox import AdaptingInbox, Inbox
from eqf_ros.nodes.losses import Losses
from eqf_ros.nodes.wire import TablePublisher, fill
from eqf_ros.recordings import outgoing
from eqf_ros.recordings.messages import TRACK_COLUMNS, image_pixels, stamp_of
from eqf_ros.samples import Image, Tracks
from eqf_ros.vision.frontend import FrontEnd

_FEW_FEATURES = 15


class FrontEndNode(EqfNode):
    """Only the newest image waits, so a camera that is too fast costs frames and not latency."""

    def __init__(self) -> None:
        super().__init__("frontend_node")
        self._images = AdaptingInbox(self, "image", (msg.Image, msg.CompressedImage), 1)
        self.waking = [self._images]
        self._tracks = TablePublisher(self, "eqf/tracks", 10)
        self._picture = self.create_publisher(msg.Image, "eqf/tracks_image", 1)
        self._bridge = CvBridge()
        self._front_end = FrontEnd(self.settings) if self.has_lens() else None
        # The estimator may still hold the ids of this node's last life.
        self._first_id = int(time.time() * 10) % 2**20 * 2**32
        self._features, self._t = 0, np.nan
        self._losses, self._interval, self._missing = (
            Losses("on their way here, or for lack of time to track them"),
            np.inf,
            0,
        )

    def inboxes(self) -> dict[Inbox, bool]:
        return {self._images: True}

    def status(self) -> tuple[bytes, str, dict[str, Any], list[str]]:
        figures = {"frames": self._images.count, "features": self._features}
        figures["frames_lost"] = lost = (
            self._images.lost if self._images.is_numbered else self._missing
        )
        losing = self._losses.judge(self._images.count, lost)
        if self._front_end is None:
            return DiagnosticStatus.WARN, "waiting for the camera's calibration", figures, []
        if self._features < _FEW_FEATURES:
            return DiagnosticStatus.WARN, "few features", figures, []
        if losing:
            self.log(losing)
            return DiagnosticStatus.WARN, losing, figures, []
        return DiagnosticStatus.OK, "tracking", figures, []

    def step(self) -> None:
        if self._front_end is None and self.has_lens():
            self._front_end = FrontEnd(self.settings)
        for message in self._images.take():
            before, self._t = self._t, stamp_of(message)
            if before == self._t == 0:
                raise EqfError(
                    f"the stamps on {self._images.topic} are zero; the driver must set them"
                )
            if self._front_end is None or -0.5 < self._t - before <= 0:  # repeated or swapped
                continue
            if 0 < (step := self._t - before) < 1.0:  # a guess, where messages have no numbers
                self._interval = min(1.01 * self._interval, step)
                self._missing += round(step / self._interval - 0.25) - 1
            pixels = self._pixels(message)
            tracks = self._front_end.track(Image(self._t, pixels))
            rows = np.column_stack([tracks.ids + self._first_id, tracks.uv])
            self._tracks.publish(tracks.t, message.header.frame_id, rows, TRACK_COLUMNS)
            self._features = len(rows)
            if self._picture.get_subscription_count():
                self._draw(pixels, tracks, message.header)

    def _pixels(self, message: Any) -> Array:
        """Colour, depth and padding go the way that a bag's images go, to give the same pixels."""
        is_plain = getattr(message, "encoding", "") == "mono8" and message.step == message.width
        if is_plain and len(message.data) == message.width * message.height > 0:
            return self._bridge.imgmsg_to_cv2(message)
        return image_pixels(message)

    def _draw(self, pixels: Array, tracks: Tracks, header: Any) -> None:
        picture = cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR)
        for point in tracks.uv.round().astype(int).tolist():
            cv2.circle(picture, point, 4, (0, 255, 0), 1)
        # Not through cv_bridge, whose port on PyPI cannot make messages under a recent NumPy.
        self._picture.publish(fill(msg.Image(header=header), outgoing.image(picture)))


def main() -> int:
    return spin(FrontEndNode)


if __name__ == "__main__":
    sys.exit(main())
