"""The model of rotor drag, and how it is learned while the velocity is known.

Rotors push along their axis. Across it, the accelerometer reads only their drag, and what the
vehicle's turning adds at the IMU's place:

    E f = -k E Rᵀ v + (u · f) α + E Rᵀ (c + g) + E (ω' × r + ω × ω × r) + noise.

f is the raw reading, u is a first guess of the axis in the IMU frame, and the rows of E (2, 3) lie
across u. The unknowns x = (k, α, c, r, g) all enter linearly:

- k is the drag coefficient, 1/s.
- α (2,) is the true axis's tilt from u. It also takes up the accelerometer's bias.
- c (2,) is k times the horizontal wind. It is a random walk.
- r (3,) is the IMU's place from the centre of mass, m.
- g (2,) is k times the turbulence, which lasts a few seconds.

The noise, the turbulence and the wind's walk differ widely between a hall and a windy field. So a
small Kalman filter runs for each choice of the three, and the filters are weighted by their
likelihoods. That is multiple-model adaptive estimation.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from eqf_ros.arrays import Array, length

# The parts of x.
COEFFICIENT = 0
AXIS = slice(1, 3)
WIND = slice(3, 5)
LEVER_ARM = slice(5, 8)
TURBULENCE = slice(8, 10)
FUSED = 8  # of them become states of the filter; the turbulence then counts as noise

INTERVAL = 0.5  # s over which each reading is averaged
_NOISES = 0.03, 0.08, 0.25, 0.8  # m/s² of one reading
_TURBULENCES = 0.03, 0.08, 0.25, 0.8  # m/s², the sigma of g
_WALKS = 0.008, 0.025, 0.08  # m/s²/√s of c
_NOISE, _TURBULENCE, _WALK = np.array([*itertools.product(_NOISES, _TURBULENCES, _WALKS)]).T
_TURBULENCE_TIME = 2.0  # s
_PRIOR_SIGMA = np.repeat([0.3, 0.15, 1.0, 0.1], [1, 2, 2, 3])  # about zero
_SLOW_DRIFT = np.repeat([1e-3, 1e-4, 0.0], [1, 2, 7])  # per √s, with the load and the bias
_NONLINEAR = 0.1  # share of the drag that the linear model misses
_MEMORY = 30.0  # s of the likelihoods
_PLAUSIBLE = 0.06, 1.5  # 1/s, the range of k
_SIGNIFICANT = 4.0  # standard deviations of k
_UNEXPLAINED = 0.5  # the largest residual of a multirotor, as a share of its acceleration's change


@dataclass(frozen=True)
class Reading:
    """The means over one interval."""

    force: Array  # (3,) m/s², as the accelerometer read it
    velocity: Array  # (3,) m/s in the IMU frame, as estimated
    R_imu_world: Array  # (3, 3)
    by_lever_arm: Array  # (3, 3) 1/s², which takes r to ω' × r + ω × ω × r


class DragModel:
    """`x` and `covariance` are those of all the filters together."""

    def __init__(self, force: Array) -> None:
        """`force` (3,) is a reading in flight, which gives the first guess of the axis."""
        self._u = force / length(force)
        self._E = np.linalg.svd(self._u[None])[2][1:]
        self._xs = np.zeros((len(_NOISE), 10))
        self._Ps = np.zeros((len(_NOISE), 10, 10))
        self._Ps[:, :FUSED, :FUSED] = np.diag(_PRIOR_SIGMA**2)
        self._Ps[:, TURBULENCE, TURBULENCE] = _isotropic(_TURBULENCE**2)
        self._log_likelihoods = np.zeros(len(_NOISE))
        self._is_multirotor = False
        self._acceleration = np.zeros(2)  # m/s², horizontal, in the last reading
        self._unexplained = self._accelerated = 0.0  # fading sums of squares, (m/s²)²
        self._combine()

    @property
    def is_proven(self) -> bool:
        """Whether the vehicle has shown itself to be a multirotor, and k is still plausible."""
        return self._is_multirotor and bool(_PLAUSIBLE[0] < self.x[COEFFICIENT] < _PLAUSIBLE[1])

    def across(self, vectors: Array) -> Array:
        """Return E times vectors (3, ...) in the IMU frame."""
        return self._E @ vectors

    def regressors(self, reading: Reading) -> Array:
        """Return H (2, 10), such that E f = H x + noise."""
        H = np.empty((2, 10))
        H[:, COEFFICIENT] = -self._E @ reading.velocity
        H[:, AXIS] = (self._u @ reading.force) * np.eye(2)
        H[:, WIND] = H[:, TURBULENCE] = self._E @ reading.R_imu_world[:, :2]
        H[:, LEVER_ARM] = self._E @ reading.by_lever_arm
        return H

    def drag(self, force: Array) -> Array:
        """Return the part (2,) of a force that lies across the rotors, m/s²."""
        return self._E @ force - (self._u @ force) * self.x[AXIS]

    def white_variance(self, reading: Reading) -> float:
        """Return the variance of a white noise that stands for the noise and the turbulence."""
        correlated = self.turbulence**2 + self._nonlinear_variance(reading)
        return self.noise**2 + correlated * 2 * _TURBULENCE_TIME / INTERVAL

    def propagate(self, seconds: float) -> None:
        """Propagate every filter."""
        kept = math.exp(-seconds / _TURBULENCE_TIME)
        self._xs[:, TURBULENCE] *= kept
        self._Ps[:, TURBULENCE] *= kept
        self._Ps[:, :, TURBULENCE] *= kept
        self._Ps[:, TURBULENCE, TURBULENCE] += _isotropic(_TURBULENCE**2 * (1 - kept**2))
        self._Ps[:, WIND, WIND] += _isotropic(_WALK**2 * seconds)
        self._Ps += np.diag(_SLOW_DRIFT**2 * seconds)
        self._combine()

    def learn(self, reading: Reading) -> None:
        """Update every filter, and its likelihood."""
        H = self.regressors(reading)
        self._judge_vehicle(reading, self.across(reading.force) - H @ self.x)
        residuals = self.across(reading.force) - self._xs @ H.T
        HP = H @ self._Ps
        S = HP @ H.T + _isotropic(_NOISE**2 + self._nonlinear_variance(reading))
        information = np.linalg.inv(S)
        weighted = (information @ residuals[:, :, None])[:, :, 0]
        self._xs += (weighted[:, None] @ HP)[:, 0]
        self._Ps -= HP.swapaxes(1, 2) @ information @ HP
        self._Ps = (self._Ps + self._Ps.swapaxes(1, 2)) / 2  # or rounding errors would grow

        self._log_likelihoods *= math.exp(-INTERVAL / _MEMORY)
        self._log_likelihoods -= ((weighted * residuals).sum(1) + np.log(np.linalg.det(S))) / 2
        self._combine()

    def forget_direction(self) -> None:
        """Keep only the wind's strength, for the frame has turned."""
        strength = (self._xs[:, WIND] ** 2).sum(1) + self._Ps[:, WIND, WIND].trace(0, 1, 2)
        self._xs[:, WIND] = self._Ps[:, WIND] = self._Ps[:, :, WIND] = 0.0
        self._Ps[:, WIND, WIND] = _isotropic(strength / 2)
        self._combine()

    def _judge_vehicle(self, reading: Reading, residual: Array) -> None:
        """A multirotor has a significant k, and it accelerates by tilting.

        A car or a hand pushes the rig sideways instead. Each change of the horizontal acceleration
        then shows in the `residual` (2,) in full.
        """
        acceleration = (reading.force @ reading.R_imu_world)[:2]
        change = acceleration - self._acceleration
        self._acceleration = acceleration
        fade = math.exp(-INTERVAL / _MEMORY)
        self._unexplained = fade * self._unexplained + residual @ residual
        self._accelerated = fade * self._accelerated + change @ change
        tilts = self._unexplained < _UNEXPLAINED**2 * self._accelerated
        sigma = math.sqrt(self.covariance[COEFFICIENT, COEFFICIENT])
        self._is_multirotor |= bool(tilts and self.x[COEFFICIENT] > _SIGNIFICANT * sigma)

    def _nonlinear_variance(self, reading: Reading) -> float:
        return self.is_proven * (_NONLINEAR * length(self.drag(reading.force))) ** 2

    def _combine(self) -> None:
        weights = np.exp(self._log_likelihoods - self._log_likelihoods.max())
        weights /= weights.sum()
        self.x = weights @ self._xs
        spread = self._xs - self.x
        self.covariance = np.tensordot(weights, self._Ps, 1) + (weights * spread.T) @ spread
        self.noise = math.sqrt(weights @ _NOISE**2)  # m/s²
        self.turbulence = math.sqrt(weights @ _TURBULENCE**2)  # m/s²
        self.walk = math.sqrt(weights @ _WALK**2)  # m/s²/√s


def _isotropic(variances: Array) -> Array:
    """Return a covariance (n, 2, 2) for each of the variances (n,)."""
    return variances[:, None, None] * np.eye(2)
