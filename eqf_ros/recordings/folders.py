"""Recordings laid out like EuRoC, TUM-VI and UZH-FPV, in a folder or an archive."""

from __future__ import annotations

import functools
import posixpath
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.intake.series import AIDING, IMU, Series
from eqf_ros.recordings.files import Files
from eqf_ros.recordings.images import LARGEST_IMAGE_BYTES, file_pixels
from eqf_ros.recordings.messages import MOST_TRACKS_PER_FRAME
from eqf_ros.recordings.recording import CameraStream, Frame, Recording
from eqf_ros.recordings.spill import spilled
from eqf_ros.recordings.tables import Table, read_table, refuse_rounded_stamps
from eqf_ros.recordings.trajectory import Trajectory, parse_trajectory
from eqf_ros.recordings.video import SUFFIXES, video_stream
from eqf_ros.samples import GnssFix, Tracks
from eqf_ros.settings.calibration import as_second, between, calibration_values, transform
from eqf_ros.tally import Notice, Tally, Weight
from eqf_ros.text import read_yaml

_EUROC_IMU = IMU.file
_VICON = "vicon0/data.csv"
_UZH_IMU = "imu.txt"
_GNSS_COLUMNS = (
    "nanoseconds, latitude, longitude, height, sigma east, sigma north, sigma up, "
    "velocity east, velocity north, velocity up"
)


def read_folder(files: Files, warnings: list[str]) -> Recording:
    """Find the one recording among `files`, at any depth that an unpacked download has."""
    found = [
        name for name in files.names() if f"/{name}".endswith((f"/{_EUROC_IMU}", f"/{_UZH_IMU}"))
    ]
    # TUM-VI repeats its IMU samples in dso/imu.txt, in a layout of its own.
    found = [name for name in found if not f"/{name}".endswith(f"/dso/{_UZH_IMU}")]
    if not found:
        bags = [name for name in files.names() if name.endswith((".bag", ".db3", ".mcap"))]
        hint = f". It holds the bag {bags[0]}: give that, unpacked" if bags else ""
        raise EqfError(
            f"{files.path} holds no recording: expected mav0/{_EUROC_IMU} (EuRoC, TUM-VI), "
            f"{_UZH_IMU} (UZH-FPV) or a ROS 2 bag{hint}"
        )
    if len(found) > 1:
        raise EqfError(
            f"{files.path} holds {len(found)} recordings ({', '.join(found[:3])}"
            f"{', ...' * (len(found) > 3)}); give the folder of one"
        )
    if found[0].endswith(_EUROC_IMU):
        return _Reader(files, found[0].removesuffix(_EUROC_IMU), warnings).euroc()
    return _Reader(files, found[0].removesuffix(_UZH_IMU), warnings).uzh_fpv()


def kalibr_files(files: Files, folder: str, warnings: list[str]) -> dict[str, Any]:
    """Read the calibration that lies in `folder` under Kalibr's names, old or new."""
    values: dict[str, Any] = {}
    here = {
        name: posixpath.basename(name)
        for name in files.names()
        if posixpath.dirname(name) == folder.rstrip("/") and name.endswith(".yaml")
    }
    for pattern in (r"(^|[-_])camchain", r"^imu(?!cam)|[-_]imu\.yaml"):
        names = [name for name, base in here.items() if re.search(pattern, base)]
        # Kalibr's second step writes camchain-imucam, which adds to its first step's camchain.
        names = [name for name in names if "imucam" in here[name]] or names
        if len(names) > 1:
            warnings.append(f"None of {', '.join(names)} is used. Choose one with --calib.")
        elif names:
            label = files.label(names[0])
            content = read_yaml(files.open(names[0]), label)
            values |= calibration_values(content, label, warnings=warnings)
    return values


def _words(series: Series) -> str:
    return ", ".join(series.columns).replace("_", " ")


