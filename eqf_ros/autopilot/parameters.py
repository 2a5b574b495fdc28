"""Check the autopilot's parameters against docs/autopilots.md. They are read, and never set."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

_MAV_PARAM_TYPE_INT32 = 6
_BAROMETER, _EXTERNAL_NAV = 1, 6  # in ArduPilot's EK3_SRCn_*
_ONBOARD_MODE = 2  # in PX4's MAV_n_MODE
_SOURCES = ("POSXY", "VELXY", "POSZ", "VELZ", "YAW")
_SOURCE_SETS = (1, 2, 3)
_PX4_INSTANCES = (0, 1, 2)
_PX4_PORT_FIELDS = ("CONFIG", "MODE", "RATE", "FORWARD")

_ANSWER_TIMEOUT = 5.0  # s after which a parameter is reported as unanswered
_RETRY_PERIOD = 2.0  # s between two requests for a parameter that has not been answered
_REFRESH_PERIOD = 30.0  # s between two requests for one that has
_REQUESTS_AT_ONCE = 4  # ArduPilot queues 20 requests, and drops any more


class _Requirement(NamedTuple):
    is_met: Callable[[float], bool]
    advice: str


def _equal_to(wanted: float, reason: str) -> _Requirement:
    return _Requirement(lambda value: value == wanted, f"set {wanted:g}{reason}")


_NO_OFFSET = _equal_to(0, ", because the odometry is already that of base_link")
_ARDUPILOT = {
    "AHRS_EKF_TYPE": _equal_to(3, ", because only EKF3 fuses the odometry"),
    "VISO_TYPE": _Requirement(
        lambda value: value in (1, 3), "set 1 and reboot, or the odometry is ignored"
    ),
    "VISO_DELAY_MS": _Requirement(
        lambda value: value <= 50, "set 10, because the odometry is up to date"
    ),
    **{f"VISO_POS_{axis}": _NO_OFFSET for axis in "XYZ"},
}
_PX4 = {
    "EKF2_EV_CTRL": _equal_to(15, ", so that position, height, velocity and yaw are all fused"),
    "EKF2_HGT_REF": _equal_to(3, " and reboot, so that the height follows the odometry"),
    "EKF2_GPS_CTRL": _equal_to(0, ", or PX4 may fuse GNSS twice and refuse the odometry's yaw"),
    "EKF2_EV_DELAY": _Requirement(
        lambda value: abs(value) <= 20, "set 0, because the odometry's stamps are exact"
    ),
    "EKF2_NOAID_TOUT": _Requirement(
        lambda value: 5e5 < value <= 2e6,
        "set 1000000. With more, PX4 flies on blind after the odometry stops, and with half of "
        "that it does not arm",
    ),
    **{f"EKF2_EV_POS_{axis}": _NO_OFFSET for axis in "XYZ"},
}


def _px4_imu_requirements(imu_rate: float) -> dict[str, _Requirement]:
    return {
        "IMU_INTEG_RATE": _equal_to(
            imu_rate, " and reboot, so that it makes samples at the rate of autopilot.imu_rate"
        ),
    }


class Parameters:
    """Says which parameters to request, keeps the answers in `values`, and judges them."""

    def __init__(self, is_px4: bool, imu_rate: float, is_uart: bool, now: float) -> None:
        """`imu_rate` is in Hz, and zero if the autopilot's IMU is not used. `now` is in s."""
        self._is_px4 = is_px4
        self._connected_t = now
        self._requirements = dict(_PX4 if is_px4 else _ARDUPILOT)
        # Some parameters are not judged alone, but together with others.
        together: list[str] = []
        if is_px4:
            if imu_rate:
                self._requirements |= _px4_imu_requirements(imu_rate)
            if is_uart:
                together += [f"MAV_{n}_{key}" for n in _PX4_INSTANCES for key in _PX4_PORT_FIELDS]
        else:
            if imu_rate:
                together += ["INS_GYRO_FILTER", "INS_ACCEL_FILTER"]
            together += [f"EK3_SRC{n}_{source}" for n in _SOURCE_SETS for source in _SOURCES]
        self.names = [*self._requirements, *together]
        self.values: dict[str, float] = {}
        self._requested_t = dict.fromkeys(self.names, -math.inf)

    def due(self, now: float) -> list[str]:
        """Return the names that are to be requested now."""
        names = [
            name
            for name, t in self._requested_t.items()
            if abs(now - t) >= (_REFRESH_PERIOD if name in self.values else _RETRY_PERIOD)
        ][:_REQUESTS_AT_ONCE]
        self._requested_t.update(dict.fromkeys(names, now))
        return names

    def take(self, message: Any) -> None:
        """Take a PARAM_VALUE."""
        value = message.param_value
        if self._is_px4 and message.param_type == _MAV_PARAM_TYPE_INT32:
            # PX4 puts the bytes of the integer into the message's float.
            (value,) = struct.unpack("<i", struct.pack("<f", value))
        if message.param_id in self.names and abs(value) < 1e9:
            self.values[message.param_id] = value

    @property
    def imu_delay(self) -> float:
        """By how much the IMU's readings are older than their stamps, s.

        PX4 sends the mean over the interval that ends at the stamp:  delay = 1 / (2 rate).
        ArduPilot has a second-order Butterworth filter:  delay = √2 / (2π cutoff) = 0.225 / cutoff.
        """
        if self._is_px4:
            return 0.5 / max(self.values.get("IMU_INTEG_RATE", 200), 50)
        cutoff = self.values.get("INS_GYRO_FILTER", 20)
        return 0.225 / cutoff if cutoff > 1 else 0.0

    def problems(self, now: float) -> Iterator[str]:
        """Yield a sentence for each wrong value, and one for all that are still unknown."""
        values = self.values
        for name, (is_met, advice) in self._requirements.items():
            if name in values and not is_met(values[name]):
                yield _wrong(values, name, advice)
        yield from _source_problems(values)
        yield from _filter_problems(values)
        yield from _px4_port_problems(values)
        unanswered = [name for name in self.names if name not in values]
        if unanswered and abs(now - self._connected_t) > _ANSWER_TIMEOUT:
            if values:
                yield (
                    f"The autopilot does not answer for {', '.join(unanswered)}, which cannot be "
                    "checked. Its firmware may have been built without that feature."
                )
            else:
                yield (
                    "The autopilot does not answer any request for a parameter, so none is "
                    "checked. Check the connection in the direction towards the autopilot."
                )


