"""The equivariant filter step (section 3.2), written once for every symmetry and output.

The error ε obeys dε/dt = A ε + B noise, and an output's residual is C ε + noise.

A and B need not be integrated sample by sample. To first order ε = M η, where η is the physical
error and M, the *chart*, depends on the estimate. The transition F of η over a block of IMU samples
is known in closed form and is the same for every symmetry, so the solution of the error equation is

    Φ = M(end) F M(start)⁻¹.

What sets one filter apart from another is thus its chart, and its correction X <- exp(Δ) X.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from eqf_ros.arrays import Array
from eqf_ros.filters.blocks import (
    Block,
    CalibrationState,
    Correction,
    Navigation,
    Part,
    SlotArray,
    VectorState,
)
from eqf_ros.filters.covariance import (
    add_product,
    add_square,
    chart_inverse,
    charted,
    part,
    solve,
    transported,
)
from eqf_ros.filters.imu_scale import ImuScale
from eqf_ros.filters.inertial import InertialState
from eqf_ros.samples import ImuBlock

B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Output:
    """A linearised measurement: residual = C ε[columns] + noise."""

    residual: Array  # (m,)
    C: Array  # (m, k)
    columns: Array  # (k,) indices into the error
    noise: Array | None = None  # (m, m) covariance; None for the identity


# Takes the residual, C Σ Cᵀ and the noise. Returns the innovation covariance, or None to refuse.
Weighting = Callable[[Array, Array, Array], Array | None]


@dataclass(frozen=True)
class Step:
    """An update whose covariance has lost rootᵀ root, and whose correction is still to be made."""

    delta: Array  # (n,) Δ
    root: Array  # (m, n)
    nis: float  # the squared residual, weighed by the innovation covariance, per row


@dataclass(frozen=True)
class _Pending:
    """Propagation that the core's estimate has had, but not yet the covariance and the slots."""

    Phi: Array
    Q: Array
    state: InertialState