class _Reader:
    """Reads the files below one folder of a recording."""

    def __init__(self, files: Files, root: str, warnings: list[str]) -> None:
        self._files = files
        self._root = root
        self._warnings = warnings
        self._tally = Tally(warnings)
        self._sources: dict[str, str] = {}

    def euroc(self) -> Recording:
        return Recording(
            self._files.path,
            self._series(IMU),
            [self._series(series) for series in AIDING if self._has(series.file)],
            gnss=[*self._fixes(0), *self._fixes(1)],
            camera=self._euroc_camera(),
            calibration=self._euroc_calibration(),
            truth=self._truth("state_groundtruth_estimate0/data.csv", "mocap0/data.csv", _VICON),
            warnings=self._warnings,
            sources=self._sources,
            camera2=self._euroc_camera2(),
        )

    def uzh_fpv(self) -> Recording:
        imu = self._table("imu", _UZH_IMU, f"index, seconds, {_words(IMU)}").numbers[:, 1:]
        refuse_rounded_stamps(imu[:, 0], imu[:, 1:], self._label(_UZH_IMU))
        camera = None
        for name in filter(self._has, ("images.txt", "left_images.txt")):
            table = self._table("camera", name, "index, seconds, file name", named=True)
            camera = self._images(table.numbers[:, 1], table.names, name, "")
        second = None
        if self._has(name := "right_images.txt"):
            table = self._table("camera2", name, "index, seconds, file name", named=True)
            second = self._second(table.numbers[:, 1], table.names, name, "")
        return Recording(
            self._files.path,
            IMU.of(imu),
            camera2=second,
            camera=camera,
            calibration=kalibr_files(self._files, self._root, self._warnings),
            truth=self._truth("groundtruth.txt"),
            warnings=self._warnings,
            sources=self._sources,
        )

    def _has(self, name: str) -> bool:
        return self._files.has(self._root + name)

    def _label(self, name: str) -> str:
        return self._files.label(self._root + name)

    def _table(self, stream: str, name: str, layout: str, **options: Any) -> Table:
        self._sources[stream] = self._root + name
        file = self._files.open(self._root + name)
        return read_table(file, self._label(name), self._tally, layout, **options)

    def _samples(self, stream: str, name: str, layout: str, optional: int = 0) -> Array:
        """Read a table that begins with nanoseconds, and return it with seconds."""
        rows = self._table(stream, name, layout, optional=optional).numbers
        refuse_rounded_stamps(rows[:, 0], rows[:, 1:4], self._label(name))
        rows[:, 0] /= 1e9
        return rows

    def _series(self, series: Series) -> Any:
        return series.of(self._samples(series.name, series.file, f"nanoseconds, {_words(series)}"))

    def _fixes(self, antenna: int) -> Iterator[GnssFix]:
        name = f"gnss{antenna}/data.csv"
        if self._has(name):
            for row in self._samples("gnss2" if antenna else "gnss", name, _GNSS_COLUMNS, 6):
                sigma = np.clip(row[4:7], 0, 1e9)
                yield GnssFix(
                    float(row[0]), antenna, row[1:4], np.diag(sigma**2), row[7:], np.full(3, np.nan)
                )

    def _euroc_camera(self) -> CameraStream | None:
        if video := self._video("cam0"):
            return video
        name = "cam0/data.csv"
        if self._has(name):
            table = self._table("camera", name, "nanoseconds, file name", named=True)
            some = table.names[:: len(table.names) // 20 + 1]
            if not self._has("cam0/tracks.csv") or any(self._has(f"cam0/data/{n}") for n in some):
                return self._images(table.numbers[:, 0] / 1e9, table.names, name, "cam0/data/")
        return self._tracks("cam0/tracks.csv") if self._has("cam0/tracks.csv") else None

    def _euroc_camera2(self) -> CameraStream | None:
        try:
            if (video := self._video("cam1")) or not self._has(name := "cam1/data.csv"):
                return video
            table = self._table("camera2", name, "nanoseconds, file name", named=True)
            return self._second(table.numbers[:, 0] / 1e9, table.names, name, "cam1/data/")
        except EqfError as error:
            self._warnings.append(f"The second camera is not used: {error}.")
            return None

    def _has_images(self, camera: str) -> bool:
        name = f"{self._root}{camera}/data.csv"
        try:
            file = self._files.open(name)
            names = read_table(file, name, Tally([]), "nanoseconds, file name", named=True).names
        except EqfError:
            return False
        return any(self._has(f"{camera}/data/{each}") for each in names[:: len(names) // 20 + 1])

    def _video(self, camera: str) -> CameraStream | None:
        folder, stream = self._root + camera, "camera" if camera == "cam0" else "camera2"
        here = [name for name in self._files.names() if posixpath.dirname(name) == folder]
        videos = [name for name in here if name.lower().endswith(SUFFIXES)]
        if not videos or self._has_images(camera):  # beside images, a video is a preview
            return None
        listings = [name for name in here if name.endswith(("/data.csv", ".pts", ".txt"))]
        if len(videos) > 1 or not listings:
            raise EqfError(
                f"{self._files.label(folder)} must hold one video, and its frames' times: data.csv "
                "in nanoseconds, or rpicam-vid's .pts file"
            )
        listing = min(listings, key=lambda name: not name.endswith(".csv")).removeprefix(self._root)
        stamps = self._table(stream, listing, "timestamp").numbers[:, 0]
        self._sources[stream] = videos[0]
        return video_stream(
            self._files, videos[0], stamps / (1e9 if listing.endswith(".csv") else 1e3)
        )

    def _second(self, t: Array, names: list[str], listing: str, folder: str) -> CameraStream | None:
        """People often leave the second camera's images out of a copy."""
        if any(self._has(folder + name) for name in names[:: len(names) // 20 + 1]):
            return self._images(t, names, listing, folder)
        del self._sources["camera2"]
        return None

    def _images(self, t: Array, names: list[str], listing: str, folder: str) -> CameraStream:
        refuse_rounded_stamps(t, np.array(names, dtype=object)[:, None], self._label(listing))

        def load(name: str) -> Array:
            name = name.replace("\\", "/")
            path = posixpath.normpath(posixpath.join(self._root + folder, name))
            if not path.startswith(self._root):
                raise EqfError(f"'{name}' lies outside the recording")
            with self._files.open(path) as file:
                try:
                    return file_pixels(file.read(LARGEST_IMAGE_BYTES))
                except (EqfError, OSError) as error:
                    raise EqfError(f"{self._files.label(path)}: {error}") from None

        def read(indices: Array) -> Iterator[Frame]:
            return (Frame(float(t[i]), functools.partial(load, names[i])) for i in indices)

        return CameraStream(t, read)

    def _tracks(self, name: str) -> CameraStream:
        layout = "nanoseconds, feature id, u, v, u2, v2"
        rows = self._table("camera", name, layout, optional=2).numbers
        usable = np.isfinite(rows[:, 0]) & (np.abs(rows[:, 1:4]) < 2**53).all(axis=1)
        self._tally.add("Dropped {n} tracked points with NaN values.", int(np.sum(~usable)))
        rows = rows[usable]
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        is_new = (np.diff(rows[:, :2], axis=0, prepend=np.nan) != 0).any(axis=1)
        moved = (np.diff(rows[:, 2:4], axis=0, prepend=np.nan) != 0).any(axis=1)
        if np.sum(moved & ~is_new) > 0.3 * len(rows):  # one feature, one stamp, many places
            refuse_rounded_stamps(rows[:, 0], rows[:, 2:4], self._label(name))
        self._tally.add("Dropped {n} repeated tracked points.", int(np.sum(~is_new)))
        rows = rows[is_new]
        stamps, starts, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
        if counts.max(initial=0) > MOST_TRACKS_PER_FRAME:
            raise EqfError(
                f"{self._label(name)} has {counts.max()} features in one frame; "
                f"the limit is {MOST_TRACKS_PER_FRAME}"
            )
        t, rows = stamps / 1e9, spilled(rows)

        def read(indices: Array) -> Iterator[Tracks]:
            for i in indices:
                frame = rows[starts[i] : starts[i] + counts[i]]
                uv2 = frame[:, 4:].copy() if np.isfinite(frame[:, 4:]).any() else None
                yield Tracks(float(t[i]), frame[:, 1].astype(np.int64), frame[:, 2:4].copy(), uv2)

        return CameraStream(t, read, has_images=False)

    def _euroc_calibration(self) -> dict[str, Any]:
        above = posixpath.dirname(self._root.rstrip("/"))
        values = kalibr_files(self._files, posixpath.join(above, "dso"), self._warnings)
        values |= kalibr_files(self._files, above, self._warnings)
        T_body_imu = np.eye(4)
        for name in filter(self._has, ("imu0/sensor.yaml", "cam0/sensor.yaml", "cam1/sensor.yaml")):
            content = read_yaml(self._files.open(self._root + name), self._label(name))
            try:
                if name.startswith("imu0") and "T_BS" in content:
                    T_body_imu = transform(content, "T_BS")
                found = calibration_values(content, self._label(name), warnings=self._warnings)
            except EqfError as error:
                # Not fatal: --calib may be about to replace it.
                text = f"The recording's own calibration is not used: {error}."
                self._warnings.append(
                    Notice.of(text, Weight.MINOR, topic="lens" * ("cam0" in name))
                )
                continue
            if "camera.T_imu_cam" in found:  # so far, the camera's pose in the body frame
                T_body_cam = np.reshape(found["camera.T_imu_cam"], (4, 4))
                found["camera.T_imu_cam"] = np.linalg.solve(T_body_imu, T_body_cam).ravel().tolist()
            values |= as_second(found, between(values, found)) if name.startswith("cam1") else found
        return values

    def _truth(self, *names: str) -> Trajectory | None:
        for name in filter(self._has, names):
            self._sources["truth"] = self._root + name
            try:
                file = self._files.open(self._root + name)
                truth = parse_trajectory(file, self._label(name), self._tally)
                if truth and name == _VICON and self._has(marker := "vicon0/sensor.yaml"):
                    content = read_yaml(self._files.open(self._root + marker), self._label(marker))
                    truth = truth.of_point(np.linalg.inv(transform(content, "T_BS")))
                return truth
            except EqfError as error:
                self._warnings.append(f"The ground truth is not used: {error}.")
        return None