def _wrong(values: Mapping[str, float], name: str, advice: str) -> str:
    return f"The autopilot's {name} is {values[name]:.7g}: {advice}."


def _source_problems(values: Mapping[str, float]) -> Iterator[str]:
    """ArduPilot has three sets of sources, between which the pilot may switch. One must be ours."""
    positions = {n: values.get(f"EK3_SRC{n}_POSXY") for n in _SOURCE_SETS}
    if None in positions.values():
        return
    ours = [n for n, source in positions.items() if source == _EXTERNAL_NAV]
    for n in ours or _SOURCE_SETS[:1]:
        for source in _SOURCES:
            name = f"EK3_SRC{n}_{source}"
            allowed = (_EXTERNAL_NAV, _BAROMETER) if source == "POSZ" else (_EXTERNAL_NAV,)
            if values.get(name, _EXTERNAL_NAV) not in allowed:
                yield _wrong(values, name, "set 6, so that it is taken from the odometry")


def _filter_problems(values: Mapping[str, float]) -> Iterator[str]:
    """One delay is taken out of the IMU's stamps, so both of ArduPilot's filters must have it."""
    gyro = values.get("INS_GYRO_FILTER")
    accel = values.get("INS_ACCEL_FILTER")
    if gyro is not None and accel is not None and gyro != accel:
        advice = f"set {gyro:g}, as INS_GYRO_FILTER is, so that both sensors have the same delay"
        yield _wrong(values, "INS_ACCEL_FILTER", advice)


def _px4_port_problems(values: Mapping[str, float]) -> Iterator[str]:
    """MAVLink does not tell which of PX4's instances is ours. One in Onboard mode must be right."""
    if any(f"MAV_{n}_{key}" not in values for n in _PX4_INSTANCES for key in _PX4_PORT_FIELDS):
        return
    enabled = [n for n in _PX4_INSTANCES if values[f"MAV_{n}_CONFIG"]]
    onboard = [n for n in enabled if values[f"MAV_{n}_MODE"] == _ONBOARD_MODE]
    if not onboard:
        yield "The autopilot's MAV_n_MODE is 2 for no port: set 2 for this one, and reboot."
        return
    advice = {
        "RATE": "set 0 and reboot, or the IMU is throttled",
        "FORWARD": "set 0 and reboot, or the odometry is forwarded to the telemetry radio",
    }
    wrong = [[(n, key) for key in advice if values[f"MAV_{n}_{key}"]] for n in onboard]
    for n, key in min(wrong, key=len):
        yield _wrong(values, f"MAV_{n}_{key}", advice[key])
