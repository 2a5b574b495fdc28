"""What an autopilot's parameters must be for it to fly on our odometry. They are only read."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

_INT32 = 6  # MAV_PARAM_TYPE
_EXTERNAL = 6  # in EK3_SRCn_*
_SOURCES = ("POSXY", "YAW")


class _Need(NamedTuple):
    holds: Callable[[float], bool]
    advice: str


def _needs(is_px4: bool, imu_rate: float) -> dict[str, _Need]:
    if is_px4:
        return {
            "EKF2_EV_CTRL": _Need(
                lambda v: int(v) & 3 == 3, "set 15, or the position is not fused"
            ),
            "EKF2_HGT_REF": _Need(lambda v: v == 3, "set 3, for the height to follow the odometry"),
            "EKF2_EV_DELAY": _Need(lambda v: abs(v) <= 20, "set 0, for the stamps are exact"),
            "EKF2_NOAID_TOUT": _Need(
                lambda v: v <= 2e6, "set 1000000, or it flies on blindly after odometry stops"
            ),
            "IMU_GYRO_CAL_EN": _Need(
                lambda v: not (v and imu_rate), "set 0, or the gyro's bias steps before take-off"
            ),
            "IMU_INTEG_RATE": _Need(
                lambda v: v <= imu_rate or not imu_rate,
                f"set {imu_rate:g}, or samples are skipped and vibration aliases",
            ),
        }
    return {
        "AHRS_EKF_TYPE": _Need(lambda v: v == 3, "set 3"),
        "VISO_TYPE": _Need(lambda v: v in (1, 3), "set 1 and reboot, or odometry is ignored"),
        "VISO_DELAY_MS": _Need(lambda v: v <= 50, "set 10, for the odometry is up to date"),
    }


class Parameters:
    """The values that have been heard, and what is wrong with them."""

    def __init__(self, is_px4: bool, imu_rate: float) -> None:
        """`imu_rate` is in Hz, and zero if the autopilot's IMU is not used."""
        self._is_px4, self._needs = is_px4, _needs(is_px4, imu_rate)
        others = ["INS_GYRO_FILTER", *(f"EK3_SRC{n}_{axis}" for n in "123" for axis in _SOURCES)]
        self.names = [*self._needs, *(() if is_px4 else others)]
        self.values: dict[str, float] = {}

    def take(self, message: Any) -> None:
        """Take a PARAM_VALUE. PX4 puts the bytes of an integer into its float."""
        value = message.param_value
        if self._is_px4 and message.param_type == _INT32:
            (value,) = struct.unpack("<i", struct.pack("<f", value))
        if message.param_id in self.names and abs(value) < 1e9:
            self.values[message.param_id] = value

    @property
    def imu_delay(self) -> float:
        """By how much the IMU's readings are older than their stamps, s."""
        if self._is_px4:  # a mean over the interval that ends at the stamp
            return 0.5 / max(self.values.get("IMU_INTEG_RATE", 200), 50)
        cutoff = self.values.get("INS_GYRO_FILTER", 20)
        return 0.225 / cutoff if cutoff > 1 else 0.0  # of a second-order Butterworth filter

    def complaints(self) -> Iterator[str]:
        """Yield a sentence for each wrong value."""
        for name, (holds, advice) in self._needs.items():
            if name in self.values and not holds(self.values[name]):
                yield f"The autopilot's {name} is {self.values[name]:.7g}: {advice}."
        yield from _source_complaints(self.values)


def _source_complaints(values: Mapping[str, float]) -> Iterator[str]:
    """ArduPilot has three sets of sources, between which a pilot may switch."""
    sets = [[values.get(f"EK3_SRC{n}_{axis}") for axis in _SOURCES] for n in "123"]
    if any(None in sources for sources in sets):
        return
    if all(position != _EXTERNAL for position, _ in sets):
        yield f"The autopilot's EK3_SRC1_POSXY is {sets[0][0]:g}: set 6, or odometry is not fused."
    for number, (position, yaw) in enumerate(sets, 1):
        if position == _EXTERNAL != yaw:
            said = f"The autopilot's EK3_SRC{number}_YAW is {yaw:g}"
            yield f"{said}: set 6, or its heading and the odometry's may differ."
