"""Faults of a camera's mounting and timing, found by comparing image rotation with the gyro.

Translation also moves the image, and the gyro has a bias. Both change slowly, so only the quick
changes of the two rates are compared.
"""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.ndimage import uniform_filter1d

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.rig import camera_pose
from eqf_ros.intake.series import IMU
from eqf_ros.lie import so3
from eqf_ros.samples import FEWEST_TRACKS, ImuBlock, Sample, Tracks
from eqf_ros.settings.root import Settings
from eqf_ros.vision.camera import Camera

_SHIFTS = np.arange(-1.0, 1.001, 0.02)  # s that are tried
_SPAN = (5.0, 12.0)  # s of frames: the least for a verdict, and the most that is kept
_RETRY = 2.0  # s
_LEAST_RATE = 0.03  # rad/s of quick change
_CLEAR_FIT = 0.6  # share of the image's quick changes that the gyro must explain
_WRONG_TURN = 0.35  # rad
_WRONG_GAIN = 1.7  # a near scene's parallax passes for some turning
_WRONG_TIME = 0.07  # s


class CameraCheck:
    """Watches until there has been enough rotation for a verdict, and then costs nothing."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._camera = settings, Camera.from_settings(settings.camera)
        self._R_imu_cam = camera_pose(settings)[:3, :3]
        self._imu: deque[ImuBlock] = deque()
        self._turns: deque[Array] = deque()  # start and end in s, then the rotation vector
        self._last: Tracks | None = None
        self._next_try = -np.inf
        self.done, self.finding = False, ""

    def push(self, sample: Sample) -> None:
        """Take a sample. Once `done`, `finding` is a sentence, or empty if all is well."""
        if self.done:
            return
        if isinstance(sample, ImuBlock):
            self._imu.append(sample)
            while abs(sample.t[-1] - self._imu[0].t[-1]) > _SPAN[1] + 3:
                self._imu.popleft()
        elif isinstance(sample, Tracks):
            last, self._last = self._last, sample
            if last is not None and 0 < sample.t - last.t < 0.25:
                self._add_turn(last, sample)
            if self._turns and self._imu and sample.t > self._next_try:
                self._next_try = sample.t + _RETRY
                self._judge()

    def _add_turn(self, first: Tracks, second: Tracks) -> None:
        if (pixels := first.matched(second)).shape[1] < FEWEST_TRACKS:
            return
        before, after = self._camera.bearings(pixels)
        turn = so3.log(so3.nearest(before.T @ after)[0])
        self._turns.append(np.concatenate([[first.t, second.t], turn]))
        while abs(second.t - self._turns[0][0]) > _SPAN[1]:
            self._turns.popleft()

    def _judge(self) -> None:
        turns, offset = np.array(self._turns), self._settings.camera.time_offset
        t, gyro, _ = vars(IMU.joined(self._imu)).values()
        turns = turns[turns[:, 1] + offset + _SHIFTS[-1] < t[-1]]
        dt = turns[:, 1:2] - turns[:, :1]
        if dt.sum() < _SPAN[0] - _SHIFTS[-1]:
            return
        width = max(round(0.8 / float(np.median(dt))), 3)
        seen = _quick(turns[:, 2:] / dt, width)
        angle = np.cumsum(gyro * np.gradient(t)[:, None], 0)
        times = turns[:, :2] + offset + _SHIFTS[:, None, None]
        ends = np.stack([np.interp(times, t, axis) for axis in angle.T], -1)
        felt = _quick((ends[:, :, 1] - ends[:, :, 0]) / dt, width)
        if max(np.mean(seen**2), np.mean(felt**2) / 100) < _LEAST_RATE**2:
            return
        products = felt.swapaxes(1, 2) @ seen
        R, strength = so3.nearest(products)
        sizes = np.sqrt((felt**2).sum((1, 2)) * (seen**2).sum()) + 1e-12
        fit, mirrored = strength.sum(1) / sizes, np.abs(strength).sum(1) / sizes
        best = int(fit.argmax())
        if 1 - mirrored.max() ** 2 < min(1 - _CLEAR_FIT, (1 - fit[best] ** 2) / 2 - 0.02):
            return self._find(self._mirror(products[mirrored.argmax()]))
        # A turn about one axis alone, or one that repeats, fits more than one explanation.
        if fit[best] ** 2 < _CLEAR_FIT or strength[best, 1] < 0.08 * strength[best, 0]:
            return
        gain = float(np.sqrt((felt[best] ** 2).sum() / (seen**2).sum()))
        if not 1 / _WRONG_GAIN < gain < _WRONG_GAIN:
            unit = "deg/s: set input.gyro_unit" if 30 < gain < 100 else "another unit or range"
            return self._find(
                f"The gyro reads {gain:.2g} times what the image turns. It is in {unit}."
            )
        own = (self._R_imu_cam * products).sum((1, 2)) / sizes
        tuning = self._settings.msceqf
        near = np.abs(_SHIFTS) < max(_WRONG_TIME, 3 * tuning.time_offset_sigma)
        if 1 - own[near].max() ** 2 * np.sign(own[near].max()) > 2 * (1 - fit[best] ** 2) + 0.05:
            slack = max(_WRONG_TURN, 3 * np.sqrt(max(1 - fit[best] ** 2, 0.0)))  # the unexplained
            found = self._explained(R[best], slack, offset + _SHIFTS[best], not near[best])
            return self._find(found) if found else None  # else it is not yet clear what is off
        self._find("")

    def _find(self, finding: str) -> None:
        self.done, self.finding = True, finding
        self._imu.clear()

    def _mirror(self, product: Array) -> str:
        signs = (product @ self._R_imu_cam.T).diagonal()
        axes = " and ".join(axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0)
        return (
            "The IMU's axes are left-handed, or the image is mirrored: the gyro turns against the "
            f"image about {axes or 'one axis'}. Turn axes only by a rotation, in camera.T_imu_cam."
        )

    def _explained(self, R_imu_cam: Array, slack: float, offset: float, mistimed: bool) -> str:
        findings = []
        turn, turn_inverse = (
            np.linalg.norm(so3.log(R_imu_cam @ R)) for R in (self._R_imu_cam.T, self._R_imu_cam)
        )
        if turn > max(slack, 3 * self._settings.msceqf.camera_rotation_sigma):
            findings.append(
                "The camera-IMU transform seems to be inverted: the image turns as its inverse "
                "predicts. Swap the names T_cam_imu and T_imu_cam in the calibration."
                if turn_inverse < _WRONG_TURN
                else f"The image turns about axes {np.degrees(turn):.0f} degrees away from those "
                "that camera.T_imu_cam predicts. The rotation that fits has the rows "
                f"{(np.round(R_imu_cam, 2) + 0.0).tolist()}: calibrate again, or give that with "
                "--config rough-calibration."
            )
        if mistimed:
            findings.append(
                "There is a large time offset between the camera and the IMU: the image follows "
                f"the gyro best with camera.time_offset={offset:.2f}. Set that, or mend the stamps."
            )
        return " ".join(findings)


def _quick(rates: Array, width: int) -> Array:
    return rates - uniform_filter1d(rates, width, axis=-2)
