"""The estimator that programs and nodes use: the chosen filter, and what guards every one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.errors import EqfError
from eqf_ros.estimation import geodesy
from eqf_ros.estimation.attitude import AttitudeEstimator
from eqf_ros.estimation.camera_check import CameraCheck
from eqf_ros.estimation.estimate import Estimate, Filter, Health, State
from eqf_ros.estimation.fused import FusedEstimator
from eqf_ros.estimation.ins import InsEstimator
from eqf_ros.estimation.vio import VioEstimator
from eqf_ros.samples import ImuBlock, LocalFix, Sample, Tracks
from eqf_ros.settings.root import Settings

_FILTERS: dict[str, Callable[[Settings], Filter]] = {
    "vio": VioEstimator,
    "ins": InsEstimator,
    "attitude": AttitudeEstimator,
    "fused": FusedEstimator,
}
_LEAP = 30.0  # s of silence after which nothing of the old state is worth keeping
_LONGEST_LEAD = 1.0  # s of a frame over the IMU


class Estimator:
    """Takes checked samples in the order of their arrival, and returns corrected estimates.

    `settings.filter` must name a filter. An estimate is never given with a value that is not
    finite, nor while `health` is waiting or lost.
    """

    def __init__(self, settings: Settings, last: Estimate | None = None) -> None:
        """`last` is an earlier estimator's final estimate, from which this one is to continue."""
        if settings.filter not in _FILTERS:
            raise EqfError(f"filter must be one of {', '.join(_FILTERS)}, not '{settings.filter}'")
        self._settings, self._filter = settings, _FILTERS[settings.filter](settings)
        self._check = self._new_check()
        self._imu_t = np.nan
        self._datum: Array | None = None
        self._contradicted = False
        self.fault = ""  # a fault of the calibration, which no restart can cure
        if last is not None:
            self._resume(last)

    @property
    def health(self) -> Health:
        """How far the estimate can be trusted, and why."""
        return Health(State.LOST, self.fault) if self.fault else self._filter.health

    @property
    def resets(self) -> int:
        """How often the filter has started afresh."""
        return self._filter.resets

    @property
    def warnings(self) -> list[str]:
        """One sentence for each kind of trouble so far."""
        finding = [self._check.finding] if self._check and self._check.finding else []
        return [*finding, *self._filter.warnings]

    def push(self, sample: Sample) -> list[Estimate]:
        """Take one sample, and return the estimates that it completes, oldest first."""
        if isinstance(sample, ImuBlock):
            if not len(sample.t):
                return []
            step, self._imu_t = sample.t[0] - self._imu_t, sample.t[-1]
            if step < -0.5 or step > _LEAP:
                self.reset(f"the IMU's clock jumped {'back' if step < 0 else 'ahead'}")
        elif isinstance(sample, LocalFix):
            sample = self._in_first_datum(sample)
        elif isinstance(sample, Tracks):
            lead = sample.t + self._settings.camera.time_offset - self._imu_t
            if lead > _LONGEST_LEAD or lead < -_LEAP:
                return self._on_another_clock(sample)
            sample = _finite(sample)
        if self.fault:
            return []
        try:
            estimates = self._filter.push(sample)
        except np.linalg.LinAlgError:
            self._filter.reset("its covariance broke down")
            return []
        self._watch_camera(sample)
        return [] if self.fault else estimates

    def reset(self, reason: str = "it was asked to") -> None:
        """Start afresh, continuing from the last pose. Time may then begin anywhere."""
        self._filter.reset(reason)
        self.fault, self._contradicted = "", False
        if self._check and (self._check.finding or not self._check.done):
            self._check = self._new_check()

    def _resume(self, last: Estimate) -> None:
        self._filter.last, self._datum = last, last.datum
        self._filter.reset("it continues from an earlier process's last pose")

    def landmarks(self) -> Array:
        """Return the points (n, 3) in the world, in m, that the filter now holds or just used."""
        return self._filter.landmarks()

    def _new_check(self) -> CameraCheck | None:
        camera = self._settings.camera
        used = self._settings.filter in ("vio", "fused") and camera.intrinsics and camera.T_imu_cam
        return CameraCheck(self._settings) if used else None

    def _watch_camera(self, sample: Sample) -> None:
        """A finding alone is a warning. With a contradiction in the filter too, it is a fault."""
        self._contradicted |= self._filter.health.contradicted
        if self._check is not None:
            self._check.push(sample)
            if self._check.finding and self._contradicted:
                self.fault = self._check.finding

    def _on_another_clock(self, tracks: Tracks) -> list[Estimate]:
        """Keep the frame from the filter, whose queue it would block."""
        if self._filter.health.state is State.WAITING:
            gap = self._imu_t - tracks.t
            reason = f"the camera and the IMU are on different clocks, {gap:+.1f} s apart"
            self._filter.health = Health(State.WAITING, reason)
        return []

    def _in_first_datum(self, fix: LocalFix) -> LocalFix:
        """A source that was restarted has a new datum, and the world must not move with it."""
        if self._datum is None:
            self._datum = fix.datum
        if fix.datum is self._datum or np.array_equal(fix.datum, self._datum):
            return fix
        place = geodesy.to_geodetic(np.nan_to_num(fix.position), fix.datum)
        R = geodesy.R_datum_local(fix.datum, self._datum)
        return dataclasses.replace(
            fix,
            position=geodesy.to_local(place, self._datum) + 0 * fix.position,
            covariance=R @ fix.covariance @ R.T,
            velocity=R @ np.nan_to_num(fix.velocity) + 0 * fix.velocity,
            datum=self._datum,
        )


def _finite(tracks: Tracks) -> Tracks:
    finite = (np.abs(tracks.uv) < 1e5).all(1)
    return tracks if finite.all() else Tracks(tracks.t, tracks.ids[finite], tracks.uv[finite])
