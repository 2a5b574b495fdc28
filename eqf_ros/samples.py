"""What flows between the front end, the sensor ingestion and the estimator.

    Image ──────────► FrontEnd ──► Tracks ──────────┐
    Block, GnssFix ─► Sensors ───► Block, LocalFix ─┴► Estimator

Every `t` is the time of the measurement in seconds, not that of its arrival.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from eqf_ros.arrays import Array

FEWEST_TRACKS = 8  # in a frame, for it to tell anything of the motion
SAME_MOMENT = 0.003  # s between the images of two cameras
SAME_EPOCH = 0.02  # s between the fixes of two antennas


@dataclass(frozen=True)
class ImuBlock:
    """Consecutive IMU samples, in the IMU frame."""

    t: Array  # (n,) s
    gyro: Array  # (n, 3) rad/s
    accel: Array  # (n, 3) m/s², +g upwards at rest


@dataclass(frozen=True)
class MagBlock:
    """Consecutive magnetometer samples, in the magnetometer frame."""

    t: Array  # (n,) s
    field: Array  # (n, 3) nominally tesla; only the direction and relative size are used


@dataclass(frozen=True)
class PressureBlock:
    """Consecutive barometer samples."""

    t: Array  # (n,) s
    pressure: Array  # (n,) Pa; hPa are told by their size


@dataclass(frozen=True)
class RangeBlock:
    """Consecutive samples of a downward rangefinder."""

    t: Array  # (n,) s
    distance: Array  # (n,) m along the beam; zero, NaN or infinite where out of range


@dataclass(frozen=True)
class ClippingBlock:
    """An autopilot's reports that its accelerometer has reached the end of its range."""

    t: Array  # (n,) s
    seconds: Array  # (n,) for which it has clipped since the last report


@dataclass(frozen=True)
class Image:
    """One camera frame, stamped on the camera's clock."""

    t: float
    pixels: Array  # (height, width) uint8; empty if only the second camera gave an image
    pixels2: Array | None = None  # the second camera's, of the same moment


@dataclass(frozen=True)
class Tracks:
    """The features seen in one frame. An id names one feature for as long as it is tracked."""

    t: float  # on the camera's clock
    ids: Array  # (n,) int64, unique
    uv: Array  # (n, 2) raw pixels
    uv2: Array | None = None  # (n, 2) in the other camera; NaN where a feature was not found
    camera: int = 0  # 1: `uv` is the second camera's, for the first has failed

    def only(self, kept: Array) -> Tracks:
        """Return the features that a mask or indices choose."""
        uv2 = None if self.uv2 is None else self.uv2[kept]
        return Tracks(self.t, self.ids[kept], self.uv[kept], uv2, self.camera)

    def matched(self, other: Tracks) -> Array:
        """Return the pixels (2, m, 2) of the features that both frames have: here, then there."""
        if not len(other.ids):
            return np.empty((2, 0, 2))
        order = other.ids.argsort()
        there = order.take(other.ids[order].searchsorted(self.ids), mode="clip")
        here = (other.ids[there] == self.ids).nonzero()[0]
        return np.array([self.uv.take(here, 0), other.uv.take(there[here], 0)])


@dataclass(frozen=True)
class GnssFix:
    """What a receiver reports. A quantity that it does not report is NaN."""

    t: float
    antenna: int  # 0 for the first
    geodetic: Array  # (3,) latitude and longitude in degrees, height in m
    covariance: Array  # (3, 3) m², ENU
    velocity: Array  # (3,) m/s, ENU
    velocity_sigma: Array  # (3,) m/s
    locked: bool = True


@dataclass(frozen=True)
class LocalFix:
    """A checked fix in the ENU frame at `datum`. An axis that was not measured is NaN."""

    t: float
    antenna: int
    position: Array  # (3,) m
    covariance: Array  # (3, 3) m²
    velocity: Array  # (3,) m/s
    velocity_sigma: Array  # (3,) m/s
    datum: Array  # (3,) latitude and longitude in degrees, height in m


Block = ImuBlock | MagBlock | PressureBlock | RangeBlock | ClippingBlock
RawSample = Block | GnssFix | Image | Tracks
Sample = Block | LocalFix | Tracks


S = TypeVar("S", bound=RawSample | Sample)


def with_plain_arrays(sample: S) -> S:
    """Return a caller's sample with the arrays that the kernels are compiled for.

    Those are contiguous and writable. They hold float64, or int64 for the ids of tracks.
    """
    changed = {}
    for name, value in vars(sample).items():
        if isinstance(value, np.ndarray):
            kind = np.int64 if name == "ids" else np.float64
            if value.dtype != kind or not value.flags.carray:
                changed[name] = np.array(value, kind, order="C")
    return replace(sample, **changed) if changed else sample  # type: ignore[type-var, arg-type]
