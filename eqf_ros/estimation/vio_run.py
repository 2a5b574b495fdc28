"""One run of the camera filter, from a start until it is lost."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.estimation.estimate import Estimate, Health
from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.estimation.imu_noise import ImuNoise
from eqf_ros.estimation.start import Start
from eqf_ros.estimation.visual_aid import VisualAid
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.samples import Tracks


class VioRun:
    """A filter on the semi-direct bias symmetry with a camera as its only aid."""

    def __init__(self, start: Start, imu: ImuBuffer) -> None:
        """Begin at `start`, and catch up through its frames."""
        settings, self._imu = start.settings, imu
        self._noise = ImuNoise(settings.imu)
        navigation = SemiDirectBias(start.state, np.zeros(12), settings.imu.gravity)
        self.eqf = EqF(navigation, start.covariance, settings.msceqf.curvature_correction)
        self.aid = VisualAid(self.eqf, settings)
        self.msceqf = self.aid.msceqf
        self.t = self.time_of(start.frames[0])
        for tracks in start.frames:
            self.step(tracks, 0.0)

    def time_of(self, tracks: Tracks) -> float:
        """Return a frame's time on the IMU's clock."""
        return self.aid.time_of(tracks)

    def coast(self, t: float) -> Array:
        """Move on to `t` with the IMU alone. Return the gyro's reading (3,) there."""
        block = self._imu.between(self.t, max(t, self.t))
        self.eqf.navigation.densities = self._noise.measure(block, self.msceqf.noise.gyro)
        self.eqf.propagate(block)
        self.t = float(block.t[-1])
        return block.gyro[-1]

    def step(self, tracks: Tracks, still: float) -> None:
        """Move on to a frame and fuse it. The image has been still for `still` seconds."""
        self.aid.fuse(tracks, self.coast(self.time_of(tracks)), still)

    def estimate(self) -> Estimate:
        """Return the state at `t`."""
        state, covariance = self.eqf.navigation.state, self.eqf.physical_covariance()
        return Estimate(
            self.t,
            state.R,
            state.v,
            state.p,
            state.bias[:3],
            state.bias[3:],
            covariance[:15, :15],
            self.aid.calibration(covariance),
            self.aid.figures(),
        )

    def health(self, estimate: Estimate) -> Health:
        """Judge the run by its latest estimate."""
        return self.aid.health(estimate)
