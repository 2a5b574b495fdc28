"""The camera as an aid to any filter: which frames are fused, and how well they agree."""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.aids.aid import Aid, FallbackOdometry
from eqf_ros.aids.camera import findings
from eqf_ros.aids.camera.calibration import calibration_of
from eqf_ros.aids.camera.fallback import CameraFallback
from eqf_ros.aids.camera.feed import Frames, View
from eqf_ros.aids.camera.rest import RestUpdates
from eqf_ros.aids.status import Calibrated, Health, Innovation, State
from eqf_ros.arrays import Array, length
from eqf_ros.filters import gauge
from eqf_ros.filters.camera.extensions import keyframes
from eqf_ros.filters.camera.extensions.choice import chosen_extensions
from eqf_ros.filters.camera.extensions.recovery import Recovery
from eqf_ros.filters.camera.extensions.unknown_scale import UnknownScale
from eqf_ros.filters.camera.frame import Frame, FrameResult
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.imu_scale import ImuScale
from eqf_ros.filters.inertial import InertialState
from eqf_ros.lie import so3
from eqf_ros.samples import FEWEST_TRACKS, ImuBlock

_MEMORY = 0.5  # s over which the agreement of the tracks is averaged
_NO_WAIT = 0.006  # s after a frame; for so little of the IMU, no frame waits
_PROVEN_SCALE = 0.2  # sigma of a scale that only a real motion can have given
_BLOW = 1.0  # m/s²/√Hz of the accelerometer's noise, which only clipping gives
_AFTER_FAULT = 0.5  # s
_SLOW = 0.5  # m/s
# A gyro's errors of scale and alignment act like a bias that changes with each turn. Features keep
# correcting that, and in darkness it is a walk of so much for each rad/s.
_WALK_PER_RATE = 0.0015  # 1/√s


