"""Aligning each feature with the patch in which it was first seen.

Optical flow from frame to frame lets a feature slide a little each time, and the filter takes the
sum for motion. Matching against the first patch, under an affine warp and a change of exposure,
leaves an error that does not grow. The method is inverse-compositional Lucas-Kanade, so all that
depends on the patch is prepared once and a step is one matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from eqf_ros.arrays import Array

RADIUS = 7
_SIDE = 2 * RADIUS + 1
_FAINTEST = 1.0  # mean squared gradient in the weaker direction, (grey levels / px)²
_STIFFNESS = 0.02  # holds back the parts of the warp that the patch says little about


def _grid(radius: int) -> Array:
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    return np.array([x, y, np.ones_like(x)], np.float32)


_GRID, _WIDE_GRID = _grid(RADIUS), _grid(RADIUS + 1)
_DAMPING = np.diag(np.tile([_STIFFNESS * RADIUS**2 / 3, _STIFFNESS * RADIUS**2 / 3, 1e-6], 2))
_IDENTITY = np.eye(3, dtype=np.float32)


@dataclass
class Patches:
    """The first appearance of n features, and where each is now."""

    warps: Array  # (n, 2, 3) float32, from a patch's own x, y, 1 to the image
    # (n, 7, pixels) float32. Times the image's pixels, six rows give the step of the warp and the
    # last gives the correlation with the patch, each scaled by the image's contrast.
    probes: Array

    @classmethod
    def cut(cls, image: Array, uv: Array) -> tuple[Patches, Array]:
        """Return the patches at `uv` (n, 2) of a float32 image, and which of them have texture."""
        warps = np.empty((len(uv), 2, 3), np.float32)
        warps[:, :, :2], warps[:, :, 2] = np.eye(2), uv
        wide = _sample(image, warps, _WIDE_GRID).reshape(-1, _SIDE + 2, _SIDE + 2)
        gradient = np.empty((len(uv), 2, _SIDE, _SIDE), np.float32)
        np.subtract(wide[:, 1:-1, 2:], wide[:, 1:-1, :-2], out=gradient[:, 0])
        np.subtract(wide[:, 2:, 1:-1], wide[:, :-2, 1:-1], out=gradient[:, 1])
        patch = wide[:, 1:-1, 1:-1].reshape(len(uv), 1, -1)
        patch = patch - patch.mean(2, keepdims=True)
        contrast = np.sqrt(patch @ patch.swapaxes(1, 2)) + 1e-3
        patch /= contrast

        # Whatever a change of brightness or contrast could do says nothing about the warp.
        slopes = (gradient.reshape(len(uv), 2, 1, -1) * (0.5 * _GRID)).reshape(len(uv), 6, -1)
        slopes -= slopes.mean(2, keepdims=True)
        slopes -= (slopes @ patch.swapaxes(1, 2)) * patch
        H = (slopes @ slopes.swapaxes(1, 2)).astype(float)
        xx, yy, xy = H[:, 2, 2], H[:, 5, 5], H[:, 2, 5]
        weaker = (xx + yy - np.hypot(xx - yy, 2 * xy)) / 2
        solver = np.linalg.inv(H + (xx + yy + 1e-3)[:, None, None] / 2 * _DAMPING) * contrast
        probes = np.concatenate([solver.astype(np.float32) @ slopes, patch], 1)
        return cls(warps, probes), weaker > _FAINTEST * _SIDE**2

    @property
    def uv(self) -> Array:
        """The features' pixels (n, 2)."""
        return self.warps[:, :, 2]

    def align(self, image: Array, steps: int) -> Array:
        """Move the warps onto a float32 image. Return each patch's correlation (n,) with it."""
        undo = np.empty((len(self.warps), 3, 3), np.float32)
        undo[:] = _IDENTITY
        for _ in range(steps):
            pixels = _sample(image, self.warps, _GRID)
            answer = (self.probes @ pixels[:, :, None])[:, :, 0]
            step = answer[:, :6] / np.maximum(answer[:, 6:], 1.0)
            undo[:, :2] = _IDENTITY[:2] - step.reshape(-1, 2, 3)
            self.warps = self.warps @ undo
        pixels -= (pixels @ _GRID[2] / _SIDE**2)[:, None]
        return answer[:, 6] / (np.sqrt(np.einsum("np,np->n", pixels, pixels)) + 1e-3)

    def stretch(self) -> Array:
        """Return how far (n,) each warp is from a rotation, as a change of length."""
        (a, b), (c, d) = self.warps[:, :, :2].transpose(1, 2, 0)
        return np.abs(np.hypot(a + d, b - c) / 2 - 1) + np.hypot(a - d, b + c) / 2

    def __getitem__(self, rows: Array) -> Patches:
        return Patches(self.warps[rows], self.probes[rows])

    def __setitem__(self, rows: Array, other: Patches) -> None:
        self.warps[rows], self.probes[rows] = other.warps, other.probes

    def __add__(self, other: Patches) -> Patches:
        return Patches(
            np.concatenate([self.warps, other.warps]), np.concatenate([self.probes, other.probes])
        )


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    x, y = warps[:, 0] @ grid, warps[:, 1] @ grid
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
