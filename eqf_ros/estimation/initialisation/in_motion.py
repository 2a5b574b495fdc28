"""Initialises a camera that moves, by a bundle adjustment of a few seconds of frames.

A second camera or a rangefinder gives the scale within half a second. Otherwise the accelerometer
must, at first to 10%, and after three seconds to 30%. If the camera then hovers, a distance is
assumed for the scenery, with a covariance which says that the scale is unknown.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from eqf_ros.aids.camera.feed import View
from eqf_ros.aids.feed import Context
from eqf_ros.aids.status import Health, State
from eqf_ros.estimation.health import TOO_STEADY
from eqf_ros.estimation.initialisation.at_rest import REST
from eqf_ros.estimation.initialisation.method import InitialisationMethod, InitialState
from eqf_ros.filters.camera.constraints import ASSUMED_DISTANCE
from eqf_ros.filters.camera.initialisation import first_guess
from eqf_ros.filters.camera.initialisation.bundle_adjustment import BundleAdjustment, Solution
from eqf_ros.filters.camera.initialisation.frames import SelectedFrames
from eqf_ros.filters.camera.scene import UNKNOWN_SCALE
from eqf_ros.filters.inertial import VELOCITY, integrate
from eqf_ros.lie import so3
from eqf_ros.samples import ImuBlock, Tracks
from eqf_ros.settings.rig_check import has_stereo

_DISAGREEMENT = (
    "the tracks and the IMU disagree: check camera.T_imu_cam and camera.time_offset, "
    "or hold still for a second"
)
_TOO_FEW = "too few features last for a start: the image is dark, bare or blurred"

# Spans of frames, in s.
_FIRST_STEREO_TRY = 0.48
_FIRST_TRY = 1.8
_PATIENT_TRY = 2.9  # from which the scale may be rough or unknown
_LONGEST = 4.0
_RETRY = 0.4
_TRIAL = 0.3  # of later frames, in which the filter must confirm the fit

# The relative sigma of the speed that is accepted after such a span.
_SPANS = (_FIRST_TRY + 0.2, _FIRST_TRY + _RETRY, _PATIENT_TRY)
_ACCEPTED_SIGMAS = (0.1, 0.15, 0.3)

_HELD_STEPS = 4  # of the fit with a held scale, which only prepares the free one
_FEWEST_PER_FRAME = 6
_LARGEST_RESIDUAL = 2.0  # px
_LARGEST_TILT_SIGMA = 0.15  # rad
_NEGLIGIBLE_SPEED = 0.1  # m/s
_FASTEST_HOVER = 0.15  # m/s, at the assumed distance
_NEAREST = 0.25  # m; a fit that puts the scenery nearer has shrunk it away
_LITTLE_PARALLAX = 3.0  # px
_SLIDE = 3.0  # m/s² down a slope
# The sigmas that are added to the fit's: attitude, velocity, position, and the two biases.
_LEAST_SIGMAS = np.repeat([1e-3, 2e-3, 1e-3, 1e-4, 0.0], 3)


class InMotion(InitialisationMethod):
    """Collects frames, and tries a fit now and then."""

    needs = View

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._frames: deque[Tracks] = deque()
        self._next_try = -np.inf

    def begin(self, view: View) -> InitialState | Health | None:
        tracks, frames = view.tracks, self._frames
        if view.still >= REST:
            return None
        frames.append(tracks)
        while tracks.t - frames[0].t > _LONGEST or (len(frames) > 1 and not len(frames[0].ids)):
            frames.popleft()
        while tracks.uv2 is not None and frames[0].uv2 is None:  # the second camera came later
            frames.popleft()

        span = tracks.t - frames[0].t
        is_stereo = frames[0].uv2 is not None and has_stereo(self.settings)
        if span < (_FIRST_STEREO_TRY if is_stereo else _FIRST_TRY) or tracks.t < self._next_try:
            return None if len(tracks.ids) else Health(State.WAITING, _TOO_FEW)
        self._next_try = tracks.t + _pause_after(span)
        try:
            return self._fit(span)
        except np.linalg.LinAlgError:
            return Health(State.WAITING, "the tracks and the IMU do not give a start")

    def _fit(self, span: float) -> InitialState | Health | None:
        context = self.context
        noise = context.noise.densities
        frames = SelectedFrames(
            self._frames, self._imu_between, noise, self.settings, context.ground
        )
        if frames.seen.sum(0).min() < _FEWEST_PER_FRAME:
            while self._frames[-1].t - self._frames[0].t > _FIRST_TRY - _RETRY:
                self._frames.popleft()
            return Health(State.WAITING, _TOO_FEW)

        # 1. A second camera or a rangefinder gives the scale at once.
        if guess := first_guess.ranged(frames):
            solution = BundleAdjustment(frames, guess).solve()
            is_level = solution.covariance[:2, :2].trace() < _LARGEST_TILT_SIGMA**2
            if is_level and self._has_scale(solution, 0.1, _NEGLIGIBLE_SPEED):
                return self._initial_state(solution)
        if span < _FIRST_TRY:
            return None

        # 2. Otherwise the accelerometer may. The scale is held until all else has settled.
        guess, parallax = first_guess.rotating(frames)
        guesses = [guess]
        if parallax > _LITTLE_PARALLAX:
            guesses.append(first_guess.moving(frames, guess.offset))
        fits = [BundleAdjustment(frames, g, hold_scale=True).solve(_HELD_STEPS) for g in guesses]
        held = min(fits, key=lambda fit: fit.residual)
        solution = BundleAdjustment(frames, held.first).solve()
        if self._has_scale(solution, float(np.interp(span, _SPANS, _ACCEPTED_SIGMAS))):
            return self._initial_state(solution)
        if self._is_reversed(solution, guess.offset):
            context.imu_check.seems_reversed = True

        # 3. In a hover nothing does, and a distance is assumed. Steady motion has to wait: if it
        # were linearised at a speed ten times too low, the filter would settle on a wrong scale.
        if span >= _PATIENT_TRY:
            if held.first.distance != ASSUMED_DISTANCE:
                guess = first_guess.moving(frames, held.first.offset, ASSUMED_DISTANCE)
            else:
                guess = held.first
            held = BundleAdjustment(frames, guess, hold_scale=True).solve()
            hovers = held.speed < _FASTEST_HOVER and not context.is_cruising(held.t + guess.offset)
            if self._fits(held) and hovers:
                return self._initial_state(held, knows_scale=False)
        if min(held.residual, solution.residual) < _LARGEST_RESIDUAL:
            return Health(State.WAITING, TOO_STEADY)
        return Health(State.WAITING, _DISAGREEMENT, frozenset({"velocity"}))

    def _imu_between(self, start: float, end: float) -> ImuBlock:
        """Every part of a fit asks for samples, so this is where it lets the output go on."""
        self.context.yield_to_caller()
        return self.context.imu.between(start, end)

    def _fits(self, solution: Solution) -> bool:
        agrees = solution.residual < _LARGEST_RESIDUAL and solution.behind < 0.15
        return agrees and solution.converged and not self._slides_downhill(solution)

    def _has_scale(self, solution: Solution, relative_sigma: float, sigma: float = 0.0) -> bool:
        is_known = solution.velocity_sigma < max(relative_sigma * solution.speed, sigma)
        return is_known and solution.first.distance > _NEAREST and self._fits(solution)

    def _slides_downhill(self, solution: Solution) -> bool:
        """A hover feels the same as a slide down a slope, on which a fit may settle by mistake."""
        first, gravity = self._frames[0].t, self.settings.imu.gravity
        imu = self.context.imu.between(solution.t, first)
        earlier = integrate(solution.state, imu, gravity).state
        acceleration = (solution.state.v - earlier.v) / max(solution.t - first, 1e-3)
        force = np.linalg.norm(acceleration + gravity * so3.E3)
        is_like_rest = abs(force - gravity) < _SLIDE / 10
        return bool(is_like_rest and np.linalg.norm(acceleration) > _SLIDE)

    def _is_reversed(self, failed: Solution, offset: float) -> bool:
        """Tell whether a fit that failed succeeds with the accelerometer's sign reversed."""
        if self._fits(failed):
            return False

        def reversed_between(start: float, end: float) -> ImuBlock:
            imu = self._imu_between(start, end)
            return replace(imu, accel=-imu.accel)

        noise = self.context.noise.densities
        frames = SelectedFrames(self._frames, reversed_between, noise, self.settings)
        solution = BundleAdjustment(frames, first_guess.moving(frames, offset)).solve()
        is_certain = solution.velocity_sigma < 0.03 * solution.speed and solution.behind < 0.15
        return is_certain and solution.converged and solution.residual < _LARGEST_RESIDUAL / 2

    def _initial_state(self, solution: Solution, knows_scale: bool = True) -> InitialState:
        state = solution.state
        covariance = solution.covariance + np.diag(_LEAST_SIGMAS**2)
        if not knows_scale:
            covariance[VELOCITY, VELOCITY] += UNKNOWN_SCALE**2 * np.outer(state.v, state.v)
        distance = solution.first.distance if knows_scale else 0.0  # 0 is unknown
        replayed = [View(each, distance=distance) for each in self._frames if each.t >= solution.t]
        settings = replace(self.settings, camera=solution.camera)
        t = solution.t + solution.camera.time_offset
        return InitialState(t, state, covariance, replayed, settings, trial=_TRIAL)


def _pause_after(span: float) -> float:
    """Return the time until the next fit, s. A fit of a longer span costs more."""
    if span < 1:
        return _RETRY / 2
    return _RETRY if span < _LONGEST - 0.5 else 2 * _RETRY
