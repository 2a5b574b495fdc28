"""The IMU's noise in flight, as the spectrum of its samples shows it.

White noise, and vibration that was aliased into it, lie under the whole spectrum. So the noise is
at most the spectrum's lowest level, its *floor*. Motion and the rotors' tones stand above that.
The bands are fixed in Hz, so the same signal at another rate gives the same noise.

A multirotor shakes far more along one axis than along another. So each sensor's noise is shared out
among its three axes in proportion to their own spectra.

Vibration also shifts the biases, by rectification. On real multirotors the shift is about c times
the vibration's level (`benchmarks/bias_shifts.py`). So a change ΔL of that level, as when the
motors spin up, adds the variance (c ΔL)² to the biases.
"""

import functools
import math

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.samples import ImuBlock
from eqf_ros.settings.rig import ImuSettings
from eqf_ros.settings.root import Settings
from eqf_ros.warning_counter import Severity, WarningCounter

_WINDOW, _PERIOD = 0.4, 0.195  # s of samples in one spectrum, and between two
_MEMORY = np.array([[0.8], [0.8], [0.8], [0.8], [0.3]])  # s, of each band
_PASSED = 0.1  # share of the remembered power below which a spectrum shows that a blow is over
_FORGETTING = 0.9  # share of that memory which then goes
_TOP = 100.0  # Hz, unless the rate allows less
_EDGES = np.array([0.07, 0.2, 0.35, 0.5, 0.65])  # of the floor's bands, as shares of the top
_LASTING_SHARE = 0.1  # of the vibration, which stays through rectification
_MARGIN = 10.0  # by which a stated noise may exceed the floor, as calibration guides advise
_NOTABLE = 3.0  # times that margin, in either direction, is worth a warning
_AXES_MEMORY = 3.0  # s; the spectrum of one axis is noisier than the mean of three
_SETTLED = 10  # spectra in a row
_ALIASED = 0.02  # s; at this interval between samples all of the gyro's vibration is taken to stay
_SCALE_ERROR = 0.003  # √s: noise density per rad/s of a fast turn
_SHIFT = np.array([0.007, 0.4])  # c: rad/s and m/s² for each m/s²/√Hz of the accelerometer
_SCATTER = 0.4  # share by which a steady level seems to change
_SHIFT_TIME = 1.0  # s over which that variance is added
_SLOW_TURN = 0.3  # rad/s
_CAUSES = ("The IMU's stated noise is too high", "The IMU has strong vibration")
_CURES = ("The camera filter goes by the samples.", "That costs accuracy: mount it more softly.")
_SENSORS = (("gyroscope", "rad/s/√Hz"), ("accelerometer", "m/s²/√Hz"))


def densities(imu: ImuSettings) -> Array:
    """Return the configured noise (12,) in the order of the filter's inputs."""
    white = [imu.gyroscope_noise_density, imu.accelerometer_noise_density]
    return np.repeat([*white, imu.gyroscope_random_walk, imu.accelerometer_random_walk], 3)


_USUAL = densities(ImuSettings())[::3]


