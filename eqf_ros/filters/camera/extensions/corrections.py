"""A test of whether the updates keep correcting a state in one direction.

In a consistent filter, the corrections Δ_k of a state are independent, and each has the variance
F_k that the state loses in that update. So over any span of time,

    z = Σ Δ_k / √(Σ F_k)

is a standard normal number. If it is far larger, the state is more wrong than its variance P says.
The corrections alone then put its error at P Σ Δ_k / Σ F_k.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.eqf import Step


class CorrectionSums:
    """Σ Δ_k and Σ F_k of n numbers. They fade over `memory` seconds."""

    def __init__(self, n: int, memory: float) -> None:
        self._memory = memory
        self._corrections = np.zeros(n)
        self._falls = np.zeros(n)

    def add(self, H: Array, step: Step, dt: float) -> None:
        """Take an update, `dt` s after the last. H (n, core) gives the numbers from the error."""
        core = H.shape[1]
        fade = math.exp(-dt / self._memory)
        self._corrections = fade * self._corrections + H @ step.delta[:core]
        self._falls = fade**2 * self._falls + ((step.root[:, :core] @ H.T) ** 2).sum(0)

    def z_squared(self) -> Array:
        """Return z² (n,)."""
        return self._corrections**2 / (self._falls + 1e-20)

    def error_per_variance(self) -> Array:
        """Return Σ Δ_k / Σ F_k (n,)."""
        return self._corrections / (self._falls + 1e-20)

    def excuse(self) -> None:
        """Forget the corrections so far, for something else has caused them."""
        self._corrections[:] = 0.0

    def clear(self) -> None:
        """Begin anew."""
        self._corrections[:] = self._falls[:] = 0.0
