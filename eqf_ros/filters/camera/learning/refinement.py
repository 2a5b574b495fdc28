"""When the tracks may refine the calibration, and when they show it to be worse than it claims.

Without the right motion, a linearised filter still finds a little information in its own noise,
and that is biased: the camera does not see the turns that the gyro's noise pretends, so the focal
length shrinks. A number of which no more than that is learned is *held*.

Over any span of time, the squared change of an estimate is expected to equal the fall of its
variance. A far larger change shows that the calibration was worse than it claimed, that it has
moved, or that the filter grew sure while it was too wrong to linearise about. It is *reopened*.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array, length
from eqf_ros.filters.camera.blocks import TimeOffset
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.covariance import add_product, inverse, part
from eqf_ros.filters.eqf import EqF, Step

_MEMORY = 3.0  # s
_SURPRISE = 7.0  # standard deviations; the errors of real tracks alone give half as many
_AMPLE = 10.0  # times the information that noise gives, without which nothing is reopened
_LEAST_TURNING = 0.03  # rad/s; without a turn, a lens passes for the scene's shape
_DRIFT_RATE, _FASTEST_DRIFT = 0.3, 5e-3  # per s, and s/√s


class Refinement:
    """Watches the numbers of the rig: its mounting, time offset and lens."""

    def __init__(self, eqf: EqF, rig: CameraRig) -> None:
        self._eqf, self._offset = eqf, rig.offset
        self._rows = np.concatenate([block.columns for block, _ in rig.doubts])
        widest, spurious, biased = np.concatenate([doubt for _, doubt in rig.doubts], 1)
        self._widest, self._spurious, self._biased = widest**2, spurious / widest**2, biased > 0
        self._timing = int(self._rows.searchsorted(rig.offset.at.start))
        self._change, self._fall, self._gathered = np.zeros((3, len(self._rows)))  # fading sums
        self._span, self._turning, self._spin = 0.0, 0.0, np.zeros(3)

    def review(self, step: Step, dt: float, spin: Array, guessing: bool) -> None:
        """Amend an update that came `dt` s after the last, as the camera turned by `spin` (3,).

        While the filter is `guessing` at distances, a surprise says nothing of the calibration.
        """
        eqf, fade = self._eqf, math.exp(-dt / _MEMORY)
        H = eqf.inverse_chart()[self._rows]
        along, root = (H @ eqf.covariance[: eqf.core]).T, step.root[:, : eqf.core] @ H.T
        own, change, fall = H @ along[: eqf.core], H @ step.delta[: eqf.core], (root * root).sum(0)
        free = own.diagonal() > 1e-12 * self._widest
        variance = np.where(free, own.diagonal(), 1.0)
        self._span = fade * self._span + dt
        self._gathered = fade * self._gathered + fall / (variance * (variance + fall))
        strength = free * self._gathered / (self._spurious * (self._span + 0.5))
        self._spin += (spin - self._spin) * min(4 * dt, 1.0)
        self._turning = max(length(self._spin), fade**3 * self._turning)
        strength *= ~self._biased | (self._turning > _LEAST_TURNING)
        told = strength > 1
        if len(held := (free & ~told & self._biased).nonzero()[0]):
            # These get back their old distribution. All else keeps its new one, given them.
            given, lost = inverse(part(own, held)) @ along.T[held], root.take(held, 1)
            add_product(eqf.covariance, given, lost.T @ lost @ given)
            step.delta[:] -= change[held] @ given

        self._change = (fade * self._change + told * change) * (not guessing)
        self._fall = fade**2 * self._fall + told * fall
        squared = self._change**2 / (self._fall + 1e-300)
        if told[self._timing]:  # a change of exposure moves the offset, and so do loose clocks
            push = _DRIFT_RATE * dt * (min(squared[self._timing], 9.0) - 2)
            drift = self._offset.drift * math.exp(push)
            self._offset.drift = min(max(drift, TimeOffset.drift), _FASTEST_DRIFT)
        if (surprised := (strength > _AMPLE) & (squared > _SURPRISE**2)).any():
            added = np.clip(self._widest - variance, 0.0, 3 * variance) * surprised
            # It was wrong all along, so whatever was estimated with it is in doubt too.
            eqf.covariance += along * (added / variance**2) @ along.T
            self._change[surprised] = self._fall[surprised] = 0.0
