"""The scale of the scene: what the filter may believe of it.

A camera cannot tell slow and near from fast and far. Only an acceleration can, which the camera
sees in units of the distance and the accelerometer feels in metres. Call λ the error of the scale's
logarithm, and N the error that a unit of λ makes: no track changes along N.

A linearised filter goes wrong in three ways, and each is put right after every update.

- An update moves the estimate, and N with it. The covariance must follow, or the next update
  takes the difference for a measurement of λ.
- The filter takes the accelerometer's noise for an acceleration. It gathers information where there
  is none, and as the camera does not see what was felt, it moves the scene ever farther away.
- No linearisation holds for a scale that may be ten times off. So the filter holds a part of that
  doubt. The `excess` is kept here, and goes into the covariance that is reported.
"""

from __future__ import annotations

import math

import numpy as np

from eqf_ros.arrays import Array, length
from eqf_ros.filters.camera.blocks import CameraPose
from eqf_ros.filters.camera.landmarks import SEED_DOUBT, Landmarks
from eqf_ros.filters.camera.window import CloneWindow
from eqf_ros.filters.covariance import add_product, part, solve
from eqf_ros.filters.eqf import EqF, Step
from eqf_ros.filters.inertial import ACCEL_BIAS, ATTITUDE, POSITION, VELOCITY
from eqf_ros.lie import so3

# Variances of λ: for scenery anywhere from 0.2 to 130 m, and for scenery like the last.
_UNKNOWN, _LIKE_THE_LAST = 1.65**2, 0.8**2
_FAR = 75.0  # m, the root mean square of the first kind
_UNFELT, _UNFELT_NOISE = 0.25, 8.0  # m/s² that may pass for tilt or bias; √Hz, for noise
_MEMORY, _PACE = 2.0, 0.5  # s of the sums, and of the recent velocity
_OTHER_NOISES = 4.0  # false information per s that comes of the gyro and of the biases' walks
_PULL = 1.45  # times the false information, as simulations at a steady speed show
_PULL_DOUBT = 0.35  # share by which that pull differs from one scene to another
_SHOWN = 0.7  # share of the expected bending that the accelerometer gives; the tracks give the rest
_UNWATCHED = 200.0  # false information per m/s²/√Hz, of the noise that went before a guess
_LOOMING = 0.01  # drift of λ over a way as long as the scenery is far
_NOISE_STEP = 0.5  # of λ
_MOST_FALSE = 3.0  # in one update, which can tell only so much of the noise

Functional = tuple[Array, Array]  # λ = h ε[columns]


