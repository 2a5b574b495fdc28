"""One flight of a firmware through a rendered room, on what a companion computer tells it."""

from __future__ import annotations

import contextlib
import mmap
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from eqf_ros.arrays import Array
from eqf_ros.autopilot.handover import Offer
from eqf_ros.errors import EqfError
from eqf_ros.estimation.recipes import uses
from eqf_ros.lie import se3, so3
from eqf_ros.recordings.results.states import Row
from eqf_ros.recordings.trajectory import Trajectory
from eqf_ros.samples import Image, ImuBlock, LocalFix
from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import with_values
from eqf_ros.simulation.firmware.arducopter import ArduCopter
from eqf_ros.simulation.firmware.imu_faults import HardLanding, spoiled
from eqf_ros.simulation.firmware.pilot import LEG, SIDE, Pilot
from eqf_ros.simulation.firmware.px4 import Px4
from eqf_ros.simulation.flight import FORWARD_CAMERA
from eqf_ros.simulation.imu import imu_errors, tones
from eqf_ros.simulation.multirotor import HOVER_THRUST, Multirotor
from eqf_ros.simulation.room import Room
from eqf_ros.vision.camera import Camera

# For how many seconds each lasts. They begin at full speed, on the second side of the square.
FAULTS = {
    "restart": 0.0,
    "darkness": 2.0,
    "dead-camera": np.inf,
    "imu-gap": 1.0,
    "gnss-outage": 6.0,
    "gyro-step": np.inf,
}
# These come with the motors and with the landing. After a hard landing the square is flown again.
STANDING_FAULTS = "motors-bias", "hard-landing"
_TILTED = se3.pose(so3.exp(np.array([0.0, 0.35, 0.0])), np.zeros(3))
CAMERA = replace(
    FORWARD_CAMERA,
    T_imu_cam=tuple((_TILTED @ np.reshape(FORWARD_CAMERA.T_imu_cam, (4, 4))).ravel().tolist()),
)
_CAMERA_RATE, _RECORDED = 20.0, 200.0  # Hz
_ROOM = np.array([[-6.0, -6.0, -0.25], [6.0, 6.0, 4.0]])  # m about the middle of the square
_BIAS_SIGMA = np.array([0.006, 0.12])  # rad/s and m/s²
_VIBRATION, _SHAKING = 1.5, 0.004  # m/s² of the rotors' tones in a hover; m/s²/√Hz of broadband
_REACTION = 1.0  # s without odometry, after which a pilot may land
_LONGEST_WAIT, _LONGEST = 45.0, 110.0  # s


class Companion(Protocol):
    """The estimator, with its end of the MAVLink connection."""

    epoch: float  # its clock's time at the firmware's boot
    rows: list[Row]
    offers: list[Offer]
    history: list[tuple[float, str]]  # when each reason not to be tracking began

    def step(self, t: float, image: Image | None, faults: set[str]) -> None:
        """Work up to `t` s after the boot. `faults` are those that hold now."""

    def figures(self) -> dict[str, Any]:
        """Return frames, CPU time, resets and warnings, as for any run."""

    def close(self) -> None:
        """End whatever it has started."""


@dataclass(frozen=True)
class Plan:
    """`parameters` are the firmware's, beyond those that the docs advise."""

    binary: Path
    faults: tuple[str, ...] = ()
    seed: int = 0
    parameters: Mapping[str, float] = field(default_factory=dict)
    wind: float = 0.0  # m/s
    pilot_lands: bool = False  # once the odometry has stopped, and does not wait for the failsafe


@dataclass(frozen=True)
class Flown:
    """What happened. Times are on the companion's clock."""

    firmware: str
    outcome: str  # the pilot's last phase, or "hit a wall"
    truth: Trajectory
    imu: ImuBlock  # as the firmware was given it
    began: dict[str, float]  # each phase, and the "fault"
    said: list[tuple[float, str]]  # by the firmware, to the pilot
    log: str  # what it printed
    companion: Companion
    flights: int = 0  # that have ended on the ground


def fly(plan: Plan, settings: Settings, make: Callable[[Settings], Companion]) -> Flown:
    """Fly the square. `make` is given the settings with the firmware's address."""
    kind = firmware_of(plan.binary)
    gnss = uses(settings.filter, LocalFix)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="eqf_sitl_")))
        firmware = kind(plan.binary.resolve(), folder, gnss, plan.parameters)
        stack.callback(firmware.close)
        companion = make(with_values(settings, {"autopilot.address": firmware.companion}))
        stack.callback(companion.close)
        pilot = Pilot(firmware.pilot, kind is Px4, 1 + ("hard-landing" in plan.faults))
        stack.callback(pilot.transport.close)
        return _flown(plan, settings, firmware, pilot, companion)


