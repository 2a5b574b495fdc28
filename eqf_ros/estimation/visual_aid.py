"""The camera as an aid to any filter: which frames to fuse, rest, and how well it is going."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Calibrated, Estimate, Health, State
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import VELOCITY
from eqf_ros.filters.msceqf import Msceqf
from eqf_ros.filters.zero_velocity import zero_velocity
from eqf_ros.lie import so3
from eqf_ros.samples import Tracks
from eqf_ros.settings.root import Settings

# Motion of a pixel or so passes for rest. Every update of a spell shares that one error, so each
# allows for a few times as much.
_UNSEEN_SHIFT = 4.0  # px
_PAUSE = 1.5  # s without zero-velocity updates after one was refused
_REST_SPEED = 0.004  # m/s that vibration alone may give
_REST_GATE = 11.3  # 99% for three degrees of freedom
_MEMORY = 1.0  # s over which the agreement of the tracks is averaged
_UNAIDED, _BLIND = 1.5, 15.0  # s without aid: degraded, and lost if the velocity is doubtful too
_DOUBTFUL_SPEED = 0.3  # m/s, one standard deviation
_LOST_SPEED = 2.0  # m/s, one standard deviation
_LARGEST_BIAS = (0.5, 3.0)  # rad/s and m/s²


class VisualAid:
    """Attaches the MSCEqF's blocks to `eqf`, and feeds it frames."""

    def __init__(self, eqf: EqF, settings: Settings) -> None:
        self._eqf, self._tuning = eqf, settings.msceqf
        self.msceqf = Msceqf(eqf, settings)
        self._keyframe_t = self._moved_t = -np.inf
        self._aided_t = np.nan  # when the camera last told of the translation, on the IMU's clock
        self._tried = self._accepted = 0.0  # fading counts
        self._features, self._at_rest, self._nis = 0, False, 1.0

    def time_of(self, tracks: Tracks) -> float:
        """Return a frame's time on the IMU's clock, by the offset as now estimated."""
        return tracks.t + self.msceqf.rig.offset.seconds

    def wants(self, tracks: Tracks) -> bool:
        """Return whether `fuse` would use this frame."""
        return tracks.t - self._keyframe_t >= 0.75 / self._tuning.keyframe_rate

    def fuse(self, tracks: Tracks, gyro: Array, still: float) -> None:
        """Take a frame. The filter stands at `time_of` it, when the gyro read `gyro` (3,).

        `still` is for how many seconds the image has been still.
        """
        self._features = len(tracks.ids)
        if not self.wants(tracks):
            return
        fade = np.exp((self._keyframe_t - tracks.t) / _MEMORY)
        self._keyframe_t = tracks.t
        self._at_rest = bool(still) and self._tuning.zero_velocity and self._rest(tracks.t, still)
        verdict = self.msceqf.update(tracks, gyro, self._at_rest)
        self._tried = fade * self._tried + verdict.tried
        self._accepted = fade * self._accepted + verdict.accepted
        if verdict.nis is not None:
            self._nis = verdict.nis
        if self._at_rest or verdict.ranged >= 2 or np.isnan(self._aided_t):
            self._aided_t = self.time_of(tracks)

    def health(self, estimate: Estimate) -> Health:
        """Judge an estimate that has no other aid than this camera."""
        if not np.isfinite(estimate.covariance.sum() + estimate.position.sum()):
            return Health(State.LOST, "the estimate was no longer finite")
        doubt = np.sqrt(abs(estimate.covariance[VELOCITY, VELOCITY].diagonal().max()))
        biases = np.abs([estimate.gyro_bias, estimate.accel_bias]).max(1)
        agreement = (self._accepted + 10) / (self._tried + 10)
        blind = estimate.t - self._aided_t > _BLIND and doubt > _DOUBTFUL_SPEED
        if blind or doubt > _LOST_SPEED:
            return Health(State.LOST, "the velocity was unknown after too long without features")
        if (biases > _LARGEST_BIAS).any():
            return Health(State.LOST, "the IMU's bias grew beyond belief", True)
        if agreement < 0.25:
            return Health(State.LOST, "most tracks contradicted the estimate", True)
        if agreement < 0.55:
            return Health(State.DEGRADED, "many tracks contradict the estimate", True)
        if estimate.t - self._aided_t > _UNAIDED:
            return Health(State.DEGRADED, "no feature tells of the translation")
        if doubt > _DOUBTFUL_SPEED:
            return Health(State.DEGRADED, "the velocity is uncertain")
        return Health(State.TRACKING)

    def calibration(self, covariance: Array) -> dict[str, Calibrated]:
        """Return the camera's calibration, given the core's physical covariance."""
        rig, sigma = self.msceqf.rig, np.sqrt(np.abs(covariance.diagonal()))
        T_imu_cam, pose_sigma = rig.pose.T_imu_cam, sigma[rig.pose.at]
        values = {
            "camera_rotation": Calibrated(so3.log(T_imu_cam[:3, :3]), pose_sigma[:3], "rad"),
            "camera_position": Calibrated(T_imu_cam[:3, 3], pose_sigma[3:], "m"),
            "time_offset": Calibrated(np.array([rig.offset.seconds]), sigma[rig.offset.at], "s"),
        }
        if rig.learns_intrinsics:
            values["intrinsics"] = Calibrated(rig.camera.intrinsics, sigma[rig.intrinsics.at], "px")
        return values

    def figures(self) -> dict[str, float]:
        """Return the figures for plots and diagnostics."""
        return {
            "features": self._features,
            "landmarks": len(self.msceqf.landmarks.held),
            "camera_nis": self._nis,
            "pixel_noise": self.msceqf.noise.pixel,
            "at_rest": float(self._at_rest),
        }

    def _rest(self, t: float, still: float) -> bool:
        """Make a zero-velocity update, unless the IMU has lately felt the vehicle move."""
        if t - self._moved_t < _PAUSE:
            return False
        unseen = _UNSEEN_SHIFT * self.msceqf.distance / self.msceqf.rig.camera.focal / still
        output = zero_velocity(self._eqf.navigation, _REST_SPEED + unseen)
        if self._eqf.update([output], _rest_gate) is None:
            self._moved_t = t
        return t > self._moved_t


def _rest_gate(residual: Array, predicted: Array, noise: Array) -> Array | None:
    S = predicted + noise
    return S if residual @ np.linalg.solve(S, residual) < _REST_GATE else None
