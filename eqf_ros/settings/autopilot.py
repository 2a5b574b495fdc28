"""The settings of the link to an autopilot, and of what it is sent."""

from dataclasses import dataclass

from eqf_ros.settings.schema import setting


@dataclass(frozen=True)
class AutopilotSettings:
    """What an autopilot is sent, and how mavlink_node reaches it."""

    frame: str = setting(
        "auto",
        "The frame that it is sent. `auto` is ENU where there is one, and `map` waits for that.",
        choices=("auto", "map", "odom"),
    )
    position_noise: float = setting(
        0.05, "Least noise with which it is to fuse the position, m.", low=0.001, high=100
    )
    address: str = setting(
        "", "A serial device, or udpin:HOST:PORT, udpout:HOST:PORT or tcp:HOST:PORT."
    )
    baud: int = setting(921600, "The speed of a serial device, bit/s.", low=1200, high=20_000_000)
    system: int = setting(0, "Its MAVLink system id. 0: the first that is heard.", low=0, high=255)
    imu_rate: float = setting(
        200.0, "The rate at which its IMU is asked for, Hz.", low=1, high=1000
    )
    sensors: bool = setting(True, "Take its sensors. Otherwise sensors_node gives them.")
