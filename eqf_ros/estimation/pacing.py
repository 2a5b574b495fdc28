"""When a filter steps, if no camera sets its pace."""

from __future__ import annotations

import itertools

import numpy as np

from eqf_ros.estimation.imu_buffer import ImuBuffer
from eqf_ros.samples import ImuBlock

_PERIOD = 0.099  # s, the longest step
LONGEST_GAP = 0.5  # s between IMU samples; the attitude after a longer one is anyone's guess
GAP = f"the IMU was silent for more than {LONGEST_GAP:g} s"


def next_step(imu: ImuBuffer, t: float) -> float:
    """Return the time of the sample at which the step from `t` ends, or infinity if not yet due.

    Ending at a sample keeps a gap in one piece, so that its uncertainty is counted in full.
    """
    if imu.end - t < _PERIOD:
        return np.inf
    times = imu.between(t, min(t + _PERIOD + LONGEST_GAP, imu.end)).t[1:]
    return float(times[max(int(times.searchsorted(t + _PERIOD)) - 1, 0)])


def stretches(block: ImuBlock, imu: ImuBuffer) -> list[tuple[ImuBlock, bool]]:
    """Cut a block that is to follow `imu` at its long gaps. Say of each part if it follows one."""
    if not len(block.t):
        return []
    previous = imu.end if len(imu) else block.t[0]
    if block.t[-1] - previous <= LONGEST_GAP:
        return [(block, False)]
    after_gap = np.diff(block.t, prepend=previous) > LONGEST_GAP
    cuts = sorted({0, *np.flatnonzero(after_gap).tolist(), len(block.t)})
    return [
        (ImuBlock(block.t[a:b], block.gyro[a:b], block.accel[a:b]), bool(after_gap[a]))
        for a, b in itertools.pairwise(cuts)
    ]
