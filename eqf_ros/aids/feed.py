"""A sensor's samples on their way to its aid. A feed outlives runs, and an aid does not."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqf_ros.aids.status import Health
from eqf_ros.arrays import Array
from eqf_ros.filters.inertial import InertialState
from eqf_ros.filters.weighting import OutlierPolicy
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_check import ImuCheck
from eqf_ros.intake.imu_noise import ImuNoise
from eqf_ros.intake.series import Series
from eqf_ros.settings.root import Settings
from eqf_ros.warning_counter import WarningCounter

MOST_WAITING = 200  # samples that the filter has not reached yet
OLDEST_ROW = 1.0  # s


@dataclass
class Context:
    """What all parts of one estimator share."""

    settings: Settings
    imu: ImuBuffer
    noise: ImuNoise
    imu_check: ImuCheck
    warnings: WarningCounter
    outlier_policy: OutlierPolicy
    datum: Array | None = None  # (3,) the origin of ENU, once a fix has given one
    continues: bool = False  # whether a pose has been given
    # After a run that nothing contradicted: its state and covariance (15, 15) at a later time.
    last_run_at: Callable[[float], tuple[InertialState, Array] | None] | None = None
    # Given a rangefinder: when it last saw the ground about a time, and where in the IMU frame.
    ground: Callable[[float], tuple[float, Array] | None] = lambda t: None
    # Whether a multirotor's drag shows that it moves at a time, however still the image is.
    is_cruising: Callable[[float], bool] = lambda t: False
    yield_to_caller: Callable[[], None] = lambda: None  # to be called every few ms of long work


class Feed:
    """Holds samples until the filter has reached their time."""

    kinds: tuple[type, ...] = ()  # of checked samples that it wants
    awaited = ""  # one such sample in words, if the filter can initialise from it
    sets_pace = False  # whether the filter steps from one of its samples to the next
    taken_t = -np.inf  # s, of the last sample that it gave out
    complaint = ""  # why its samples cannot be used
    warning = ""  # something that it found wrong with the sensor
    findings: Sequence[str] = ()  # what its aid has found wrong with the calibration, and put right
    diagnosis = ""  # the probable cause of a failure; it explains one, and never causes one

    def __init__(self, context: Context) -> None:
        self.context = context
        self.clear()

    def clear(self) -> None:
        """Forget the samples. Time may then begin anywhere."""

    def restart_reason(self, sample: Any) -> str:
        """Return why this sample makes a restart necessary, or nothing if it does not."""
        return ""

    def after_restart(self) -> None:
        """Prepare for that sample, once the run has ended."""

    def push(self, sample: Any) -> None:
        """Take a checked sample, in the order of arrival."""

    def take(self, t: float) -> Any:
        """Return what is next to be fused by a filter that stands at `t`, or None."""

    def offer(self, since: float) -> Any:
        """Return the next sample after `since` that an initialisation can use, or None."""

    def time_of(self, taken: Any) -> float:
        """Return the time on the IMU's clock of what was taken."""
        return taken.t

    def hear(self, health: Health) -> None:
        """Learn how the estimator is doing."""


class SeriesFeed(Feed):
    """Gives the recent rows of a series as one block, at most every `period` seconds."""

    series: Series
    period: float

    def clear(self) -> None:
        self._blocks: deque[Any] = deque(maxlen=5 * MOST_WAITING)
        self.taken_t = -np.inf

    def push(self, sample: Any) -> None:
        self._blocks.append(sample)

    def take(self, t: float) -> Any:
        if not self._blocks or t - self.taken_t < self.period:
            return None
        rows = self.series.rows(self.series.joined(self._blocks))
        self._blocks.clear()
        if (later := rows[:, 0] > t).any():
            self._blocks.append(self.series.of(rows[later][-5 * MOST_WAITING :]))
        size = np.abs(rows[:, 1:]).sum(1)
        usable = ~later & (rows[:, 0] > t - OLDEST_ROW) & (size > 1e-100) & (size < 1e100)
        if not usable.any():
            return None
        self.taken_t = t
        return self.series.of(rows[usable])