class Scale:
    """Call `begin` before a frame's update, `review` within it, and `end` after it."""

    def __init__(
        self, eqf: EqF, pose: CameraPose, landmarks: Landmarks, window: CloneWindow, known: bool
    ) -> None:
        self._eqf, self._pose, self._landmarks, self._window = eqf, pose, landmarks, window
        self.variance, self.excess = SEED_DOUBT**2, 0.0  # the first includes the second
        # Fading sums: of the information on λ, its false part, and the pull on λ;
        # and of the velocity's squared changes, and the falls of its variance.
        self._gathered = self._false = self._pulled = self._moved = self._fallen = 0.0
        # The way since the start and since the scale is in doubt, m, and the recent velocity.
        self._whole_way, self._way, self._pace = np.zeros((3, 3))
        # How far λ, and with it the position, rest on the allowance for the noise's pull.
        self._owed, self._owed_way = 0.0, np.zeros(3)
        # The same for the slide that looming tracks share.
        self._loomed, self._loomed_way, self._stride = 0.0, np.zeros(3), np.zeros(3)
        self._hidden: Array | None = None  # m and m/s by which the excess may put those off
        if not known:
            self.doubt(assumed=True)

    @property
    def is_known(self) -> bool:
        """Whether the filter holds all of the doubt that matters."""
        return self.excess < 0.1**2

    def doubt(self, assumed: bool) -> None:
        """Learn that the scenery's distance is taken to be the last one, or merely `assumed`."""
        self.variance = max(self.variance, _UNKNOWN if assumed else _LIKE_THE_LAST)
        self.excess = max(self.excess, self.variance - SEED_DOUBT**2)
        self._false += _UNWATCHED * self._eqf.navigation.densities[3]

    def begin(self, held: Array, parallax: bool, dt: float) -> None:
        """Note what is known, by the landmarks `held` before this frame or by `parallax`."""
        self._held, self._parallax, self._dt = held, parallax, dt
        self._old, self._h = (self._eqf.navigation.state, self._window.centres), self._functional()
        self._before = self._variance(*self._h) if self._h else 0.0

    def review(self, step: Step, unrest: float) -> None:
        """Let the update do to λ only what a real acceleration accounts for.

        The filter's errors have shown themselves `unrest` times as large as it knows, in variance.
        """
        if not (self._h and self._before > 0):
            return
        h, columns = self._h = self._functional() or self._h
        P, before = self._eqf.covariance, self._before
        if not (after := self._variance(h, columns)) > 0:
            return
        regression, change = h @ P.take(columns, 0) / after, float(step.delta[columns] @ h)
        fade = math.exp(-self._dt / _MEMORY)
        false, bias = self._noise_share(step, fade)
        gained, pull = max(1 / after - 1 / before, 0.0), change / after - bias
        self._gathered, self._pulled = fade * self._gathered + gained, fade * self._pulled + pull
        self._false = fade * self._false + false + _OTHER_NOISES * self._dt
        real = max(1 - (self._false + _OTHER_NOISES) / (self._gathered + 1e-9), 0.0)
        held = 1 / (1 / before + real * gained)
        # Little noise does not ask for a large step, and one is hard to take back along a line.
        most = _NOISE_STEP * (1 + false)
        wanted = change + min(max(held * real * pull - change, -most), most)

        # What is learned about one scale is worth little about another to which it points.
        miss = min(abs(self._pulled) / (self._gathered + 1e-9), 1.0)
        self._loomed *= held / before
        self._owed = held * (self._owed / before + real * bias)
        sure = max(1 - unrest * (self._false + _OTHER_NOISES) / (self._gathered + 1e-9), 0.0)
        total = 1 / (1 / (before + self.excess) + sure * gained * (1 - miss) ** 2)
        # What the IMU tells is linear in the distance if that is too far, and in its inverse if it
        # is too near. Either way, a large step leaves more doubt than a linear model says.
        looser = held * math.expm1(2 * min(abs(wanted), 1.0) * min(5 * miss, 1.0))
        looser = min(looser, max(SEED_DOUBT**2 - held, 0.0))
        self.variance = min(max(total, held + looser), _UNKNOWN)
        self.excess = max(min(self.variance - held - looser, self.excess), 0.0)
        N = self._direction(regression)
        if (regained := held - after + looser * (wanted < 0)) > 0:
            add_product(P, N[None], regained * N[None])
        step.delta[:] += (wanted - change) * N
        distances = self._landmarks.rows(self._landmarks.held)[:, 2]
        if looser and wanted > 0:
            P[distances[:, None], distances] += looser
        step.delta[distances] -= self._beyond_linear(wanted, step.delta[VELOCITY])

    def end(self) -> None:
        """Let an error of λ stretch the estimate as it is now, and not as it was."""
        (old, was), new, window = self._old, self._eqf.navigation.state, self._window
        centres = window.centres
        stride = centres[-1] - was[-min(window.filled, 2)]
        self._whole_way, self._stride = self._whole_way + stride, stride
        self._owed_way += self._owed * stride
        self._way = (self._way + stride) * (self.excess > 0)
        self._pace += (stride / self._dt - self._pace) * min(self._dt / _PACE, 1.0)
        if not self._h:
            return
        (h, columns), P = self._h, self._eqf.covariance
        d = np.zeros(len(P))
        d[VELOCITY], d[window.columns[:, 3:]] = new.v - old.v, centres - was
        d[POSITION] = d[self._pose.at][3:] = centres[-1] - was[-1]
        # A steady acceleration is stretched too, and the accelerometer's bias makes up for that.
        tilt = self._eqf.navigation.gravity * (new.R @ old.R[2] - so3.E3)
        d[ACCEL_BIAS] = tilt - new.R @ (new.bias[3:] - old.bias[3:])
        along = h @ P.take(columns, 0)
        along += 0.5 * (along[columns] @ h) * d
        add_product(P, np.array([d, along]), np.array([along, d]))  # ε becomes ε + d λ

    def hide(self, distance: float, unseen: Array) -> None:
        """Find what the excess may hide, with scenery at `distance` m.

        `unseen` (2,) rad and rad/s of the image's motion have passed for rest.
        """
        self._loomed += _LOOMING * length(self._stride) / distance
        self._loomed_way += self._loomed * self._stride
        if not self.excess:  # an error of the velocity outlasts the doubt that caused it
            speed = 0.0 if self._hidden is None else self._hidden[1]
            self._hidden = np.array([0.0, speed * math.exp(-self._dt / _MEMORY)])
            return
        total = self.variance  # of a log-normal factor about 1, less what the filter holds
        squared = math.exp(2 * total) - 2 * math.exp(total / 2) + 1 - total + self.excess
        shown = np.hypot([length(self._way), length(self._pace)], distance * unseen)
        hidden = min(math.sqrt(squared), max(_FAR / distance, 1.5)) * shown
        if (last := self._hidden) is not None:  # the accelerometer would have felt a faster change
            unfelt = _UNFELT + _UNFELT_NOISE * self._eqf.navigation.densities[3]
            hidden[1] = max(hidden[1], last[1] * math.exp(-self._dt / _MEMORY))
            hidden = np.minimum(hidden, last + self._dt * np.array([last[1] + 0.1, unfelt]))
        self._hidden = hidden

    def widen(self, covariance: Array, sigma: float) -> None:
        """Add what is hidden to a physical covariance, and the accelerometer's scale `sigma`."""
        v = self._eqf.navigation.state.v
        way, speed = (0.0, 0.0) if self._hidden is None else self._hidden.tolist()
        ways = np.array([sigma * self._whole_way, _PULL_DOUBT * self._owed_way, self._loomed_way])
        share = sigma**2 + (_PULL_DOUBT * self._owed) ** 2 + self._loomed**2
        covariance[POSITION, POSITION] += ways.T @ ways + way**2 / 3 * so3.IDENTITY
        covariance[VELOCITY, VELOCITY] += v[:, None] * (share * v) + speed**2 / 3 * so3.IDENTITY

    def _noise_share(self, step: Step, fade: float) -> tuple[float, float]:
        """Return the information and the pull that the accelerometer's noise gave in an update.

        The information is the share of that noise which the update has resolved, in degrees of
        freedom. The noise shows in how the clones' path bends. The pull is as
        large as the noise really is, which shows in how far updates bend the path.
        """
        moved, fallen = self._window.bends(step)
        false = min(fallen, _MOST_FALSE)
        self._moved = fade**0.5 * self._moved + moved * false / (fallen + 1e-30)
        self._fallen = fade**0.5 * self._fallen + false
        return false, _PULL * false * min(self._moved / (_SHOWN * self._fallen + 1e-30), 1.0)

    def _beyond_linear(self, change: float, velocity_change: Array) -> float:
        """Return what a large `change` of λ lacks, for the flow to become what the update meant.

        The flow is the speed over the distance, and the update took both to change linearly.
        """
        v = self._eqf.navigation.state.v
        speed = float(velocity_change @ v / (v @ v + 1e-12))
        speed = min(max(speed, min(change, 0)), max(change, 0))
        return math.log(max(1 + speed, 0.3) / max(1 + speed - change, 0.3)) - change

    def _functional(self) -> Functional | None:
        """λ is the best mean of the landmarks' errors, or else that of the window's length."""
        if len(self._held) >= 3:
            columns = self._landmarks.rows(self._held)[:, 2]
            h = solve(part(self._eqf.covariance, columns), np.ones(len(columns)))
            return -h / h.sum(), columns
        if not self._parallax:
            return None
        way, H, columns = self._window.chord()
        return way @ H / (way @ way + 1e-12), columns

    def _variance(self, h: Array, columns: Array) -> float:
        return float(h @ part(self._eqf.covariance, columns) @ h)

    def _direction(self, regression: Array) -> Array:
        """Return N. The errors' `regression` on λ tells about which point the scene grows."""
        N, state = np.zeros(len(regression)), self._eqf.navigation.state
        N[VELOCITY], N[self._landmarks.rows(self._landmarks.held)[:, 2]] = state.v, -1.0
        N[ACCEL_BIAS], centres = regression[ACCEL_BIAS], self._window.centres
        way = regression[POSITION] - so3.hat(state.p) @ regression[ATTITUDE]
        N[POSITION] = N[self._pose.at][3:] = way
        N[self._window.columns[:, 3:]] = way + centres - centres[-1]
        return N
