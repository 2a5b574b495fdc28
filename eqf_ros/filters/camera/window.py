"""The sliding window of clones: which slot holds which frame, and how far the camera has moved."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.blocks import Clones
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.covariance import part
from eqf_ros.filters.eqf import EqF
from eqf_ros.lie import so3

_SIGNIFICANT = 3.0  # standard deviations
_IDENTITY = np.eye(6)


class CloneWindow:
    """A ring buffer over the clones' slots. Every array here is ordered from oldest to newest."""

    def __init__(self, eqf: EqF, rig: CameraRig, size: int) -> None:
        self._eqf = eqf
        self._rig = rig
        self.clones = eqf.add(Clones(size))
        self.size = size
        self.filled = 0
        self.t = np.zeros(size)
        self.motions = np.zeros((size, 3, 3))  # `Frame.motion` of each
        self._slots = np.arange(size)
        self._columns = np.arange(6 * size).reshape(size, 6)  # counted from the first clone's

    @property
    def poses(self) -> Array:
        """T_world_cam (size, 4, 4)."""
        return self.clones.T_world_cam[self._slots]

    @property
    def centres(self) -> Array:
        """The camera's positions (size, 3), m."""
        return self.clones.T_world_cam[self._slots, :3, 3]

    @property
    def columns(self) -> Array:
        """The clones' columns (size, 6) in the filter's error."""
        return self.clones.at.start + self._columns

    def add(self, t: float, motion: Array) -> None:
        """Replace the oldest clone by the pose from which the newest image was taken."""
        self._slots = (self._slots + 1) % self.size
        self._columns = (self._columns + 6) % (6 * self.size)
        self.filled = min(self.filled + 1, self.size)
        self.t = np.concatenate([self.t[1:], [t]])
        self.motions = np.concatenate([self.motions[1:], motion[None]])

        # The clone has the error of the camera's pose, and that which a wrong time offset causes.
        rig = self._rig
        self.clones.T_world_cam[self._slots[-1]] = rig.pose.in_world(self._eqf.navigation.state)
        self._eqf.assign(
            self.columns[-1],
            np.concatenate([_IDENTITY, rig.pose_by_offset(motion)], 1),
            np.concatenate([rig.pose.columns, rig.offset.columns]),
        )

    def longest_baseline(self) -> tuple[Array, Array, Array]:
        """Return the longest displacement (3,) from any clone to the newest, in m.

        Also return its derivative (3, 12) by the errors of those two clones, and their columns.
        It is that of the displacement in the newest camera's frame, expressed in the world's axes.
        """
        centres = self.centres[-self.filled :]
        displacements = centres[-1] - centres
        farthest = int((displacements**2).sum(1).argmax())
        by_clone = np.concatenate([-so3.hat(centres[farthest]), so3.IDENTITY], 1)
        columns = self.columns[[farthest - self.filled, -1]].ravel()
        return displacements[farthest], np.concatenate([-by_clone, by_clone], 1), columns

    def by_accelerations(self) -> tuple[Array, Array]:
        """Return how the path's bends depend on the errors of the k filled clones.

        A bend is the change of the mean velocity from one interval to the next, in m/s. The result
        is the derivative (3 (k - 2), 6 k), and its columns.
        """
        k = self.filled
        velocities = np.diff(np.eye(k), axis=0) / np.diff(self.t[-k:])[:, None]
        bends = np.diff(velocities, axis=0)  # (k - 2, k), by each centre
        by_clone = np.empty((3, k, 6))
        by_clone[:, :, :3] = -so3.hat(self.centres[-k:]).swapaxes(0, 1)
        by_clone[:, :, 3:] = so3.IDENTITY[:, None]
        H = bends[:, None, :, None] * by_clone
        return H.reshape(3 * (k - 2), 6 * k), self.columns[-k:].ravel()

    def has_baseline(self) -> bool:
        """Tell whether the camera has moved. If not, any parallax comes from moving objects."""
        displacement, H, columns = self.longest_baseline()
        P = H @ part(self._eqf.covariance, columns) @ H.T
        squared_length = displacement @ displacement
        # The variance along the displacement is mostly that of the scale, which does not count.
        along = displacement @ P @ displacement / (squared_length + 1e-18)
        per_axis = (P.trace() - along) / 2
        expected_of_noise = 3 * per_axis
        return bool(squared_length > _SIGNIFICANT**2 * abs(expected_of_noise))