class CameraAid(Aid):
    """Adds the MSCEqF's states to the filter, and feeds it frames."""

    name = "camera"
    offers = frozenset({"tilt", "velocity"})
    feed_type = Frames
    silence = "no feature tells of the translation"
    works_without_heading = False

    def admits(self, view: View) -> bool:
        """Join a running filter as soon as a linearisation allows it."""
        host = self.host
        if self.started and not host.searching:
            return True
        if len(view.tracks.ids) < FEWEST_TRACKS:
            return False
        # With a poor heading, attitude and velocity are in different frames. Only rest hides that.
        calm = host.t - host.manoeuvre_t >= gauge.MANOEUVRE_MEMORY
        calm = calm and np.abs(self.eqf.navigation.state.v).max() <= _SLOW
        return calm or not (host.searching or host.yaw_sigma > gauge.KNOWN_YAW)

    def start(self, view: View) -> None:
        settings, eqf = self.host.settings, self.eqf
        self._tuning = tuning = settings.msceqf
        eqf.use_curvature = tuning.curvature_correction
        if tuning.imu_matrix_sigma:
            force_at_rest = eqf.navigation.gravity * eqf.navigation.state.R[2]
            sigma = np.full(ImuScale.dim, tuning.imu_matrix_sigma)
            eqf.imu_scale = eqf.add(ImuScale(force_at_rest), sigma)
        self.msceqf = msceqf = Msceqf(eqf, settings, view.distance)
        if msceqf.rig.stereo and not view.distance:
            msceqf.scene.begin(msceqf.rig.stereo.distance(view.tracks.uv, view.tracks.uv2))
        self._unknown_scale = UnknownScale(msceqf)
        msceqf.extensions = chosen_extensions(msceqf, tuning)
        if tuning.unknown_scale:
            msceqf.extensions.append(self._unknown_scale)
        self._recovery = next((e for e in msceqf.extensions if isinstance(e, Recovery)), None)
        self._rest = RestUpdates(msceqf, self._recovery)
        self.feed.offset = settings.camera.time_offset

        self._velocity_change, self._position_change = np.zeros((2, 3))  # as in a `Frame`
        self._findings = findings.Findings(self.host.context.settings)
        self._findings_t = self._fault_t = -np.inf
        self._features = self._stereo_features = 0
        self._at_rest = False
        self._reversed = False
        self._nis = 1.0
        self._tried = self._accepted = 0.0  # fading counts of tracks and landmarks
        self._bad_frames = 0  # in a row, in which nearly all were rejected

    def follow(self, imu: ImuBlock, before: InertialState) -> None:
        if self.started:
            after = self.eqf.navigation.state
            dt = imu.t[-1] - imu.t[0]
            beyond_steady = after.p - before.p - before.v * dt
            self._position_change += self._velocity_change * dt + beyond_steady
            self._velocity_change += after.v - before.v

    def fuse(self, view: View) -> bool:
        tracks, table = view.tracks, self.msceqf.table
        self._features = len(tracks.ids)
        if tracks.uv2 is not None:
            self._stereo_features = int(np.isfinite(tracks.uv2[:, 0]).sum())
        else:
            self._stereo_features = 0
        if view.stuck is not None:
            table.mark_used(table.find(view.stuck)[1])
        interval = tracks.t - self.msceqf.t
        is_keyframe = keyframes.is_keyframe(self.msceqf, interval, self._tuning)
        if self.eqf.navigation.densities[3:6].max() > _BLOW:
            self.msceqf.forget_window()  # A report of clipping comes after the clones it spoils.
            self._fault_t = tracks.t
        # After a fault every frame is needed, for the autopilot is flying on a wrong velocity.
        is_keyframe = is_keyframe or tracks.t - self._fault_t < _AFTER_FAULT
        if is_keyframe:
            self._at_rest = self._tuning.zero_velocity and self._rest.update(view)
            frame = self._frame(view)
            self._take_result(self.msceqf.update(frame), interval)
            if frame.imu_is_suspect:
                self._fault_t = tracks.t
            self.feed.offset = self.msceqf.rig.offset.seconds
            scene = self.msceqf.scene
            self.host.scale_is_unknown = self.host.datum is None and not scene.scale_is_known
        self.innovations["camera"] = Innovation(self._nis)
        return is_keyframe

    def imu_noise(self) -> Array | None:
        if not self.started:
            return None
        gyro_walk = 0.0
        if self._features < FEWEST_TRACKS:
            imu = self.host.imu.between(self.host.t - _MEMORY, self.host.t)
            rate = imu.gyro.mean(0) - self.eqf.navigation.state.bias[:3]
            gyro_walk = _WALK_PER_RATE * length(rate)
        return np.repeat([self.msceqf.extra_gyro_noise, 0.0, gyro_walk, 0.0], 3)

    def points(self) -> Array:
        return self.msceqf.points()

    def end(self) -> FallbackOdometry | None:
        self.feed.warm_start = None
        if not self.started:
            return None
        scene = self.msceqf.scene
        if scene.scale_is_known:
            camera = self.msceqf.rig.calibrated(self.host.settings.camera)
            self.feed.warm_start = camera, scene.distance
        return CameraFallback(self.msceqf, self.feed, self.host.T_world_filter)

    def trouble(self) -> Health | None:
        if self.feed.stuck:
            return Health(State.LOST, "the image does not follow the gyro", self.offers)
        if not self.started:
            return None
        if self._reversed:
            return Health(State.LOST, "the image moved against the IMU", self.offers)
        if self._recovery and self._recovery.is_overtaxed(self.msceqf.t):
            return Health(State.LOST, "the image kept disagreeing with the IMU", self.offers)
        agreement = (self._accepted + 10) / (self._tried + 10)
        # One bad frame is forgiven, unless no motion has yet shown that the sensors agree.
        forgiven = 1 if self.msceqf.scene.scale_variance < _PROVEN_SCALE**2 else 0
        if agreement < 0.25 or (agreement < 0.55 and self._bad_frames > forgiven):
            return Health(State.LOST, "most tracks contradicted the estimate", self.offers)
        if agreement < 0.55:
            return Health(State.DEGRADED, "many tracks contradict the estimate", self.offers)
        return None

    def add_unknown_scale(self, covariance: Array) -> None:
        if self._tuning.unknown_scale:
            self._unknown_scale.widen(covariance)

    def calibration(self, sigma: Array) -> dict[str, Calibrated]:
        values = calibration_of(self.msceqf, sigma)
        if self.feed.leader:  # the second camera has taken over
            return {f"second_{name}": value for name, value in values.items()}
        if self.host.t > self._findings_t + findings.INTERVAL:
            self._findings_t = self.host.t
            is_healthy = not (self.feed.was_contradicted or self.feed.diagnosis or self.trouble())
            self.feed.findings = self._findings.update(values, is_healthy)
        return values

    def figures(self) -> dict[str, tuple[float, str]]:
        msceqf = self.msceqf
        gyro_noise, accel_noise = self.eqf.navigation.white_noise()
        return {
            "features": (self._features, "1"),
            **({"stereo_features": (self._stereo_features, "1")} if msceqf.rig.stereo else {}),
            "landmarks": (len(msceqf.landmarks.held), "1"),
            "pixel_noise": (msceqf.track_updates.noise.total, "px"),
            "gyro_noise": (gyro_noise, "rad/s/sqrt(Hz)"),
            "accel_noise": (accel_noise, "m/s^2/sqrt(Hz)"),
            "recoveries": (self._recovery.count if self._recovery else 0, "1"),
            "at_rest": (float(self._at_rest), "1"),
            "scale_sigma": (abs(msceqf.scene.scale_variance) ** 0.5, "1"),
        }

    def _frame(self, view: View) -> Frame:
        rig = self.msceqf.rig
        imu = self.host.imu
        t = self.host.t
        span = rig.exposure_span()
        self.feed.reach = span if span > _NO_WAIT else 0.0
        frame = Frame(
            view.tracks,
            rig.motion(imu.between(t, t - span), imu.between(t, min(t + span, imu.end))),
            self._at_rest,
            self._ground_point(),
            self._velocity_change,
            self._position_change,
            view.is_repeat,
        )
        self._velocity_change, self._position_change = np.zeros((2, 3))
        return frame

    def _take_result(self, result: FrameResult, interval: float) -> None:
        fade = math.exp(-interval / _MEMORY)
        self._tried = fade * self._tried + result.tried
        self._accepted = fade * self._accepted + result.accepted
        self._reversed = result.reversed
        is_bad = result.tried >= FEWEST_TRACKS + 6 * result.accepted
        self._bad_frames = self._bad_frames + 1 if is_bad else 0
        if result.nis is not None:
            self._nis = result.nis
        if self._at_rest or result.with_parallax >= 2 or self.used_t == -np.inf:
            self.used_t = self.host.t

    def _ground_point(self) -> Array | None:
        """Return where a rangefinder's beam last met the ground, in the present IMU frame."""
        if (reading := self.host.context.ground(self.host.t)) is None:
            return None
        then, point = reading
        state = self.eqf.navigation.state
        age = self.host.t - then
        return so3.exp(-age * (self.host.gyro - state.bias[:3])) @ point - age * state.v @ state.R
