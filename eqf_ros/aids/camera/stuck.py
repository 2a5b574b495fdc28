"""Tracks that stay where they are in the image while the gyro feels the camera turn.

They lie on the vehicle itself, on the lens, or on a projector's dots, or the image is frozen. They
agree with each other perfectly on a standstill, so no test among the tracks can refuse them.
"""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array, apart, count, length, median
from eqf_ros.filters.camera.rig import camera_pose
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.lie import so3
from eqf_ros.samples import FEWEST_TRACKS, Tracks
from eqf_ros.settings.root import Settings
from eqf_ros.vision.camera import Camera

_STAYS = 2.0  # px; a frame flexes, and a dot's patch takes in some of the scene
_TURN = 15.0  # px by which it should have moved
_SPAN, _SLACK = 0.8, 0.1  # s over which the turn is taken, and by which the stamps may be off
_JITTER = 0.5  # px from one frame to the next, where a quick turn gives ten times that
_BIAS = 0.15  # rad/s
_MOST, _VOTES = 0.6, 8  # a frame with that share stuck counts 3, and any other -1
_IDENTICAL = 0.004  # px; a live sensor's noise moves a track by more
FROZEN = "The camera is frozen: it sends the same image with new stamps while the gyro turns."
FIXED_PATTERN = (
    "Most features stay fixed in the image while the gyro turns. Switch off a depth camera's "
    "projector, clean the lens, or hide the vehicle with frontend.mask."
)


class StuckTracks:
    """A track is stuck from when it should have moved until it does.

    A steady rate may be the gyro's bias, so only a quick turn counts, or the bend of a slow one.
    The `finding` stands from a turn that most tracks did not follow until one that most did.
    """

    def __init__(self, settings: Settings, imu: ImuBuffer) -> None:
        self._imu, self._camera = imu, Camera.from_settings(settings.camera)
        self._R_imu_cam = camera_pose(settings)[:3, :3]
        self._t, self._ids, self._stuck = -np.inf, np.empty(0, np.int64), np.empty(0, bool)
        # Of each track: its last pixel, the one at which it came to rest, and when that was.
        self._uv, self._rests, self._since = np.empty((0, 2)), np.empty((0, 2)), np.empty(0)
        self.finding, self._votes = "", 0

    def split(self, tracks: Tracks, t: float) -> tuple[Tracks, Array | None]:
        """Return the tracks that are not stuck, and any others' ids. `t` is on the IMU's clock."""
        order = tracks.ids.argsort()
        ids, uv = tracks.ids[order], tracks.uv.take(order, 0)
        since, stuck, rests = np.full(len(ids), t), np.zeros(len(ids), bool), uv
        if len(self._ids) and len(ids) and t > self._t:
            old = np.minimum(self._ids.searchsorted(ids), len(self._ids) - 1)
            before, known = self._rests.take(old, 0), self._ids[old] == ids
            stays, step = known & (apart(uv, before) < _STAYS), apart(uv, self._uv.take(old, 0))
            rests, stuck = np.where(stays[:, None], before, uv), stays & self._stuck[old]
            since = np.where(stays, self._since[old], t)
            resting = since < t - _SPAN - 2 * _SLACK
            tested = False
            for suspects, find in ((resting, self._bend), (stays & (step < _JITTER), self._swing)):
                wanted = self._votes or count(stuck) > _MOST * len(ids) or count(suspects & ~stuck)
                if wanted and (turn := find(t)) is not None:
                    moved = so3.hat(self._camera.bearings(uv[suspects])) @ turn
                    stuck[suspects] |= (moved * moved).sum(1) > 1
                    tested = True
            if tested and count(known) >= FEWEST_TRACKS:
                self._judge(count(stuck) / count(known), median(step[known]))
        self._t, self._ids, self._stuck = t, ids, stuck
        self._uv, self._rests, self._since = uv, rests, since
        kept = ~stuck & (not self.finding)
        return (tracks, None) if kept.all() else (tracks.only(order[kept]), ids[~kept])

    def _judge(self, share: float, step: float) -> None:
        self._votes = min(max(self._votes + (3 if share > _MOST else -1), 0), 4 * _VOTES)
        if self._votes >= _VOTES and share > _MOST:
            self.finding = FROZEN if step < _IDENTICAL else FIXED_PATTERN
        elif not self._votes:
            self.finding = ""

    def _bend(self, t: float) -> Array | None:
        """Return how much more the camera turned in one half of the span, in units of the least."""
        times = t - _SLACK - _SPAN * np.array([1.0, 0.5, 0.0])
        if times[0] < self._imu.start:
            return None
        early, late = (self._imu.between(*pair).gyro.mean(0) for pair in (times[:2], times[1:]))
        return self._telling((late - early) * _SPAN / 2 / _TURN)

    def _swing(self, t: float) -> Array | None:
        """Return the same of the turn since the last frame that no bias accounts for."""
        rates = self._imu.between(self._t - _SLACK, t).gyro
        rate = rates.sum(0) / len(rates)
        doubt = _BIAS + length((rates - rate).ravel()) / len(rates) ** 0.5
        share = 1 - doubt / (length(rate) + 1e-9)
        return self._telling(max(share, 0.0) * rate * (t - self._t) / (10 * _JITTER))

    def _telling(self, turn: Array) -> Array | None:
        turn = turn @ self._R_imu_cam * self._camera.focal
        return turn if turn @ turn > 1 else None
