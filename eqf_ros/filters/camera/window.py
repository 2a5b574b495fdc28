"""The window of clones: which slot holds which frame, and how far the camera has come in it."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.filters.camera.blocks import Clones
from eqf_ros.filters.camera.rig import CameraRig
from eqf_ros.filters.eqf import EqF
from eqf_ros.lie import se3, so3

_SURE = 3.0  # standard deviations


class CloneWindow:
    """Everything here is in the order of time, oldest first."""

    def __init__(self, eqf: EqF, rig: CameraRig, size: int) -> None:
        self._eqf, self._rig, self.clones = eqf, rig, eqf.add(Clones(size))
        self.size, self.filled = size, 0
        self.slots = np.arange(size)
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
        return self.clones.at.start + 6 * self.slots[:, None] + np.arange(6)

    def add(self, t: float, motion: Array, twist: Array) -> None:
        """Let the oldest clone become the pose from which this image was taken."""
        self.slots, self.filled = (self.slots + 1) % self.size, min(self.filled + 1, self.size)
        self.motions, rig = np.concatenate([self.motions[1:], motion[None]]), self._rig
        self.t = np.append(self.t[1:], t)
        self._twists = np.concatenate([self._twists[1:], twist[None]])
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

    def bends(self, errors: Array) -> Array:
        """Return the accelerometer's noise (m, 3 k) that explains each of the `errors` (m, n).

        It is in standard deviations. A steady acceleration gives none, and nor does a path that
        is only scaled or turned.
        """
        if (k := self.filled) < 5:
            return np.zeros((len(errors), 0))
        t, density = self.t[-k:] - self.t[-k], self._eqf.navigation.densities[3]
        early, late = np.minimum(t, t[:, None]), np.maximum(t, t[:, None])
        free = np.linalg.svd(np.vander(t, 3).T)[2][3:]
        felt = density**2 * free @ (early**2 * (late / 2 - early / 6)) @ free.T
        # A wandering time offset bends the path too, and takes its share.
        v, drift = self._eqf.navigation.state.v, self._rig.offset.drift
        both = felt + drift**2 * (v @ v) * free @ early @ free.T
        own = errors[:, self.columns[-k:]]
        own -= errors[:, self._rig.offset.at, None] * self._twists[-k:]
        imu = self.poses[-k:, :3] @ se3.inverse(self._rig.pose.T_imu_cam)[:, 3]
        shifts = own[..., 3:] + np.cross(own[..., :3], imu)
        W = np.linalg.cholesky(felt).T @ np.linalg.solve(both, free)
        noise, path = (W @ shifts).reshape(len(errors), -1), W @ imu
        rigid = np.concatenate([path[:, :, None], so3.hat(path)], 2).reshape(-1, 4)
        basis = np.linalg.qr(rigid)[0]
        return (noise - noise @ basis @ basis.T) * (len(rigid) / (len(rigid) - 4)) ** 0.5

    def has_baseline(self) -> bool:
        """Tell whether the camera has surely moved. If not, what shows parallax moves itself."""
        way, H, columns = self.chord()
        P = H @ self._eqf.covariance[columns][:, columns] @ H.T
        across = P.trace() - way @ P @ way / (way @ way + 1e-18)  # along it is a matter of scale
        return bool(way @ way > _SURE**2 * 1.5 * across)
