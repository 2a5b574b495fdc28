"""Fits the state at the first frame to all tracks of a few seconds at once.

Every camera pose follows from that state and the IMU's samples, but for the IMU's noise. So the
unknowns x are the first state with the calibration, and what that noise has done to each pose. They
have the prior N(0, Σ). The multi-state constraint eliminates the points, and gives the information
Λ and the gradient g of the tracks. A Gauss-Newton step is then

    x <- (I + Σ Λ)⁻¹ Σ (g + Λ x),

in a form that allows Σ to be singular, as it is for whatever is held fixed.

The filter starts at the *handover frame*, shortly before the last one. So x also holds what the
noise has done to the whole state there. A name such as `by_x` is a Jacobian with respect to x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.constraints import Constraints, Linearised
from eqf_ros.filters.camera.extensions.ground import ranges_on_ground
from eqf_ros.filters.camera.extensions.ranges import Ranges, mismatched
from eqf_ros.filters.camera.initialisation.first_guess import Guess
from eqf_ros.filters.camera.initialisation.frames import RATE_SPAN, SelectedFrames
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.camera.triangulation import Views, triangulate
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.gauge import TURN, YAW
from eqf_ros.filters.inertial import ATTITUDE, POSITION, VELOCITY, InertialState
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.lie import se3, so3
from eqf_ros.settings.rig import CameraSettings

_ITERATIONS = 12
_ANY_SPEED = 100.0  # m/s; a narrower prior would pass for knowledge of a large scale
_NOISE_FACTOR = 2.0  # from a track's residuals to its noise, because its views share one drift
_OUTLIER = 4.0  # times the median track's residuals, beyond which a track's weight falls fast
_NEAREST = 1.5  # times the median inverse distance, beyond which a track's weight grows no more
_HOPELESS = 0.6  # a fit that stalls with a larger relative sigma of the speed is given up
_REPLAY = 0.9  # s of frames that are left for the filter to fill its window with
_REUSE = 2.0  # factor on the sigmas that the filter gets, because it sees those frames again
_ROUGH_NOISE = 0.5  # px of a track, before anything is known of it
_HELD_SIGMA = 0.3  # relative, of each point's inverse distance where the scale is held


@dataclass(frozen=True)
class Solution:
    """The state from which a filter can start, and how well it fits."""

    first: Guess  # at the first frame
    t: float  # s on the camera's clock, of a frame shortly before the last
    state: InertialState  # at that frame
    covariance: Array  # (15, 15) of its physical error
    camera: CameraSettings
    velocity_sigma: float  # m/s
    speed: float  # m/s, root mean square over the frames
    converged: bool  # and at a time offset that is plausible or certain
    residual: float  # px, of the median track
    parallax: float  # of the median track, in standard deviations
    behind: float  # share of the points that are clearly behind the camera


@dataclass(frozen=True)
class _Poses:
    """The camera's poses at the k frames, as the IMU gives them."""

    T_world_cam: Array  # (k, 4, 4)
    motions: Array  # (k, 3, 3) each one's `Frame.motion`
    by_first: Array  # (6k + lens, core) the Jacobian of their and the lens's errors by the first ε
    noise: Array  # (6k + 15, 6k + 15) the IMU's noise in them, and in the state at handover
    speed: float  # m/s


