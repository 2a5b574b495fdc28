"""A video file with a list of frame times, as phones and Raspberry Pi cameras record."""

from __future__ import annotations

import functools
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO

import cv2

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.recordings.files import Files, Folder
from eqf_ros.recordings.recording import CameraStream, Frame

SUFFIXES = (".mp4", ".mov", ".mkv", ".avi", ".webm", ".h264", ".mjpeg")


def video_stream(files: Files, name: str, t: Array) -> CameraStream:
    """Return the frames of a video, whose times are `t` (n,) in s, in the order stored."""
    label, copy = files.label(name), None
    if not isinstance(files, Folder):  # the decoder needs a file of its own
        copy = tempfile.NamedTemporaryFile(suffix=name[name.rindex(".") :])  # noqa: SIM115
        with files.open(name) as packed:
            shutil.copyfileobj(packed, copy)
        copy.flush()

    def opened(kept: IO[bytes] | None = copy) -> cv2.VideoCapture:
        capture = cv2.VideoCapture(kept.name if kept else str((files.path / name).absolute()))
        if not capture.isOpened():
            raise EqfError(f"{label} is no video that OpenCV can read, or a damaged one")
        # The calibration is of the sensor as it lies, however the phone was held.
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        return capture

    stated = int(opened().get(cv2.CAP_PROP_FRAME_COUNT))  # a bare stream states none
    if 0 < stated < 2**31 and abs(stated - len(t)) > 1:
        raise EqfError(
            f"{label} has {stated} frames, but {len(t)} times are listed. Each frame needs its own"
        )

    def given(pixels: Array | None, index: int) -> Array:
        if pixels is None:
            raise EqfError(f"{label} has no frame {index}")
        return pixels

    def read(indices: Array) -> Iterator[Frame]:
        capture, at = opened(), 0
        for index in indices.tolist():
            if index < at:
                capture, at = opened(), 0
            while at < index and capture.grab():  # seeking may land on a neighbour
                at += 1
            whole, colours = capture.read() if at == index else (False, None)
            pixels = (
                cv2.cvtColor(colours, cv2.COLOR_BGR2GRAY) if whole and colours is not None else None
            )
            at += whole
            yield Frame(float(t[index]), functools.partial(given, pixels, index))

    return CameraStream(t, read)