class ImuNoise:
    """Follows the newest samples of a buffer. `densities` (12,) is the noise to assume."""

    def __init__(self, settings: Settings, imu: ImuBuffer, counter: WarningCounter) -> None:
        self._imu = imu
        self._counter = counter
        self._adapts = settings.msceqf.adaptive_imu_noise
        # Only a camera needs the IMU for the scale. GNSS and gravity put up with much.
        self._shaken = Severity.GRAVE if settings.filter in ("vio", "fused") else Severity.NOTE
        self._stated = densities(settings.imu)[::3]
        self.densities = self._stated.repeat(3)
        self._power = np.zeros((len(_MEMORY), 2))  # squared densities: the bands, then vibration
        self._axes = np.zeros((len(_MEMORY), 2, 3))
        self._t = -np.inf
        self._count = 0
        self._level = 0.0  # m/s²/√Hz, the vibration to which the biases have shifted
        self._motor_walks = np.zeros(2)
        self._runs = np.zeros((2, 2), int)  # spectra in a row that were far below, and far above

    @property
    def vibration(self) -> float:
        """The accelerometer's shaking of the last third of a second, m/s²/√Hz."""
        return math.sqrt(self._power[-1, 1])

    def measure(self) -> None:
        """Take the samples that have come since the last call."""
        imu = self._imu
        if abs(imu.end - self._t) < _PERIOD or imu.end - imu.start < _WINDOW or len(imu) < 8:
            return
        self._t = imu.end
        self._count = self._count + 1
        n = min(max(round(_WINDOW / imu.interval), 8), len(imu))
        axes = _band_powers(imu.newest(n), float(f"{1 / imu.interval:.2g}"))
        power = axes.mean(2)
        # A blow, as in a landing, is forgotten as soon as it has left the window.
        has_passed = power.sum(0) < _PASSED * self._power.sum(0)
        least_share = np.maximum(1 / self._count, _FORGETTING * has_passed)
        self._power += (power - self._power) * np.maximum(_PERIOD / _MEMORY, least_share)
        self._axes += (axes - self._axes) * np.maximum(_PERIOD / _AXES_MEMORY, least_share)[:, None]
        self._follow_vibration()

        floor = np.sqrt(self._power[:-1].min(0))
        stated = self._stated[:2]
        credible = np.minimum(stated, np.maximum(_MARGIN * floor, _USUAL[:2]))
        if self._adapts:
            self.densities = np.concatenate([self._white(floor, credible), self._walks(credible)])
        self._compare(floor, stated > _NOTABLE * credible)

    def _white(self, floor: Array, credible: Array) -> Array:
        """Return the white noise (6,) of each axis. `credible` (2,) is the least of each sensor."""
        variance = np.maximum(credible, floor) ** 2 + _LASTING_SHARE**2 * self._power[-1]
        of_axes = self._axes[:-1].min(0) + _LASTING_SHARE**2 * self._axes[-1] + 1e-30
        shares = of_axes / of_axes.mean(1, keepdims=True)
        return np.maximum(np.sqrt(variance[:, None] * shares), credible[:, None]).ravel()

    def _walks(self, credible: Array) -> Array:
        """Return the biases' random walks (6,), which are overstated as much as the noise is."""
        stated_white = self._stated[:2]
        stated_walk = self._stated[2:]
        walk = stated_walk * credible / np.maximum(stated_white, 1e-300)
        walk = np.maximum(walk, np.minimum(stated_walk, _USUAL[2:]))
        return np.hypot(walk, self._motor_walks).repeat(3)

    def _follow_vibration(self) -> None:
        """Set the walks that add up to the variance of the biases' shift with the vibration."""
        level = self.vibration
        self._level += (level - self._level) * max(_PERIOD / _SHIFT_TIME, 1 / self._count)
        change = max(abs(level - self._level) - _SCATTER * self._level, 0.0)
        self._motor_walks = _SHIFT * change * math.sqrt(2 / _SHIFT_TIME)

    def _compare(self, floor: Array, overstated: Array) -> None:
        """Say that a stated noise is far from what the samples show."""
        understated = floor > _NOTABLE * _MARGIN * np.maximum(self._stated[:2], _USUAL[:2] / 2)
        self._runs = (self._runs + 1) * np.array([overstated, understated])
        for kind, sensor in zip(*(self._runs >= _SETTLED).nonzero(), strict=True):
            name, unit = _SENSORS[sensor]
            self._counter.add(
                f"{_CAUSES[kind]}: imu.{name}_noise_density is {self._stated[sensor]:.2g}, and the "
                f"samples show {{floor:.2g}} {unit}. {_CURES[kind]}",
                severity=self._shaken if kind else Severity.MINOR,
                floor=floor[sensor],
            )

    def without_camera(self, imu: ImuBlock) -> Array:
        """Return the densities (12,) for a block during which no camera corrects the IMU.

        GNSS and gravity take seconds to show a wrong tilt, so too little noise loses the estimate,
        where too much only blunts it. The stated noise holds, all the accelerometer's shaking
        counts, and so do the errors of slow logs and fast turns.
        """
        total = self._stated.copy()
        vibration = self._power[-1]
        n = len(imu.t)
        aliased = min(abs(imu.t[-1] - imu.t[0]) / (n - 1) / _ALIASED, 1.0)
        turn = max(math.sqrt((imu.gyro * imu.gyro).sum() / n) - _SLOW_TURN, 0.0)
        variances = np.maximum(total[:2] ** 2 + vibration / 16, vibration * [aliased**2, 1.0])
        variances[0] += (_SCALE_ERROR * turn) ** 2
        total[:2] = np.sqrt(variances)
        total[2:] = np.hypot(total[2:], self._motor_walks)
        return total.repeat(3)


def _band_powers(readings: Array, rate: float) -> Array:
    """Return the squared densities (5, 2, 3) in each band, of each sensor and each axis."""
    taper, ramp, bands = _bands(len(readings), rate)
    slope = readings[0] + ramp * (readings[-1] - readings[0])
    spectrum = np.fft.rfft((readings - slope) * taper, axis=0)
    return (bands @ (spectrum.real**2 + spectrum.imag**2)).reshape(-1, 2, 3)


@functools.lru_cache(16)
def _bands(n: int, rate: float) -> tuple[Array, Array, Array]:
    taper = np.hanning(n + 2)[1:-1, None]
    share = np.fft.rfftfreq(n, 1 / rate) / min(_TOP, rate / 2)
    bands = 1.0 * ((share >= _EDGES[:-1, None]) & (share < _EDGES[1:, None]))
    vibration = np.sin(np.pi / 2 * share) ** 4 * (share <= 1)  # motion hardly shows in it
    bands = np.vstack([np.where(bands.any(1, keepdims=True), bands, vibration), vibration])
    bands /= bands.sum(1, keepdims=True) * rate * (taper**2).sum()
    return taper, np.linspace(0, 1, n)[:, None], bands
