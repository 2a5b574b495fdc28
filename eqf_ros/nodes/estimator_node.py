"""estimator_node: tracks and checked samples in; odometry, TF and health out."""

from __future__ import annotations

import dataclasses
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from eqf_ros.aids.status import AXES, Health, State
from eqf_ros.autopilot.handover import Handover
from eqf_ros.errors import EqfError
from eqf_ros.estimation.estimate import Estimate
from eqf_ros.estimation.estimator import Estimator
from eqf_ros.intake.imu_buffer import CLOCK_LEAP
from eqf_ros.intake.series import IMU, beside_imu
from eqf_ros.nodes.base import EqfNode, spin
from eqf_ros.nodes.estimator.last_pose import LastPose
from eqf_ros.nodes.estimator.publishing import Outputs
from eqf_ros.nodes.estimator.services import DATUM, Services
from eqf_ros.nodes.inputs.losses import Losses
from eqf_ros.nodes.inputs.rig import Rig
from eqf_ros.nodes.transport import wire
from eqf_ros.nodes.transport.inbox import Inbox
from eqf_ros.nodes.transport.waiting import Waiter
from eqf_ros.samples import ImuBlock, Sample
from eqf_ros.settings.rig_check import has_stereo, require_camera_pose
from eqf_ros.settings.schema import with_values

_LEVELS = {
    State.WAITING: DiagnosticStatus.WARN,
    State.TRACKING: DiagnosticStatus.OK,
    State.DEGRADED: DiagnosticStatus.WARN,
    State.LOST: DiagnosticStatus.ERROR,
}
_PATIENCE = 5.0  # s of IMU samples for which a sensor that may not exist is awaited
_STALE = 0.1  # s; odometry that a backlog has made this old is not sent
_OLDEST = 0.25  # s by the clock, for the same
_IMU_SILENCE = 0.5  # s
_YIELD_PERIOD = 0.008  # s between two looks at the IMU during an initialisation
_BUDGET = 0.1  # s of work on the frames that are waiting; older ones are dropped


