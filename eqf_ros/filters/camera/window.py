"""The window of clones: which slot holds which frame, and how far the camera has come in it."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.blocks import Clones
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.eqf import EqF
from eqf_ros.lie import so3

_SURE = 3.0  # standard deviations


class CloneWindow:
    """Everything here is in the order of time, oldest first."""

    def __init__(self, eqf: EqF, rig: CameraRig, size: int) -> None:
        self._eqf, self._rig, self.clones = eqf, rig, eqf.add(Clones(size))
        self.size, self.filled = size, 0
        self.slots = np.arange(size)
        self.motions = np.zeros((size, 3, 3))  # the rig's, at each frame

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
        return self.clones.at.start + 6 * self.slots[:, None] + np.arange(6)

    def add(self, motion: Array, twist: Array) -> None:
        """Let the oldest clone become the pose from which this image was taken."""
        self.slots, self.filled = (self.slots + 1) % self.size, min(self.filled + 1, self.size)
        self.motions, rig = np.concatenate([self.motions[1:], motion[None]]), self._rig
        self.clones.T_world_cam[self.slots[-1]] = rig.pose.in_world(self._eqf.navigation.state)
        self._eqf.assign(
            self.columns[-1],
            np.column_stack([np.eye(6), twist]),
            np.concatenate([rig.pose.columns, rig.offset.columns]),
        )

    def chord(self) -> tuple[Array, Array, Array]:
        """Return the longest way (3,) to the newest clone, its derivative (3, 12), and its columns.

        The derivative is that of the way as the newest clone sees it.
        """
        centres = self.centres[-self.filled :]
        ways = centres[-1] - centres
        first = int((ways * ways).sum(1).argmax())
        by_clone = np.hstack([-so3.hat(centres[first]), np.eye(3)])
        columns = self.columns[[first - self.filled, -1]].ravel()
        return ways[first], np.hstack([-by_clone, by_clone]), columns

    def has_baseline(self) -> bool:
        """Tell whether the camera has surely moved. If not, what shows parallax moves itself."""
        way, H, columns = self.chord()
        P = H @ self._eqf.covariance[columns][:, columns] @ H.T
        across = P.trace() - way @ P @ way / (way @ way + 1e-18)  # along it is a matter of scale
        return bool(way @ way > _SURE**2 * 1.5 * across)