class BundleAdjustment:
    """One fit. With `hold_scale`, a prior keeps every point at the guessed distance."""

    def __init__(self, frames: SelectedFrames, guess: Guess, hold_scale: bool = False) -> None:
        settings = frames.settings
        self._frames = frames
        self._hold_scale = hold_scale
        self._distance = guess.distance
        first_replayed = int(frames.t.searchsorted(frames.t[-1] - _REPLAY, "right"))
        self._handover = max(first_replayed - 1, 0)

        # A filter serves to hold the first state and the calibration, and to propagate them.
        sigmas = np.repeat([1.0, _ANY_SPEED, 1e-3, 0.1, settings.start.accel_bias_sigma], 3)
        sigmas[YAW] = 1e-3  # the heading and the position are ours to choose
        navigation = SemiDirectBias(guess.state, frames.densities, settings.imu.gravity)
        self._eqf = EqF(navigation, np.diag(sigmas**2))
        self._rig = rig = CameraRig(self._eqf, settings)
        self._first_prior = self._eqf.physical_covariance()

        # x holds the first physical error, and the noise of each pose and of the handover's state.
        self._x = np.zeros(self._eqf.core + 6 * len(frames.t) + 15)
        self._x[rig.offset.at] = guess.offset - rig.offset.seconds
        rig.offset.values[:] = guess.offset

    def solve(self, iterations: int = _ITERATIONS) -> Solution:
        """Iterate until the steps are small."""
        eqf = self._eqf
        x = self._x
        core = self._eqf.core
        residual = np.inf
        for iteration in range(iterations):
            poses = self._poses()
            last_residual = residual
            tracks = self._tracks(poses)
            constraints, residual = self._weighted(tracks)

            M = eqf.chart()
            n = 6 * len(self._frames.t)
            by_x = np.zeros((len(poses.by_first), len(x)))
            by_x[:, :core] = poses.by_first @ M
            by_x[:n, core : core + n] = np.eye(n)
            normal = constraints.normal()  # its last column, that of the residual, gives g
            information = by_x.T @ normal[:-1, :-1] @ by_x
            P = _posterior(block_diag(self._first_prior, poses.noise), information)
            step = P @ (by_x.T @ normal[:-1, -1] + information @ x) - x

            # The scale is far from linear, so a step may change the speed by only a part of it.
            size = max(np.abs(step[VELOCITY]).max(), 10 * np.abs(step[ATTITUDE]).max())
            step *= min(1.0, (0.7 * poses.speed + 0.03) / (size + 1e-12))
            x += step
            eqf.correct(M @ step[:core])

            stalled = iteration >= 3 and abs(residual / last_residual - 1) < 0.03
            hopeless = stalled and P[VELOCITY, VELOCITY].trace() > (_HOPELESS * poses.speed) ** 2
            if hopeless or not size > 0.01 * poses.speed + 0.001:
                break

        first = Guess(eqf.navigation.state, self._rig.offset.seconds, self._distance)
        loose_prior = block_diag(self._first_prior, _REUSE**2 * poses.noise)
        loose_posterior = _posterior(loose_prior, information / _REUSE**2)
        state_by_x = self._move_to_handover()
        return Solution(
            first=first,
            t=float(self._frames.t[self._handover]),
            state=replace(eqf.navigation.state, p=np.zeros(3)),
            covariance=state_by_x @ loose_posterior @ state_by_x.T,
            camera=self._rig.calibrated(self._frames.settings.camera),
            velocity_sigma=float(np.abs(np.linalg.eigvalsh(P[VELOCITY, VELOCITY])[-1]) ** 0.5),
            speed=poses.speed,
            converged=bool(size < 0.03 * poses.speed + 0.003) and self._is_offset_plausible(P),
            residual=residual,
            parallax=float(np.median(constraints.parallax)),
            behind=float(np.mean(constraints.parallax < -4)),
        )

    def _is_offset_plausible(self, P: Array) -> bool:
        """A time offset far outside its prior is believed only if the tracks have measured it."""
        prior = self._first_prior.diagonal()
        return all(
            self._x[i] ** 2 < 4**2 * prior[i] or P[i, i] < prior[i] / 10**2
            for i in self._rig.offset.columns
        )

    def _poses(self) -> _Poses:
        """Propagate the first state through all frames."""
        eqf = self._eqf
        rig = self._rig
        imu_between = self._frames.imu_between
        first = eqf.navigation.state
        times = self._frames.t + rig.offset.seconds
        Phi = np.eye(eqf.core)
        noise = np.zeros((eqf.core, eqf.core))
        poses = []
        motions = []
        by_first = []
        noises = []
        squared_speeds = []
        for frame, (start, end) in enumerate(pairwise([times[0], *times])):
            transition, Q = eqf.advance(imu_between(start, end))
            Phi = transition @ Phi
            # The noise so far, as the error of the first state that would have the same effect.
            back = np.linalg.inv(Phi)
            noise = noise + back @ Q @ back.T
            noises.append(noise)

            motion = rig.motion(
                imu_between(end, end - RATE_SPAN), imu_between(end, end + RATE_SPAN)
            )
            motions.append(motion)
            poses.append(rig.pose.in_world(eqf.navigation.state))
            by_first.append(Phi[rig.pose.at] + rig.pose_by_offset(motion) @ Phi[rig.offset.at])
            squared_speeds.append(eqf.navigation.state.v @ eqf.navigation.state.v)
            if frame == self._handover:
                handover_by_first = Phi[:15]
        eqf.navigation.state = first

        # Two rows share the noise up to the earlier of their frames.
        rows = np.vstack([*by_first, handover_by_first])
        frame_of = np.append(np.arange(len(times)).repeat(6), [self._handover] * 15)
        shared = np.einsum("ia,iab->ib", rows, np.array(noises)[frame_of]) @ rows.T
        return _Poses(
            T_world_cam=se3.exp(self._x[eqf.core : -15].reshape(-1, 6)) @ np.array(poses),
            motions=np.array(motions),
            by_first=np.vstack([*by_first, Phi[rig.lens_columns]]),
            noise=np.where(frame_of[:, None] <= frame_of, shared, shared.T),
            speed=float(np.mean(squared_speeds) ** 0.5),
        )

    def _tracks(self, poses: _Poses) -> Linearised:
        """Triangulate and linearise the tracks."""
        frames, rig = self._frames, self._rig
        rays = rig.rays(frames.uv[:, :, :2], poses.motions)
        views = Views(poses.T_world_cam, rays, frames.seen, "sphere")
        if self._hold_scale:
            prior = Ranges.alike(len(frames.seen), 1 / self._distance, _HELD_SIGMA)
            views.add_ranges(prior, _ROUGH_NOISE)
        elif (ranges := self._ranges(poses, views.first)) is not None:
            wrong = mismatched(*views.inverse_distances(), ranges, _ROUGH_NOISE)
            views.add_ranges(ranges.only(~wrong), _ROUGH_NOISE)
        points = triangulate(views, "refined", "inverse-depth")
        if not self._hold_scale:
            self._distance = 1 / (abs(float(np.median(points.inverse_distance))) + 1e-3)
        return Linearised(views, points, rig, self._distance)

    def _ranges(self, poses: _Poses, first_view: Array) -> Ranges | None:
        frames = self._frames
        ranges = self._rig.ranges(frames.uv, frames.seen, poses.motions)
        if ranges is not None or np.isnan(frames.ground_points).all():
            return ranges
        bearings = frames.bearings[np.arange(len(first_view)), first_view]
        up = poses.T_world_cam[first_view, 2, :3]
        return ranges_on_ground(bearings, up, frames.ground_points[first_view])

    def _weighted(self, tracks: Linearised) -> tuple[Constraints, float]:
        """Return the constraints, each weighted by its own residuals, and their median in px."""
        own = tracks.rms_residual()
        typical = max(float(np.median(own)), 1e-3)
        least = max(typical, self._frames.settings.msceqf.pixel_noise)
        sigma = _NOISE_FACTOR * np.hypot(own, least)
        sigma *= np.hypot(1, own / (_OUTLIER * typical))
        # A feature on a moving object passes for a very near one, which would weigh the most.
        usual_inverse_distance = max(float(np.median(tracks.s)), 1e-3)
        sigma *= np.maximum(tracks.s / (_NEAREST * usual_inverse_distance), 1.0)
        return Constraints(tracks, np.eye(len(self._frames.t)) / sigma[:, None, None]), typical

    def _move_to_handover(self) -> Array:
        """Propagate to the filter's first frame. Return the physical error there (15, n) by x."""
        eqf, navigation = self._eqf, self._eqf.navigation
        M = eqf.chart()
        times = self._frames.t[[0, self._handover]] + self._rig.offset.seconds
        transition, _ = eqf.advance(self._frames.imu_between(*times))
        navigation.correct(self._x[-15:])
        by_x = np.zeros((15, len(self._x)))
        by_x[:, : eqf.core] = (transition @ M)[:15]
        by_x[:, -15:] = np.eye(15)

        # The heading and the position there are again ours to choose, and so have no error.
        without_gauge = np.eye(15)
        without_gauge[:, YAW] -= np.concatenate([so3.E3, TURN @ navigation.state.v, np.zeros(9)])
        without_gauge[POSITION] = 0.0
        return without_gauge @ np.linalg.solve(navigation.chart(), by_x)


def _posterior(prior: Array, information: Array) -> Array:
    return np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