def _flown(
    plan: Plan, settings: Settings, firmware: ArduCopter | Px4, pilot: Pilot, companion: Companion
) -> Flown:
    rng = np.random.default_rng(plan.seed)
    dt = firmware.step_s
    vehicle = Multirotor(rng.uniform(-np.pi, np.pi), settings.imu.gravity, rng, plan.wind)
    walls = _ROOM + vehicle.R @ [SIDE / 2, SIDE / 2, 0.0]
    room = Room(Camera.from_settings(settings.camera), walls[0], walls[1], 0.008, plan.seed)
    T_imu_cam = np.reshape(settings.camera.T_imu_cam, (4, 4))
    times = np.arange(dt, _LONGEST * pilot.wanted_flights, dt)
    errors = imu_errors(times, settings.imu, _BIAS_SIGMA, 0.0, rng, _SHAKING)[1]
    shaking = tones(times, _VIBRATION, rng)
    commands = np.zeros(4)
    frame = 1
    rows = list[Array]()
    outcome = ""
    fault_t = np.inf
    hard_landing = HardLanding()
    for i, t in enumerate(times.tolist()):
        fault_t = min(fault_t, pilot.began.get("square", np.inf) + 1.5 * LEG)
        faults = {
            name
            for name in plan.faults
            if name in STANDING_FAULTS or 0 <= t - fault_t < FAULTS[name] + dt
        }
        if "hard-landing" in faults:
            hard_landing.step(vehicle, pilot.phase == "landing")
        readings = vehicle.step(commands, dt) + errors[i]
        readings += shaking[i] * (vehicle.thrusts.sum() / 4 / HOVER_THRUST) ** 0.5
        readings = spoiled(readings, vehicle, faults)
        commands = firmware.exchange(t, readings, vehicle)
        image = None
        if t >= frame / _CAMERA_RATE and "dead-camera" not in faults:
            pixels = room.render(se3.pose(vehicle.R, vehicle.position) @ T_imu_cam, frame)
            stamp = companion.epoch + t - settings.camera.time_offset
            image = Image(stamp, pixels * ("darkness" not in faults))
            frame = frame + 1
        companion.step(t, image, faults)
        if t < len(rows) / _RECORDED:
            continue
        pose = vehicle.position, so3.quaternion_xyzw(vehicle.R), vehicle.velocity
        rows.append(np.hstack([t, *pose, readings]))
        last_offer_t = companion.offers[-1].odometry.t if companion.offers else np.inf
        if plan.pilot_lands and companion.epoch + t - last_offer_t > _REACTION:
            pilot.land_now()
        pilot.step(t, may_arm=len(companion.offers) > 2 * settings.output.odometry_rate)
        if (vehicle.position < walls[0]).any() or (vehicle.position > walls[1]).any():
            outcome = "hit a wall"
        gives_up = pilot.phase == "waiting" and t - pilot.began["waiting"] > _LONGEST_WAIT
        if outcome or gives_up or pilot.phase == "landed":
            break
    table = np.array(rows)
    epoch = companion.epoch
    t = epoch + table[:, 0]
    began = pilot.began | ({"fault": fault_t} if plan.faults else {})
    return Flown(
        firmware.name,
        outcome or pilot.phase,
        Trajectory(t, table[:, 1:4], table[:, 4:8], table[:, 8:11]),
        ImuBlock(t, table[:, 11:14], table[:, 14:]),
        {name: epoch + when for name, when in began.items() if when < np.inf},
        [(epoch + when, text) for when, text in pilot.said],
        firmware.log(),
        companion,
        pilot.flights,
    )


def firmware_of(binary: Path) -> type[ArduCopter] | type[Px4]:
    """Tell which firmware a program is."""
    if not (binary.is_file() and binary.stat().st_size and os.access(binary, os.X_OK)):
        raise EqfError(f"{binary} is not a program")
    with binary.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
        if content.find(b"simulator_mavlink") >= 0:
            return Px4
        if content.find(b"ArduCopter") >= 0:
            return ArduCopter
    raise EqfError(f"{binary} is neither ArduCopter's nor PX4's build for simulation")
