"""The pixels of each live track in the frames of the clone window."""

from __future__ import annotations

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.samples import Tracks


class TrackTable:
    """One row per track, sorted by id, and one column per frame, oldest first."""

    def __init__(self, frames: int) -> None:
        self.ids = np.empty(0, np.int64)
        self.uv = np.empty((0, frames, 4))  # in both cameras
        self.seen = np.empty((0, frames), bool)

    def add(self, tracks: Tracks, keep_ended: bool = False) -> None:
        """Append a frame. The oldest one leaves, and as a rule every track that had ended."""
        alive = np.arange(len(self.ids)) if keep_ended else self.seen[:, -1].nonzero()[0]
        ids = np.sort(np.concatenate([self.ids[alive], tracks.ids]))
        ids = np.concatenate([ids[:1], ids[1:][ids[1:] != ids[:-1]]])
        old, new = ids.searchsorted(self.ids[alive]), ids.searchsorted(tracks.ids)
        uv = np.zeros((len(ids), *self.uv.shape[1:]))
        seen = np.zeros(uv.shape[:2], bool)
        uv[old, :-1], seen[old, :-1] = self.uv[alive, 1:], self.seen[alive, 1:]
        uv[new, -1, :2], seen[new, -1] = tracks.uv, True
        uv[new, -1, 2:] = np.nan if tracks.uv2 is None else tracks.uv2
        self.ids, self.uv, self.seen = ids, uv, seen

    def find(self, ids: Array) -> tuple[Array, Array]:
        """Return which of `ids` are in the newest frame, and their rows."""
        if not len(self.ids):
            return np.zeros(len(ids), bool), np.empty(0, int)
        rows = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        found = (self.ids[rows] == ids) & self.seen[rows, -1]
        return found, rows[found]

    def spend(self, rows: Array) -> None:
        """Forget the views in `rows`, so that none is used twice. A live track starts anew."""
        self.seen[rows] = False
