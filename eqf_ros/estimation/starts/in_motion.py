"""Finding the state at the first of a few seconds of frames, taken in motion.

Over so short a time the IMU is nearly exact, so every camera pose follows from the first state.
That state, with the calibration, is fitted to all tracks at once by Gauss-Newton, through the same
multi-state constraint that the filter uses.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from eqf_ros.aids.camera.feed import View
from eqf_ros.aids.feed import Context
from eqf_ros.aids.status import Health, State
from eqf_ros.arrays import Array
from eqf_ros.estimation.starts.at_rest import REST
from eqf_ros.estimation.starts.start import Beginning, Start, free_prior
from eqf_ros.filters.camera import first_guess
from eqf_ros.filters.camera.constraints import Constraints
from eqf_ros.filters.camera.msceqf import SCENERY
from eqf_ros.filters.camera.rig import CameraRig, camera_pose
from eqf_ros.filters.camera.triangulation import Views, triangulate
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import ATTITUDE, GYRO_BIAS, VELOCITY, InertialState, integrate
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.lie import so3
from eqf_ros.samples import Tracks
from eqf_ros.settings.rig import CameraSettings
from eqf_ros.settings.root import Settings
from eqf_ros.vision.camera import Camera

_DISAGREEMENT = (
    "the tracks and the IMU disagree: check camera.T_imu_cam and camera.time_offset, "
    "or hold still for a second"
)
_TOO_FEW = "too few features last for a start: the image is dark, bare or blurred"
_TOO_STEADY = "the motion is too steady to give the scale: speed up, slow down or hold still"
_WINDOW, _FIRST_TRY, _RETRY = 2.7, 1.8, 0.4  # s of frames
_FRAMES = 12
_TRACKS_PER_FRAME = 40
_FEWEST_PER_FRAME = 6
_ITERATIONS = 10
_LARGEST_RESIDUAL = 2.0  # px
_LARGEST_SIGMA = 0.6  # m/s
_HOVER_PARALLAX = 1.3  # px
_HOVER_SPEED = 0.2  # m/s; assumed where nothing shows parallax


class InMotion(Start):
    """Collects frames, and tries a fit now and then."""

    needs = View

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._frames: deque[Tracks] = deque()
        self._next_try = -np.inf

    def begin(self, view: View) -> Beginning | Health | None:
        tracks, frames = view.tracks, self._frames
        if view.still >= REST:
            return None
        frames.append(tracks)
        while tracks.t - frames[0].t > _WINDOW:
            frames.popleft()
        span = tracks.t - frames[0].t
        if span < _FIRST_TRY or tracks.t < self._next_try:
            return None
        self._next_try = tracks.t + _RETRY
        try:
            return self._fit(last_chance=span > _WINDOW - _RETRY)
        except np.linalg.LinAlgError:
            return Health(State.WAITING, "the tracks and the IMU do not give a start")

    def _fit(self, last_chance: bool) -> Beginning | Health:
        """More doubt is accepted at the `last_chance`."""
        window = _Window(list(self._frames), self.context.imu, self.settings)
        if window.seen.sum(0).min() < _FEWEST_PER_FRAME:
            return Health(State.WAITING, _TOO_FEW)
        solution = window.refine(window.moving())
        agrees = solution.residual < _LARGEST_RESIDUAL and solution.behind < 0.15
        allowed = min((0.25 if last_chance else 0.1) * solution.speed, _LARGEST_SIGMA)
        if agrees and solution.velocity_sigma < allowed:
            return self._beginning(solution.state, solution.velocity_sigma, solution.camera)
        hovering, parallax = window.hovering()
        if last_chance and parallax < _HOVER_PARALLAX:
            return self._beginning(hovering, _HOVER_SPEED, self.settings.camera)
        if solution.residual < _LARGEST_RESIDUAL:
            return Health(State.WAITING, _TOO_STEADY)
        return Health(State.WAITING, _DISAGREEMENT, frozenset({"velocity"}))

    def _beginning(self, state: InertialState, sigma: float, camera: CameraSettings) -> Beginning:
        # The filter sees these frames again, so it gets the fit's value but not its confidence.
        covariance = free_prior(self.settings, 0.03, 0.05 + 2 * sigma, 0.01)
        t, views = self._frames[0].t + camera.time_offset, [*map(View, self._frames)]
        return Beginning(t, state, covariance, views, replace(self.settings, camera=camera))


@dataclass(frozen=True)
class _Solution:
    state: InertialState
    camera: CameraSettings
    velocity_sigma: float  # m/s
    speed: float  # m/s, root mean square over the window
    residual: float  # px, of the median track
    behind: float  # share of the points that are clearly behind the camera


class _Window:
    """The longest tracks in a few evenly spaced frames."""

    def __init__(self, frames: list[Tracks], imu: ImuBuffer, settings: Settings) -> None:
        picks = np.unique(np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int))
        frames = [frames[i] for i in picks]
        ids = np.unique(np.concatenate([frame.ids for frame in frames]))
        uv, seen = np.zeros((len(ids), len(frames), 2)), np.zeros((len(ids), len(frames)), bool)
        for j, frame in enumerate(frames):
            rows = ids.searchsorted(frame.ids)
            uv[rows, j], seen[rows, j] = frame.uv, True
        views = seen.sum(1)
        order = np.argsort(-views, kind="stable")
        wanted = (seen[order] & (seen[order].cumsum(0) <= _TRACKS_PER_FRAME)).any(1)
        rows = order[wanted & (views[order] >= 3)]
        self.uv, self.seen = uv[rows], seen[rows]
        self._t = np.array([frame.t for frame in frames])
        self._imu, self._settings = imu, settings
        self._camera = Camera.from_settings(settings.camera)

    def moving(self) -> InertialState:
        """Return a guess that follows the path which the tracks show."""
        bias = np.zeros(6)
        for _ in range(4):
            rays, by_bias, _ = self._by_imu(bias)
            bias[:3] += first_guess.gyro_bias_step(rays, self.seen, by_bias)
        rays, _, felt = self._by_imu(bias)
        return self._following(first_guess.path_shape(rays, self.seen), felt, bias)

    def hovering(self) -> tuple[InertialState, float]:
        """Return the state if the camera only turns, and the motion that this leaves, in px."""
        bias = np.zeros(6)
        for _ in range(4):
            rays, by_bias, felt = self._by_imu(bias)
            step, left = first_guess.pure_rotation_step(rays, self.seen, by_bias)
            bias[:3] += step
        return self._following(np.zeros_like(felt), felt, bias), left * self._camera.focal

    def _by_imu(self, bias: Array) -> tuple[Array, Array, Array]:
        """Return the rays, the attitudes' derivatives by the bias, and the path without gravity."""
        states = [InertialState(np.eye(3), np.zeros(3), np.zeros(3), bias)]
        by_bias = [np.zeros((3, 3))]
        for start, end in pairwise(self._t + self._settings.camera.time_offset):
            motion = integrate(states[-1], self._imu.between(start, end), 0.0)
            states.append(motion.state)
            by_bias.append(by_bias[-1] + motion.transition[ATTITUDE, GYRO_BIAS])
        poses = np.array([state.T_world_imu for state in states]) @ camera_pose(self._settings)
        rays = np.einsum("kij,nkj->nki", poses[:, :3, :3], self._camera.bearings(self.uv))
        return rays, np.array(by_bias), poses[:, :3, 3]

    def _following(self, shape: Array, felt: Array, bias: Array) -> InertialState:
        t, gravity = self._t - self._t[0], self._settings.imu.gravity
        v, up = first_guess.velocity_and_up(t, felt, shape, gravity)
        R = so3.between(up, so3.E3)
        return InertialState(R, R @ v, np.zeros(3), bias)

    def refine(self, state: InertialState) -> _Solution:
        """Fit the state and the calibration to the tracks."""
        settings = self._settings
        sigmas = np.repeat([1.0, 5.0, 1e-3, 0.1, settings.start.accel_bias_sigma], 3)
        sigmas[2] = 1e-3  # yaw and position are free to choose
        navigation = SemiDirectBias(state, np.zeros(12), settings.imu.gravity)
        eqf = EqF(navigation, np.diag(sigmas**2))
        rig = CameraRig(eqf, settings)
        prior = eqf.physical_covariance()
        moved = np.zeros(eqf.core)  # physically, from the prior's mean
        noise = 1.0
        for _ in range(_ITERATIONS):
            constraints, J, speed = self._linearise(eqf, rig, noise)
            squares = (constraints.rows[:, :, -1] ** 2).sum(1) / constraints.freedom
            typical = float(np.median(squares)) + 1e-12
            residual = noise * typical**0.5
            scale = noise / max(residual, settings.msceqf.pixel_noise)
            weight = scale / np.sqrt(1 + (squares * scale**2 / 4) ** 2)
            rows = (constraints.rows * weight[:, None, None]).reshape(-1, J.shape[0] + 1)
            noise = max(residual, settings.msceqf.pixel_noise)

            M = eqf.chart()
            C = rows[:, :-1] @ (J @ M)
            # In this form the prior may be singular, as it is for whatever is held fixed.
            covariance = np.linalg.solve(np.eye(eqf.core) + prior @ C.T @ C, prior)
            step = covariance @ (C.T @ (rows[:, -1] + C @ moved)) - moved
            moved += step
            eqf.correct(M @ step)
            if not np.abs(step).max() > 2e-3:
                break

        camera = replace(
            settings.camera,
            T_imu_cam=tuple(rig.pose.T_imu_cam.ravel().tolist()),
            time_offset=rig.offset.seconds,
            intrinsics=tuple(rig.camera.intrinsics.tolist()),
        )
        return _Solution(
            replace(navigation.state, p=np.zeros(3)),
            camera,
            float(np.sqrt(np.abs(np.linalg.eigvalsh(covariance[VELOCITY, VELOCITY])[-1]))),
            speed,
            residual,
            float(np.mean(constraints.parallax < -4)),
        )

    def _linearise(
        self, eqf: EqF, rig: CameraRig, noise: float
    ) -> tuple[Constraints, Array, float]:
        """Return the constraints, the derivative of their ε by the first ε, and the speed."""
        first, t = eqf.navigation.state, self._t + rig.offset.seconds
        Phi, poses, J, speeds = np.eye(eqf.core), [], [], []
        for start, end in pairwise([t[0], *t]):
            block = self._imu.between(start, end)
            Phi = eqf.advance(block)[0] @ Phi
            poses.append(rig.pose.in_world(eqf.navigation.state))
            J.append(Phi[rig.pose.at] + rig.twist(block.gyro[-1])[:, None] * Phi[rig.offset.at])
            speeds.append(eqf.navigation.state.v @ eqf.navigation.state.v)
        eqf.navigation.state = first
        views = Views(np.array(poses), rig.rays(self.uv, noise), self.seen, "sphere")
        constraints = Constraints(views, triangulate(views, "refined", "inverse-depth"), SCENERY)
        return constraints, np.vstack([*J, Phi[rig.lens_columns]]), float(np.mean(speeds) ** 0.5)
