"""Widens the covariance of a calibration state whose corrections show that it was too narrow.

In a consistent filter, the corrections Δ_k of a state are independent, and each has the variance
F_k that the state loses in that update. So over any span of time,

    z = Σ Δ_k / √(Σ F_k)

is a standard normal number. A far larger z shows a calibration that was worse than stated, or a
filter that grew certain while it was too wrong to linearise about. The corrections alone then put
its error at P Σ Δ_k / Σ F_k, for its variance P. That variance is raised to cover this, together
with the part of every error that goes with it.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.frame import Extension, Frame
from eqf_ros.filters.camera.msceqf import Msceqf
from eqf_ros.filters.covariance import add_product
from eqf_ros.filters.eqf import Step

_MEMORY = 3.0  # s of the sums
_LARGEST_Z = 7.0  # the errors of real tracks alone give half as much
_LEAST_FACTOR = 4.0  # on the variance
_LARGEST_FACTOR = 25.0


class CovarianceMatching(Extension):
    """Watches the camera's calibration, one number at a time."""

    def __init__(self, msceqf: Msceqf) -> None:
        rig = msceqf.rig
        self._eqf = msceqf.eqf
        self._landmark_updates = msceqf.landmark_updates
        self._rows = np.concatenate([rig.pose.columns, rig.offset.columns, rig.lens_columns])
        self._corrections = np.zeros(len(self._rows))  # Σ Δ_k
        self._falls = np.zeros(len(self._rows))  # Σ F_k

    def amend(self, step: Step, frame: Frame) -> None:
        core = self._eqf.core
        H = self._eqf.inverse_chart()[self._rows]  # from ε to the physical errors
        fade = math.exp(-frame.dt / _MEMORY)
        self._corrections = fade * self._corrections + H @ step.delta[:core]
        self._falls = fade**2 * self._falls + ((step.root[:, :core] @ H.T) ** 2).sum(0)
        # Neither a guessed distance nor a fault of the IMU says anything against the calibration.
        if self._landmark_updates.is_guessed.any() or frame.imu_is_suspect:
            self._corrections[:] = 0.0

        z_squared = self._corrections**2 / (self._falls + 1e-20)
        worst = int(z_squared.argmax())
        if z_squared[worst] > _LARGEST_Z**2:
            self._widen(H[worst], self._corrections[worst] / (self._falls[worst] + 1e-20))
            # The states are correlated, so this one may explain the corrections of the others.
            self._corrections[:] = self._falls[:] = 0.0

    def _widen(self, h: Array, error_per_variance: float) -> None:
        """Raise the variance of h ε[:core]."""
        P, core = self._eqf.covariance, self._eqf.core
        covariances = h @ P[:core]
        variance = covariances[:core] @ h
        factor = min(max(variance * error_per_variance**2, _LEAST_FACTOR), _LARGEST_FACTOR)
        covariances[self._eqf.considered] = 0.0
        add_product(P, covariances[None], (factor - 1) / variance * covariances[None])
