"""One camera frame, as the steps of the visual update and its extensions see it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.eqf import Output, Step
from eqf_ros.samples import Tracks


@dataclass
class Frame:
    """The tracks of one image, and what is known about the moment at which it was taken."""

    tracks: Tracks
    # (3, 3) The rows are the camera's angular rate, angular acceleration and velocity, in its axes.
    motion: Array
    at_rest: bool = False
    ground_point: Array | None = None  # (3,) m, where a rangefinder's beam ends, in the IMU frame
    # (3,) What the measured acceleration has added since the last frame, in m/s and in m.
    velocity_change: Array = field(default_factory=lambda: np.zeros(3))
    position_change: Array = field(default_factory=lambda: np.zeros(3))
    is_repeat: bool = False  # whether the image is the last one again, as from a frozen camera

    # The filter fills these in.
    dt: float = 1.0  # s since the last frame, and at most 1
    has_baseline: bool = False  # whether the camera has certainly moved within the window

    # An extension may set these before the update.
    extra_noise: float = 0.0  # px, added to the noise of every measurement
    postpone_tracks: bool = False  # the finished tracks wait for the next frame
    imu_is_suspect: bool = False  # the innovations have shown a fault of the IMU


@dataclass(frozen=True)
class FrameResult:
    """How a frame's tracks and landmarks agreed with the estimate."""

    tried: int
    accepted: int
    with_parallax: int  # accepted, and near enough to measure the translation
    nis: float | None  # the normalised innovation squared, per row; about 1 in a consistent filter
    reversed: bool  # whether most tracks saw the opposite of the estimated motion


class Extension:
    """Something that takes part in each visual update. It overrides the hooks that it needs."""

    def before_update(self, frame: Frame) -> None:
        """Act on the propagated filter, before the frame's pose is cloned."""

    def review(self, frame: Frame) -> None:
        """Act on how the landmarks agree with the frame, before anything is fused."""

    def outputs(self, frame: Frame) -> list[Output]:
        """Return further measurements, which are fused together with the frame's."""
        return []

    def amend(self, step: Step, frame: Frame) -> None:
        """Change an update. Its covariance is already reduced, and its correction not yet made."""

    def after_update(self, frame: Frame) -> None:
        """Act on the corrected filter."""
