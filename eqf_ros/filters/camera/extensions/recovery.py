"""Recovers from a fault of the IMU: a bias that steps, or a blow that the accelerometer misses.

After such a fault the state is wrong and its covariance is small. A gate would then reject a sound
camera for good. But outliers disagree with each other, while a wrong state moves all innovations in
the same way. So when they are large and agree, the filter gets the process noise that it lacked:

    Σ <- Σ + N Q Nᵀ,

where N takes an error of the IMU's present state to the filter's coordinates. The calibration has
no part in N, and so does not take up the fault. Two things show such innovations.

1. The landmarks' residuals leap, and a Q of that size explains them. This is a likelihood-ratio
   test, with six degrees of freedom for the camera's pose.
2. The image is still, and the estimated velocity is not zero.

Such faults are rare, so only two in a row are allowed for. If they take the biases too far, the
camera and the IMU are not one rigid, calibrated rig, and the run ends.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from eqf_ros.arrays import Array, length
from eqf_ros.filters import gauge
from eqf_ros.filters.camera.frame import Extension, Frame
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.camera.scene import CLEAR_SPEED
from eqf_ros.filters.inertial import ATTITUDE, GYRO_BIAS, POSITION, VELOCITY

_FEWEST_LANDMARKS = 7  # well more rows than the pose has degrees of freedom
_ROUGH_RESIDUAL = 2.0  # px, taken for usual until the landmarks have shown what is
_TIMING_ERROR = 0.02  # s
_LEAP = 2.5  # times the usual residual
_AGREEING_SHARE = 0.75  # share of the landmarks that must pass their gate with Q
_LARGEST_MISFIT = 1.5  # χ² per row that Q may leave
_EXPLAINED = 40.0  # χ² that Q must take away; noise exceeds that once in a million frames
_MARGIN = 1.5  # from the median residual to the sigma that allows for it
_MEMORY = 1.5  # s of the usual residual
_BLOW_FACTOR = 10.0  # times the largest step of a bias
_MOST = 2  # faults that are allowed for within the span
_SPAN = 3.0  # s
# Sigmas of a step of the biases, in rad/s and m/s²:
_STEP_AT_REST = np.array([0.002, 0.05])  # with more, the start of a take-off would pass for one
_LARGEST_STEP = np.array([0.05, 0.5])


class Recovery(Extension):
    """`count` is how often the landmarks have shown a fault."""

    def __init__(self, msceqf: Msceqf) -> None:
        self._msceqf = msceqf
        self._eqf = msceqf.eqf
        # The time of each of the last faults, and the biases before it.
        self._faults: deque[tuple[float, Array]] = deque(maxlen=_MOST)
        self._usual_residual = _ROUGH_RESIDUAL
        self._last_speed = 0.0  # m/s, after the last update
        self.count = 0

    def is_overtaxed(self, t: float) -> bool:
        """Tell whether the last faults were too large to be the IMU's."""
        recent = [bias for then, bias in self._faults if t - then < _SPAN]
        if not recent:
            return False
        change = (self._eqf.navigation.state.bias - recent[0]).reshape(2, 3)
        return bool((np.abs(change).max(1) > 2 * _LARGEST_STEP).any())

    def review(self, frame: Frame) -> None:
        """1. Test the landmarks a second time, if their residuals have leapt."""
        msceqf, eqf = self._msceqf, self._eqf
        first = msceqf.bearings
        if len(first.slots) < _FEWEST_LANDMARKS:
            return
        leap = _LEAP * self._usual_residual
        change = min(first.residual, leap) - self._usual_residual
        self._usual_residual += change * min(frame.dt / _MEMORY, 1.0)
        # In a turn, small errors of the timing and of the gyro's scale make such leaps too.
        leap += _TIMING_ERROR * length(frame.motion[0]) * msceqf.rig.camera.focal
        if first.residual < leap or frame.is_repeat:
            return
        if len(self._faults) == _MOST and frame.tracks.t - self._faults[0][0] < _SPAN:
            return
        are_guessed = msceqf.landmark_updates.is_guessed[first.slots].mean() > 0.5
        if are_guessed and self._last_speed > CLEAR_SPEED:
            return  # In motion, the residuals of guessed distances leap as well.

        without_fault = eqf.covariance.copy()
        self._add_noise(self._covering(first.residual, frame.dt), is_cloned=True)
        second = msceqf.landmark_updates.compare(first.slots, frame)
        with_fault = eqf.covariance
        misfit = eqf.nis(second.output) if second.output else np.inf
        eqf.covariance = without_fault

        agree = len(second.agreeing) >= _AGREEING_SHARE * len(first.slots)
        if not (second.output and agree and misfit < _LARGEST_MISFIT * len(second.output.C)):
            return
        if eqf.nis(second.output) - misfit > _EXPLAINED:
            eqf.covariance = with_fault
            msceqf.bearings = second
            frame.imu_is_suspect = frame.postpone_tracks = True
            self.count += 1
            self._faults.append((frame.tracks.t, eqf.navigation.state.bias))

    def after_update(self, frame: Frame) -> None:
        self._last_speed = length(self._eqf.navigation.state.v)
        if frame.imu_is_suspect:  # The clones about the fault may be wrong, and so may this one.
            self._msceqf.table.seen[:] = False

    def allow_for_rest(self, dt: float, is_certain: bool) -> None:
        """2. Let a zero-velocity update through, `dt` s after the last one.

        Far scenery can hide a real motion, so only a small step of the biases is allowed for.
        If the scenery is known to be near, the rest `is_certain`, and any velocity may be wrong.
        """
        root = self._after_bias_step(_STEP_AT_REST, dt)
        if is_certain:
            speed = length(self._eqf.navigation.state.v)
            root = np.hstack([root, np.diag(np.repeat([0, speed, speed * dt, 0, 0], 3))])
        self._add_noise(root)

    def _covering(self, residual: float, dt: float) -> Array:
        """Return the root (15, 18) of a Q that allows for a residual in px, after `dt` s.

        It may come of a turn or of a shift, and either may come of a bias's step. A shift means
        that the velocity is off in the same direction, by more if the fault came late in that time.
        """
        turn = _MARGIN * residual / self._msceqf.rig.camera.focal
        shift = turn * self._msceqf.scene.distance
        needed_step = np.array([turn / dt, 2 * shift / dt**2])
        # Far more than any bias can step is a blow, and leaves the bias as it was.
        bias_step = np.minimum(needed_step, _LARGEST_STEP) * (
            needed_step < _BLOW_FACTOR * _LARGEST_STEP
        )
        independent = np.diag(np.repeat([turn, shift / dt / 2, 0.0, *bias_step], 3))
        together = np.kron([[0.0], [1.5 * shift / dt], [shift], [0.0], [0.0]], np.eye(3))
        return np.hstack([independent, together])

    def _after_bias_step(self, sigma: Array, dt: float) -> Array:
        """Return the root (15, 6) of Q, for steps of that `sigma` (2,) which came `dt` s ago."""
        R_world_imu = self._eqf.navigation.state.R
        root = np.zeros((15, 6))
        root[ATTITUDE, :3] = -dt * R_world_imu
        root[VELOCITY, 3:] = -dt * R_world_imu
        root[POSITION, 3:] = -(dt**2) / 2 * R_world_imu
        root[GYRO_BIAS.start :] = np.eye(6)
        return root * sigma.repeat(3)

    def _add_noise(self, root: Array, is_cloned: bool = False) -> None:
        """Add Q = root rootᵀ (15, 15) to the physical error, and to its clone if it has one."""
        msceqf, eqf = self._msceqf, self._eqf
        N = np.zeros((len(eqf.covariance), 15))
        N[: eqf.core] = eqf.chart()[:, :15]
        of_camera = N[msceqf.rig.pose.at]
        if is_cloned:
            N[msceqf.window.columns[-1]] = of_camera
        # The landmarks are kept in the camera's frame, so they share its error.
        held = msceqf.landmarks.held
        _, by_camera = msceqf.landmarks.chart()
        N[msceqf.landmarks.rows(held)] = by_camera[held] @ of_camera
        gauge.add_uncertainty(eqf, N, root @ root.T)
