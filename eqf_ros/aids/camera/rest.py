"""Zero-velocity updates while the image is still (section 7.2.4)."""

from __future__ import annotations

import math

from eqf_ros.aids.camera.feed import View
from eqf_ros.filters.camera.extensions.recovery import Recovery
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.camera.zero_velocity import zero_velocity
from eqf_ros.filters.weighting import chi_squared_gate, quantile

# A motion of about a pixel passes for rest. All updates of one rest share that error, so each
# allows for a few times as much.
_UNSEEN_SHIFT = 4.0  # px
_VIBRATION_SPEED = 0.004  # m/s
_TYPICAL = 0.25  # share of its bound that the error of such an update usually has
_KEPT_CLONES = 3  # of a rest, when it ends
_PAUSE = 1.5  # s without these updates after one was rejected
_LONG_REST = 6.0  # s
_NEGLIGIBLE_MOTION = 0.1  # m


class RestUpdates:
    """After T s of stillness, the speed is at most the unseen displacement over T."""

    def __init__(self, msceqf: Msceqf, recovery: Recovery | None) -> None:
        self._msceqf = msceqf
        self._recovery = recovery
        self._rejected_t = -math.inf
        self._rested = False  # in the last frame
        self._still = 0.0  # s
        self._shift = 0.0  # px, the largest of this rest

    def update(self, view: View) -> bool:
        """Take a frame. Return whether the vehicle rests."""
        rests = self._fuse(view)
        # The clones of a rest are only as alike as the assumed distance has made them. Ground that
        # is far nearer would show their scatter as a motion, and give a false scale at take-off.
        if self._rested and not rests and self._msceqf.scene.is_assumed:
            self._msceqf.forget_window(_KEPT_CLONES)
        self._rested = rests
        return rests

    def _fuse(self, view: View) -> bool:
        t, still = view.tracks.t, view.still
        if not still or t - self._rejected_t < _PAUSE:
            return False
        eqf, scene = self._msceqf.eqf, self._msceqf.scene
        unseen = _UNSEEN_SHIFT * scene.distance / self._msceqf.rig.camera.focal  # m
        # Landmarks already hold the position, and allow for their distance. But in a long rest they
        # come and go, which would let the position drift.
        is_certain = unseen < _NEGLIGIBLE_MOTION and scene.scale_is_known
        if len(self._msceqf.landmarks.held) >= 3 and not (is_certain and still > _LONG_REST):
            return True
        bound = _VIBRATION_SPEED + unseen / still
        is_surprising = eqf.nis(zero_velocity(eqf.navigation, _TYPICAL * bound)) > quantile(3)
        if self._recovery and is_surprising and not view.is_repeat:
            self._recovery.allow_for_rest(min(t - self._msceqf.t, still), is_certain)
        output = zero_velocity(eqf.navigation, bound)
        if eqf.update([output], chi_squared_gate) is None:  # the IMU has felt the vehicle move
            self._rejected_t = t
            return False
        if still < self._still:  # a new rest has begun
            self._shift = 0.0
        scene.suppressed_flow += max(view.shift - self._shift, 0.0) / self._msceqf.rig.camera.focal
        self._still = still
        self._shift = max(self._shift, view.shift)
        return True
