"""The window of clones: which slot holds which frame, and how far the camera has come in it."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.bending import bend_map
from eqf_ros.filters.camera.blocks import Clones
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import EqF, Step
from eqf_ros.lie import se3, so3

_SURE = 3.0  # standard deviations
_SAME = np.eye(6)


class CloneWindow:
    """Everything here is in the order of time, oldest first."""

    def __init__(self, eqf: EqF, rig: CameraRig, size: int) -> None:
        self._eqf, self._rig, self.clones = eqf, rig, eqf.add(Clones(size))
        self.size, self.filled = size, 0
        self.slots = np.arange(size)
        self._columns = np.arange(6 * size).reshape(size, 6)  # within the bank
        self.motions = np.zeros((size, 3, 3))  # the rig's, at each frame
        self.t, self._twists = np.zeros(size), np.zeros((size, 6))

    @property
    def poses(self) -> Array:
        """T_world_cam (size, 4, 4)."""
        return self.clones.T_world_cam[self.slots]

    @property
    def centres(self) -> Array:
        """The camera's positions (size, 3)."""
        return self.clones.T_world_cam[self.slots, :3, 3]

    @property
    def columns(self) -> Array:
        """The columns (size, 6) of the error."""
        return self.clones.at.start + self._columns

    def add(self, t: float, motion: Array, twist: Array) -> None:
        """Let the oldest clone become the pose from which this image was taken."""
        self.slots, self.filled = (self.slots + 1) % self.size, min(self.filled + 1, self.size)
        self._columns = (self._columns + 6) % (6 * self.size)
        self.motions, rig = np.concatenate([self.motions[1:], motion[None]]), self._rig
        self.t = np.concatenate([self.t[1:], [t]])
        self._twists = np.concatenate([self._twists[1:], twist[None]])
        self.clones.T_world_cam[self.slots[-1]] = rig.pose.in_world(self._eqf.navigation.state)
        self._eqf.assign(
            self.columns[-1],
            np.concatenate([_SAME, twist[:, None]], 1),
            np.concatenate([rig.pose.columns, rig.offset.columns]),
        )

    def chord(self) -> tuple[Array, Array, Array]:
        """Return the longest way (3,) to the newest clone, its derivative (3, 12), and its columns.

        The derivative is that of the way as the newest clone sees it.
        """
        centres = self.centres[-self.filled :]
        ways = centres[-1] - centres
        first = int((ways * ways).sum(1).argmax())
        by_clone = np.concatenate([-so3.hat(centres[first]), so3.IDENTITY], 1)
        columns = self.columns[[first - self.filled, -1]].ravel()
        return ways[first], np.concatenate([-by_clone, by_clone], 1), columns

    def bends(self, step: Step) -> tuple[float, float]:
        """Return the squared noise of the accelerometer that explains a step, and what is expected.

        See `bending`.
        """
        if (k := self.filled) < 5:
            return 0.0, 0.0
        navigation, offset = self._eqf.navigation, self._rig.offset
        imu = self.poses[-k:, :3] @ se3.inverse(self._rig.pose.T_imu_cam)[:, 3]
        wander = offset.drift**2 * float(navigation.state.v @ navigation.state.v)
        B = bend_map(self.t[-k:], navigation.densities[3], wander, imu, self._twists[-k:])
        columns = np.concatenate([self.columns[-k:].ravel(), offset.columns])
        moved, fallen = step.delta[columns] @ B, (step.root.take(columns, 1) @ B).ravel()
        return float(moved @ moved), float(fallen @ fallen)

    def has_baseline(self) -> bool:
        """Tell whether the camera has surely moved. If not, what shows parallax moves itself."""
        way, H, columns = self.chord()
        P = H @ part(self._eqf.covariance, columns) @ H.T
        across = P.trace() - way @ P @ way / (way @ way + 1e-18)  # along it is a matter of scale
        return bool(way @ way > _SURE**2 * 1.5 * across)
