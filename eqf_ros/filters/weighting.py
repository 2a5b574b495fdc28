"""What to do with a measurement that surprises the filter (section 6.2.3)."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from eqf_ros.arrays import Array
from eqf_ros.filters.eqf import Weighting


@functools.cache
def _quantile(rows: int, chance: float) -> float:
    return float(chdtri(rows, chance))


class Inflation:
    """Widens the innovation covariance along the residual r, in place of a gate.

        S' = S + w ((β - 1) C Σ Cᵀ + β alpha r rᵀ),  n = rᵀ S⁻¹ r,  β = (1 + √n)² / (1 + n) ≤ 2

    The dissertation has w = 1, which `chance` = 1 gives. That also cuts the gain for every ordinary
    measurement to about a third, though not the information that it is credited with. With a
    smaller `chance`, w = max(0, 1 - n₀ / n) rises from zero where n passes the value n₀ that noise
    exceeds with that chance.

    `sizes` splits the rows into measurements that are judged apart. After a call, `nis` holds n per
    row for each of them.
    """

    def __init__(self, alpha: float, chance: float = 1.0, sizes: Sequence[int] = ()) -> None:
        self.alpha, self.chance, self.sizes = alpha, chance, sizes
        self.nis: list[float] = []
        self._parts: list[Array] = []

    def __call__(self, residual: Array, predicted: Array, noise: Array) -> Array | None:
        S, start = predicted + noise, 0
        self.nis, self._parts = [], []
        for size in self.sizes or [len(residual)]:
            rows = slice(start, start := start + size)
            r, part = residual[rows], S[rows, rows].copy()
            try:
                n = abs(float(r @ np.linalg.solve(part, r)))
            except np.linalg.LinAlgError:
                return None
            self.nis.append(n / size)
            self._parts.append(part)
            onset = _quantile(size, self.chance)
            if n > onset:
                beta = (1 + math.sqrt(n)) ** 2 / (1 + n) if n < 1 else 2.0
                extra = (beta - 1) * predicted[rows, rows] + beta * self.alpha * np.outer(r, r)
                S[rows, rows] += (1 - onset / n) * extra
        return S

    def log_likelihood(self) -> float:
        """Return that of the last residuals, under a Student's t, so that no outlier decides."""
        freedom = 10.0
        return -0.5 * sum(
            float(np.linalg.slogdet(S)[1]) + (freedom + len(S)) * math.log1p(nis * len(S) / freedom)
            for S, nis in zip(self._parts, self.nis, strict=True)
        )


def gate(chance: float) -> Weighting:
    """Return the usual χ² gate, which refuses a good measurement with the given chance."""

    def weighting(residual: Array, predicted: Array, noise: Array) -> Array | None:
        S = predicted + noise
        return S if residual @ np.linalg.solve(S, residual) < _quantile(len(S), chance) else None

    return weighting