class EstimatorNode(EqfNode):
    """Publishes odometry only while it is fresh, and has lately been aided."""

    writable = (DATUM,)

    def __init__(self) -> None:
        super().__init__("estimator_node")
        self.load_kernels()
        self._in = {"tracks": wire.table_inbox(self, "eqf/tracks", 10)}
        for name in ("imu", "gnss", *(series.name for series in beside_imu())):
            self._in[name] = wire.table_inbox(self, f"eqf/{name}")
        self.beside: Callable[[], None] = lambda: None  # steps the other nodes of this process
        self._blocks: deque[ImuBlock] = deque()  # taken, and not yet pushed
        self._sent_t = -np.inf
        self._yielded_t = 0.0
        self.waking = [self._in["imu"]]  # whatever else comes has to wait for the IMU anyway
        self.frames = self.settings.output.prefixed(bool(self.settings.gnss.datum))
        self._outputs = Outputs(self, self.frames)
        self._rig = Rig(self, self.settings)
        self._requests = Services(self, self)
        self._mountings: dict[str, tuple[float, ...]] = {}  # those of TF that are in use
        self._handover: Handover | None = None
        self._losses = Losses("for lack of time to fuse them")
        self._dropped, self._frame_cost = 0, 0.0  # s
        self.estimator: Estimator | None = None
        self._filter = ""
        self.health = Health(State.WAITING, "no IMU sample has arrived")
        self.last: Estimate | None = None
        self._kept = LastPose(self.get_fully_qualified_name())
        self._earlier: Estimate | None = None  # the last estimate of a process that was killed
        self._missed: Inbox | None = None  # the IMU since then
        if self._kept.is_left:
            self._missed = wire.table_inbox(self, "eqf/imu", latched=True)
        self._figures: dict[str, float] = {}
        self._imu_samples = self._odometries = self._jumps = 0
        self._on_clock = False
        self._late = 0.0
        self._first_imu_time = np.inf  # by the wall clock
        self._imu_time = np.inf  # by `steady_time`
        self._imu_t = self._due = -np.inf

    def inboxes(self) -> dict[Inbox, bool]:
        needed = {"imu"} | ({"tracks"} if "vio" in (self._filter, self.settings.filter) else set())
        return {inbox: name in needed for name, inbox in self._in.items()}

    def status(self) -> tuple[bytes, str, dict[str, Any], list[str]]:
        health, estimator = self.health, self.estimator
        figures = {
            "state": health.state.value,
            "reason": health.reason,
            "filter": self._filter,
            "resets": estimator.resets if estimator else 0,
            "jumps": self._jumps,
            "frames": self._in["tracks"].count,
            "frames_lost": (lost := self._in["tracks"].lost + self._dropped),
            "imu_samples": self._imu_samples,
            "odometry_messages": self._odometries,
            **{name: round(value, 3) for name, value in self._figures.items()},
        }
        for aid in self.last.aids if self.last else ():
            if self.last and aid.used_t > -np.inf:
                figures[f"{aid.name}_constrains"] = " ".join(a for a in AXES if a in aid.constrains)
                figures[f"{aid.name}_age"] = round(self.last.t - aid.used_t, 3)
        message = f"{health.state.value}: {health.reason}".removesuffix(": ")
        level = _LEVELS[health.state]
        withheld = estimator.output.silence if estimator else ""
        if losing := self._losses.judge(self._in["tracks"].count - self._dropped, lost):
            level = max(level, DiagnosticStatus.WARN)
            message = f"{message}; {losing}"
            self.log(losing)
        if self._late:
            withheld = f"the IMU's samples are {self._late:.1f} s old"
        if withheld:
            level = DiagnosticStatus.ERROR
            message = f"{message}; no odometry: {withheld}"
        warnings = [*self._rig.warnings, *(estimator.current_warnings if estimator else ())]
        if self._mountings != self._rig.mountings:
            warnings.append("TF gave a mounting after the filter had begun, too late to be used.")
        return level, message, figures, warnings

    def step(self) -> None:
        try:
            self._step()
        except EqfError:
            self._blocks.clear()  # or a lasting error would let them pile up
            raise

    def _step(self) -> None:
        early = self.last is None or time.monotonic() - self._first_imu_time < _PATIENCE
        taken = {
            name: inbox.take() if early else inbox.glance()
            for name, inbox in self._in.items()
            if name != "imu"
        }
        tracks = taken["tracks"]
        gnss = taken["gnss"]
        blocks = self._blocks
        now = self._yielded_t = time.monotonic()
        self._take_imu()
        if blocks:
            self._first_imu_time = min(self._first_imu_time, now)
            self._imu_time = self.steady_time()
        elif self._is_imu_silent() and self.health.state is not State.WAITING:
            self.show(Health(State.LOST, "the IMU is silent"))
        if self.uses_simulated_time:
            self._begin_again_if_looped()
        if blocks and self._imu_t == -np.inf:
            self._imu_t = blocks[0].t[0]
            self._earlier = self._kept.before(self._imu_t)
            blocks.extendleft(reversed(self._missed_blocks(self._imu_t)))
        self._rig.listen({"camera": tracks[-1].frame} if tracks and tracks[-1].frame else {}, early)
        if early and self._mountings != self._rig.mountings:
            self._mountings = self._rig.mountings
            self._filter = ""
            self.settings = with_values(self.settings, self._mountings)
        if early and self._filter in ("vio", "fused"):  # a second lens may come after the first
            was_stereo = has_stereo(self.settings)
            if self.has_lens() and has_stereo(self.settings) != was_stereo:
                self._filter = ""
        if self._filter in ("", "attitude"):
            self._choose_filter(now - self._first_imu_time > _PATIENCE)
        if self.estimator is None:
            return blocks.clear()

        # The filter waits for the IMU by itself, but it cannot go back for what comes after that.
        has_camera = self.settings.camera.T_imu_cam and self.settings.camera.intrinsics
        fused = tracks[-max(int(_BUDGET / (self._frame_cost + 1e-9)), 1) :]
        self._dropped += len(tracks) - len(fused)
        aids: list[Sample] = [wire.tracks_in(table) for table in fused if has_camera]
        aids += [
            wire.block_of(series, table) for series in beside_imu() for table in taken[series.name]
        ]
        aids += [
            wire.fix_of(row) for table in gnss for row in wire.checked(table, wire.FIX_COLUMNS)
        ]
        if tracks and not has_camera and self._filter == "fused":
            self.log("the camera is not used, for its calibration was not known at the start")
        for sample in aids:
            self._push(self.estimator, sample)
        for _ in range(len(blocks)):  # those that come meanwhile wait for their frames
            block = blocks.popleft()
            self._imu_t = block.t[-1]
            self._push(self.estimator, block)
            if not blocks or abs(blocks[-1].t[-1] - block.t[-1]) < _STALE:
                self._publish_odometry(self.estimator, float(block.t[-1]))
        if fused:  # one slow step, such as a start, is no overload
            cost = min((time.monotonic() - now) / len(fused), _BUDGET)
            self._frame_cost += 0.1 * (cost - self._frame_cost)

    def destroy_node(self) -> None:
        self._kept.forget()
        super().destroy_node()

    def report(self) -> None:
        self._outputs.states()
        self._rig.publish()
        super().report()

    def rest(self, waiter: Waiter, seconds: float) -> None:
        super().rest(waiter, 0.0 if self._blocks else seconds)

    def _is_imu_silent(self) -> bool:
        now = self.steady_time()
        self._imu_time = min(self._imu_time, now)  # simulated time may have gone back
        return now - self._imu_time > _IMU_SILENCE

    def _begin_again_if_looped(self) -> None:
        """A replay that goes back in time is a new flight, which begins at the origin."""
        stamps = [self._imu_t, *(block.t[0] for block in self._blocks)]
        steps_back = np.flatnonzero(np.diff(stamps) < -_IMU_SILENCE)
        if not len(steps_back):
            return
        for _ in range(steps_back[-1]):
            self._blocks.popleft()
        self.estimator = self.last = self._earlier = None
        self._filter = ""
        self._imu_t = self._blocks[0].t[0]
        self._outputs.clear()
        self.get_logger().info("simulated time went back, so the estimate begins at the origin")

    def _take_imu(self) -> None:
        blocks = [wire.block_of(IMU, table) for table in self._in["imu"].take()]
        self._blocks.extend(block for block in blocks if len(block.t))
        self._imu_samples += sum(len(block.t) for block in blocks)

    def _keep_publishing(self) -> None:
        """Keep the odometry flowing while a start is worked out."""
        if (now := time.monotonic()) - self._yielded_t < _YIELD_PERIOD or self.estimator is None:
            return
        self._yielded_t = now
        self.beside()
        try:
            self._take_imu()
        except EqfError as error:
            self.log(str(error))
        if self._blocks:
            with self.estimator.predicting_ahead(self._blocks) as t:
                self._publish_odometry(self.estimator, t)

    def _missed_blocks(self, t: float) -> list[ImuBlock]:
        """Return the samples from the last life's estimate until `t`, as far as they were kept."""
        inbox = self._missed
        self._missed = None
        blocks = []
        deadline = time.monotonic() + _IMU_SILENCE
        while inbox and inbox.subscription and self._earlier and time.monotonic() < deadline:
            blocks += [wire.block_of(IMU, table) for table in inbox.take() if len(table.rows)]
            if blocks and blocks[-1].t[-1] >= t:
                break
            time.sleep(0.005)
        if inbox:
            inbox.close()
        # A busy computer makes long blocks. Samples from long before would pass for a new flight.
        since = self._earlier.t - 0.1 if self._earlier else t
        return [
            ImuBlock(block.t[kept], block.gyro[kept], block.accel[kept])
            for block in blocks
            if block.t[-1] < t and (kept := block.t > since).any()
        ]

    def _choose_filter(self, waited: bool) -> None:
        name = self.settings.filter
        has_pose = bool(self.settings.camera.T_imu_cam)
        if name == "auto":
            if has_pose or self._in["tracks"].count:
                name = "vio"
            elif self._in["gnss"].count or waited:
                name = "ins" if self._in["gnss"].count else "attitude"
            else:
                return self.show(
                    Health(State.WAITING, "it is not yet clear which sensors there are")
                )
        if name == "vio" and not has_pose:  # TF may still give it
            self.show(Health(State.WAITING, "neither a file nor TF has given the camera's pose"))
            return require_camera_pose(self.settings.camera) if waited else None
        needs_lens = name == "vio" or (name == "fused" and has_pose and not waited)
        if needs_lens and not self.has_lens():
            return self.show(Health(State.WAITING, "the camera's calibration has not arrived"))
        if name != self._filter and self._imu_samples:
            settings = dataclasses.replace(self.settings, filter=name)
            self._filter = name
            self.estimator = Estimator(settings, self._earlier)
            self.estimator.during_initialisation(self._keep_publishing)
            self._handover = None if name == "attitude" else Handover(settings)
            if self._requests.datum:
                self.estimator.set_datum(self._requests.datum)

    def _push(self, estimator: Estimator, sample: Sample) -> None:
        estimates = estimator.push(sample)
        health = estimator.health
        for estimate in estimates:
            in_map = estimate.datum is not None or self._filter == "attitude"
            self._outputs.corrected(
                estimate, estimator.output, in_map, health.state is State.TRACKING
            )
            self.last = estimate
            self._figures = self._figures | estimate.figures
        if estimates:
            self._kept.keep(estimates[-1])
            self._outputs.views(estimates[-1], estimator.landmarks)
            self._figures["latency_ms"] = 1e3 * float(self._imu_t - estimates[-1].t)
        if estimates or isinstance(sample, ImuBlock):
            self.show(health)

    def _publish_odometry(self, estimator: Estimator, t: float) -> None:
        period = 1 / self.settings.output.odometry_rate
        is_due = not (0 < self._due - t - period < 0.5 or 0 <= self._sent_t - t < 0.5)
        if self._is_fresh(t) and is_due and (odometry := estimator.odometry()):
            self._sent_t = t
            self._due = min(max(self._due + period, t - period), t + 2 * period)
            self._odometries = self._odometries + 1
            self._jumps = odometry.jumps
            self._outputs.predicted(odometry)
            self._outputs.predicted_in_map(estimator.output)
            handover = self._handover if self._outputs.feeds_autopilot else None
            if handover and (offer := handover.take(estimator, odometry)):
                self._outputs.offer(offer)

    def _is_fresh(self, t: float) -> bool:
        """Judge a stamp by the node's clock, once one has shown that both are on the same."""
        age = self.get_clock().now().nanoseconds * 1e-9 - t
        self._on_clock |= abs(age) < _OLDEST
        self._late = age if self._on_clock and _OLDEST < age < CLOCK_LEAP else 0.0
        return not self._late

    def show(self, health: Health) -> None:
        before = self.health
        self.health = health
        if health.state is not before.state:
            self.report()
        if health == before:
            return
        if health.state is State.TRACKING:
            self.get_logger().info("tracking")
        else:
            is_routine = self.last is None and health.state is State.WAITING
            self.log(f"{health.state.value}: {health.reason}", repeat=2.0, is_routine=is_routine)


def main() -> int:
    return spin(EstimatorNode)


if __name__ == "__main__":
    sys.exit(main())