class EqF:
    """An estimate on a composed symmetry group, with the covariance of its equivariant error.

    The error is ordered: navigation, calibration states (together the *core*), then slot arrays.
    """

    def __init__(self, navigation: Navigation, prior: Array, curvature: bool = False) -> None:
        """`prior` is the covariance of the navigation state's physical error."""
        self.navigation = navigation
        self.use_curvature = curvature
        self.calibration_states: list[CalibrationState] = []
        self.slot_arrays: list[SlotArray] = []
        self.imu_scale: ImuScale | None = None  # the one calibration state that moves the others
        self._charted: tuple[InertialState, Array] | None = None  # M⁻¹, and at which state
        self._lay_out()
        M = navigation.chart()
        self._covariance = M @ prior @ M.T
        self._pending: _Pending | None = None

    @property
    def covariance(self) -> Array:
        """The covariance Σ of the whole error. It may be changed in place."""
        if self._pending:
            self._settle()
        return self._covariance

    @covariance.setter
    def covariance(self, value: Array) -> None:
        self._settle()
        self._covariance = np.ascontiguousarray(value)

    def add(self, block: B, sigma: Array | None = None) -> B:
        """Extend the symmetry by a block.

        A calibration state needs the `sigma` of its physical error. That is either the standard
        deviations (dim,), or a matrix L (dim, dim) such that L Lᵀ is the covariance.
        """
        self._settle()
        if isinstance(block, CalibrationState):
            start = self.core
            self.calibration_states.append(block)
        else:
            assert isinstance(block, SlotArray)
            start = len(self.covariance)
            self.slot_arrays.append(block)
        self._lay_out()
        gap = [start] * block.dim
        self.covariance = np.insert(np.insert(self.covariance, gap, 0, 0), gap, 0, 1)
        if isinstance(block, CalibrationState):
            assert sigma is not None
            M = self.chart()
            n = self.navigation.dim
            own = M[block.at, block.at] @ (np.diag(sigma) if sigma.ndim == 1 else sigma)
            C = M[block.at, :n] @ np.linalg.inv(M[:n, :n])
            self.assign(block.columns, C, self.navigation.columns, own @ own.T)
        return block

    def assign(self, rows: Array, C: Array, columns: Array, noise: Array | None = None) -> None:
        """Let the error at `rows` become C ε[columns] plus noise of the given covariance."""
        P = self.covariance
        cross = C @ P.take(columns, 0)
        own = cross.take(columns, 1) @ C.T
        cross[:, rows] = own if noise is None else own + noise
        P[rows] = cross
        P[:, rows] = cross.T

    def shear(self, d: Array, h: Array, columns: Array) -> None:
        """Let the error ε become ε + d (h ε[columns]), for a direction d (n,)."""
        P = self.covariance
        covariances = h @ P.take(columns, 0)
        half = covariances + 0.5 * (covariances[columns] @ h) * d
        add_product(P, np.array([d, half]), np.array([half, d]))

    def release(self, rows: Array) -> None:
        """Marginalise the error at `rows`, leaving their slots empty."""
        self.covariance[rows] = 0.0
        self.covariance[:, rows] = 0.0

    def chart(self) -> Array:
        """Return the derivative M (core, core) of the core's ε by its physical error."""
        M = self._identity.copy()
        M[self.navigation.at, self.navigation.at] = self.navigation.chart()
        for block in self._curved:
            coupling, M[block.at, block.at] = block.chart(self.navigation.state)
            if coupling is not None:
                M[block.at, : coupling.shape[1]] = coupling
        return M

    def physical_covariance(self) -> Array:
        """Return the covariance (core, core) of the core's physical error."""
        P = self._covariance[: self.core, : self.core]
        M_inverse = self.inverse_chart()
        if self._pending:
            P = self._pending.Phi.dot(P).dot(self._pending.Phi.T) + self._pending.Q
        return M_inverse.dot(P).dot(M_inverse.T)

    def advance(self, imu: ImuBlock) -> tuple[Array, Array]:
        """Move the core's estimate alone through `imu`. Return its Φ and its added covariance."""
        before = self.inverse_chart()
        if scale := self.imu_scale:
            imu, D = scale.corrected(imu)
        transition, noise = self.navigation.advance(imu)
        M = self.chart()
        seconds = abs(float(imu.t[-1] - imu.t[0]))
        Phi, Q, after = charted(M, before, transition, noise)
        if scale:
            by_scale = np.einsum("kia,kab->ib", self.navigation.by_readings, D)
            Phi += M[:, : len(noise)] @ by_scale @ before[scale.at]
        for block in self.calibration_states:
            if block.drift:
                own = M[block.at, block.at]
                Q[block.at, block.at] += (block.drift**2 * seconds * own).dot(own.T)
        self._charted = self.navigation.state, after
        return Phi, Q

    def propagate(self, imu: ImuBlock) -> None:
        """Carry the filter from the first sample's time to the last one's.

        The whole covariance, which is large, is touched only when something next reads it.
        """
        Phi, Q = self.advance(imu)
        if earlier := self._pending:
            Phi, Q = Phi @ earlier.Phi, Phi @ earlier.Q @ Phi.T + Q
        self._pending = _Pending(Phi, Q, self.navigation.state)

    def update(
        self,
        outputs: Sequence[Output],
        weighting: Weighting | None = None,
        spared: tuple[Array, Array] | None = None,
    ) -> float | None:
        """Fuse independent outputs in one step.

        Return the squared residual, weighed by the innovation covariance, per row. Return None,
        and change nothing, if `weighting` refuses or that covariance is not positive definite.

        `spared` are k rows of the error that are to stay as they are, with the directions (n, k)
        in which they alone change. The covariance is right for that gain, as in Schmidt's filter.
        """
        if (step := self.weigh(outputs, weighting)) is None:
            return None
        delta = step.delta
        if spared is not None:
            rows, N = spared
            delta = delta - N @ delta[rows]
            unused = step.root[:, rows] @ N.T
            add_square(self.covariance, 1.0, unused)
        self.correct(delta)
        return step.nis

    def innovation_covariance(self, output: Output) -> Array:
        """Return C Σ Cᵀ plus the noise."""
        noise = np.eye(len(output.C)) if output.noise is None else output.noise
        return output.C @ part(self.covariance, output.columns) @ output.C.T + noise

    def nis(self, output: Output) -> float:
        """Return an output's squared residual, weighed by its innovation covariance."""
        S = self.innovation_covariance(output)
        return float(output.residual @ np.linalg.solve(S, output.residual))

    def weigh(self, outputs: Sequence[Output], weighting: Weighting | None = None) -> Step | None:
        """Do the same to the covariance alone. The caller must then `correct`."""
        P = self.covariance
        residual = np.concatenate([output.residual for output in outputs])
        both = np.empty((len(residual), len(P) + 1))
        S = np.empty((len(residual),) * 2)
        CP = both[:, :-1]
        both[:, -1] = residual
        noise = np.eye(len(S))
        ends = itertools.accumulate((len(o.C) for o in outputs), initial=0)
        spans = [slice(*span) for span in itertools.pairwise(ends)]
        for output, rows in zip(outputs, spans, strict=True):
            np.matmul(output.C, P.take(output.columns, 0), out=CP[rows])
            if output.noise is not None:
                noise[rows, rows] = output.noise
        for output, rows in zip(outputs, spans, strict=True):
            np.matmul(output.C, CP.take(output.columns, 1).T, out=S[rows])
        innovation = weighting(residual, S, noise) if weighting else S + noise
        if innovation is None:
            return None

        # With S = L Lᵀ and G = L⁻¹ C Σ, the gain is Gᵀ L⁻¹ and the covariance loses Gᵀ G.
        Lt, failed = lapack.dpotrf(innovation.T, clean=False)
        if failed or not math.isfinite(residual.sum() + Lt.trace()):
            return None
        both = blas.dtrsm(1.0, Lt, both.T, side=1, overwrite_b=True).T
        G = both[:, :-1].copy()
        whitened = both[:, -1]
        add_square(P, -1.0, G)
        step = Step(whitened @ G, G, float(whitened @ whitened) / len(whitened))
        if len(considered := self.considered):
            self._restore(step, considered)
        return step

    @property
    def considered(self) -> Array:
        """The rows of the consider states."""
        blocks = [block for block in self.calibration_states if block.is_considered]
        return np.array([row for block in blocks for row in block.columns.tolist()], int)

    def _restore(self, step: Step, rows: Array) -> None:
        """Give the errors at `rows` back the mean and the covariance that they had before a step.

        The distribution of all other errors, given those, stays as the step has left it. So the
        estimate is that of a filter which takes them for exact, and the covariance is right for it.
        With the regression K of ε on those rows, and the fall F of their covariance, that is

            Δ <- Δ - K Δ[rows],
            Σ <- Σ + K F Kᵀ.
        """
        covariances = self._covariance.take(rows, 0)
        Kt = solve(covariances.take(rows, 1), covariances)
        fall_root = step.root.take(rows, 1)
        step.delta[:] -= step.delta[rows] @ Kt
        add_product(self._covariance, Kt, fall_root.T @ fall_root @ Kt)

    def correct(self, delta: Array) -> None:
        """Do X <- exp(Δ) X, and carry the covariance along if curvature correction is on."""
        self._settle()
        self._charted = None
        navigation, before = self.navigation, self.navigation.state
        navigation.correct(delta[navigation.at])
        correction = Correction(delta[navigation.at], before, navigation.state)
        blocks: list[Block] = [*self.calibration_states, *self.slot_arrays]
        for block in blocks:
            block.correct(delta[block.at], correction)
        if self.use_curvature:
            M = np.zeros_like(self.covariance)
            M[navigation.at, navigation.at] = navigation.curvature(correction.delta)
            for block in blocks:
                coupling, M[block.at, block.at] = block.curvature(delta[block.at], correction)
                if coupling is not None:
                    M[block.at, : coupling.shape[1]] = coupling
            self.covariance = M @ self.covariance @ M.T

    def inverse_chart(self) -> Array:
        """Return M⁻¹. It is kept until the state moves, or an aid may have set a block."""
        state = self.navigation.state
        holds = self._pending or self._unsettable
        if not (holds and self._charted and self._charted[0] is state):
            self._charted = state, chart_inverse(self.chart())
        return self._charted[1]

    def _settle(self) -> None:
        step = self._pending
        self._pending = None
        if step is None:
            return
        followed = ((slots.at, slots.follow(step.state)) for slots in self.slot_arrays)
        moves = [(at, move) for at, move in followed if move]
        self._covariance = transported(self._covariance, step.Phi, step.Q, moves)

    def _lay_out(self) -> None:
        parts: list[Part] = [self.navigation, *self.calibration_states, *self.slot_arrays]
        end = 0
        for each in parts:
            each.at = slice(end, end := end + each.dim)
        self.core = parts[len(self.calibration_states)].at.stop
        self._charted = None
        self._identity = np.eye(self.core)
        self._curved = [
            block for block in self.calibration_states if not isinstance(block, VectorState)
        ]
        self._unsettable = not any(block.is_settable for block in self._curved)
