"""Lets the filter learn the scale only from real acceleration.

A camera cannot tell slow and near from fast and far. Only an acceleration can, which the camera
sees in units of the scenery's distance and the accelerometer feels in metres. Let λ be the relative
error of the scale (see `scene.py`), and N the error that a unit of λ causes. No track can
observe N.

A linearised filter goes wrong in three ways. Each is put right in every update.

1. It takes the accelerometer's noise for an acceleration. The camera does not see that one, so the
   filter overestimates the distances. For a noise Q and a velocity covariance P, this *push* is
   about ½ tr(Q P⁻¹), in units of information, and it is subtracted.

   The filter also gains false information about λ. An update that corrects the accelerations within
   the window by Δa, where their covariance was P_a, gains at most

       f = Δaᵀ P_a⁻¹ Δa

   in that way. So of the information g that it gains, only the share 1 - (Σ f + 9) / Σ g is taken
   for real, and steady motion teaches nothing. That share is itself an estimate, so the covariance
   is credited only with its square.

2. The image's flow is linear in the inverse distance, and not in the distance. So a correction Δλ
   stretches all lengths by κ = 1 / (1 - Δλ), and not by 1 + Δλ.

3. N depends on the estimate, so a correction moves it by some ΔN. The covariance must follow, by
   ε <- ε + ΔN λ, or the next update takes ΔN for a measurement of λ.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.frame import Extension, Frame
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.camera.scene import UNKNOWN_SCALE
from eqf_ros.filters.covariance import add_product, inverse, part, solve
from eqf_ros.filters.eqf import Step
from eqf_ros.filters.inertial import ATTITUDE, POSITION, VELOCITY
from eqf_ros.lie import so3

_MEMORY = 2.0  # s of the sums
_LEAST_INFORMATION = 9.0  # by which Σ g must exceed Σ f; noise alone gives that much now and then
_LARGEST_PUSH = 3.0  # in one update, which can resolve only three numbers of the noise
_MOST_FALSE = 12.0  # in one update, so that one bad frame does little
_LARGEST_STEP = 0.3  # of λ in one update


class ScaleObservability(Extension):
    """Amends the mean and the covariance of each update along N."""

    def __init__(self, msceqf: Msceqf) -> None:
        self._msceqf = msceqf
        self._eqf = msceqf.eqf
        # Fading sums:
        self._gained = self._false = 0.0  # of g and of f
        self._predicted_push = self._seen_push = 0.0

    def amend(self, step: Step, frame: Frame) -> None:
        scene = self._msceqf.scene
        P = self._eqf.covariance
        delta = step.delta
        if scene.scale is None:
            return
        # No update can lower the part of λ that goes with the consider states.
        scale = scene.scale.given(P, self._eqf.considered)
        covariances = scale.covariances(P)
        after = float(covariances[scale.columns] @ scale.h)
        before = after + float(np.square(step.root[:, scale.columns] @ scale.h).sum())
        regression = covariances / after
        change = float(scale.h @ delta[scale.columns])
        N = self._direction(regression)

        # 1. Redo the update of λ with the real information alone.
        fade = math.exp(-frame.dt / _MEMORY)
        unscaled = delta - change * regression  # the correction without the part that goes with λ
        push = self._push(unscaled, regression, after, frame.dt)
        gained = 1 / after - 1 / before
        self._gained = fade * self._gained + gained
        self._false = fade * self._false + self._false_information(unscaled, step.root)
        real_share = max(1 - (self._false + _LEAST_INFORMATION) / (self._gained + 1e-9), 0.0)
        variance = 1 / (1 / before + real_share**2 * gained)
        wanted = variance * real_share * (change / after - push)
        # κ has a pole at 1, so growth is always limited. Shrinking is, as far as it may be false.
        limit = _LARGEST_STEP if wanted > 0 else _LARGEST_STEP / (1 - real_share**2 + 1e-9)
        if abs(wanted) > limit:  # a partial update; the next ones do the rest
            variance = before - (before - variance) * limit / abs(wanted)
            wanted = math.copysign(limit, wanted)
        delta += (wanted - change) * N
        add_product(P, N[None], (variance - after) * N[None])

        # 2. Stretch by κ. The error of λ is then relative to other lengths, and grows by κ too.
        kappa = 1 / (1 - wanted)
        delta[self._translation_rows()] *= kappa
        delta[self._distance_rows()] += wanted - math.log(kappa)
        growth = min(kappa, UNKNOWN_SCALE / math.sqrt(variance))

        # 3. Let the covariance follow N.
        moved = N + self._change_of_direction(delta)
        self._eqf.shear(growth * moved - N, scene.scale.h, scene.scale.columns)

    def _false_information(self, delta: Array, root: Array) -> float:
        """Return f, for an update that has lowered the covariance by rootᵀ root."""
        if self._msceqf.window.filled < 3:
            return 0.0
        H, columns = self._msceqf.window.by_accelerations()
        fall_root = root.take(columns, 1) @ H.T
        before = H @ part(self._eqf.covariance, columns) @ H.T + fall_root.T @ fall_root
        change = H @ delta[columns]
        return min(float(change @ solve(before, change[:, None])[:, 0]), _MOST_FALSE)

    def _push(self, delta: Array, regression: Array, scale_variance: float, dt: float) -> float:
        """Return the push.

        Q is an upper bound, since some of the accelerometer's shaking is real motion. In a filter
        with the right Q, the velocity's corrections give the same on average, as ½ Δvᵀ P⁻¹ Δv. So
        the push is scaled down where they give less.
        """
        navigation = self._eqf.navigation
        by_scale = regression[VELOCITY]
        P = self._eqf.covariance[VELOCITY, VELOCITY] - scale_variance * by_scale[:, None] * by_scale
        information = inverse(P)
        Q = (navigation.state.R * navigation.densities[3:6] ** 2 * dt) @ navigation.state.R.T
        predicted = min(0.5 * float(np.vdot(Q, information)), _LARGEST_PUSH)
        seen = min(0.5 * float(delta[VELOCITY] @ information @ delta[VELOCITY]), 2 * _LARGEST_PUSH)

        fade = math.exp(-dt / _MEMORY)
        self._predicted_push = fade * self._predicted_push + predicted
        self._seen_push = fade * self._seen_push + seen
        return predicted * min(self._seen_push / (self._predicted_push + 1e-12), 1.0)

    def _direction(self, regression: Array) -> Array:
        """Return N. The `regression` of the errors on λ tells about which point the scene grows."""
        state, centres = self._eqf.navigation.state, self._msceqf.window.centres
        displacement = regression[POSITION] - so3.hat(state.p) @ regression[ATTITUDE]
        N = self._stretch(state.v, displacement + centres - centres[-1])
        N[self._distance_rows()] = -1.0
        return N

    def _change_of_direction(self, delta: Array) -> Array:
        """Return ΔN: what the correction does to the velocity and to the clones' positions."""
        window, state = self._msceqf.window, self._eqf.navigation.state
        clones = delta[window.columns]
        shifts = clones[:, 3:] - (so3.hat(window.centres) @ clones[:, :3, None])[:, :, 0]
        return self._stretch(delta[VELOCITY] + so3.hat(delta[ATTITUDE]) @ state.v, shifts)

    def _stretch(self, velocity: Array, shifts: Array) -> Array:
        """Return the error (n,) with that velocity (3,), and those shifts (k, 3) of the clones."""
        error = np.zeros(len(self._eqf.covariance))
        error[VELOCITY] = velocity
        error[self._msceqf.window.columns[:, 3:]] = shifts
        error[POSITION] = error[self._msceqf.rig.pose.at][3:] = shifts[-1]
        return error

    def _translation_rows(self) -> Array:
        msceqf, navigation = self._msceqf, self._eqf.navigation.columns
        of_cameras = msceqf.rig.pose.columns[3:], msceqf.window.columns[:, 3:].ravel()
        return np.concatenate([navigation[VELOCITY], navigation[POSITION], *of_cameras])

    def _distance_rows(self) -> Array:
        landmarks = self._msceqf.landmarks
        return landmarks.distance_rows(landmarks.held)
