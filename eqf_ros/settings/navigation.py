"""The settings of every aid but the camera, of the filters without one, and of flight logs."""

from dataclasses import dataclass

from eqf_ros.settings.schema import Floats, setting

MOST_ANTENNAS = 4


@dataclass(frozen=True)
class GnssSettings:
    """The GNSS receivers."""

    delay: float = setting(
        0.0, "How long before its stamp a fix was measured, s. Flight logs set it.", low=0, high=1
    )
    delay_sigma: float = setting(
        0.08, "How well that delay is known, s. 0 holds it fixed.", low=0, high=0.5
    )
    datum: Floats = setting(
        (),
        "Origin of the ENU world: latitude and longitude in degrees, height in m. "
        "Empty: the first fix.",
        lengths=(0, 3),
    )
    lever_arms: Floats = setting(
        (),
        "x, y, z of each antenna in the IMU frame, m. An antenna left out starts from zero.",
        lengths=tuple(range(0, 3 * MOST_ANTENNAS + 1, 3)),
        low=-100,
        high=100,
    )
    lever_arm_sigma: float = setting(
        0.1, "How well the lever arms are known, m. 0 holds them fixed.", low=0, high=100
    )
    position_sigma: float = setting(
        2.0,
        "Horizontal noise of a fix that states none, m. The vertical noise is twice that.",
        low=1e-3,
        high=1000,
    )
    velocity_sigma: float = setting(
        0.3, "Noise of a velocity that states none, m/s.", low=1e-3, high=100
    )
    error_time: float = setting(
        60.0, "How long a fix's error lasts, s. 0: each is independent.", low=0, high=1e5
    )

    def lever_arm(self, antenna: int) -> Floats:
        """Return the configured x, y, z of an antenna."""
        return self.lever_arms[3 * antenna : 3 * antenna + 3] or (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class MagnetometerSettings:
    """The magnetometer, and the field that it is compared with."""

    enabled: bool = setting(True, "Use the magnetometer where there is one.")
    noise_density: float = setting(
        0.02, "Noise of the field's direction, rad/√Hz, slow errors included.", low=1e-5, high=10
    )
    rotation: Floats = setting(
        (0.0, 0.0, 0.0), "R_imu_mag as a rotation vector, rad.", lengths=(3,), low=-7, high=7
    )
    rotation_sigma: float = setting(
        0.05, "How well that rotation is known, rad. 0 holds it fixed.", low=0, high=2
    )
    field: Floats = setting(
        (),
        "The local field: east, north, up, in any unit. Empty: the World Magnetic Model at the "
        "fix or the datum, and without either, magnetic north with the dip as measured.",
        lengths=(0, 3),
    )
    field_sigma: float = setting(
        0.0, "How well the field's direction is known, rad. Above 0 it is estimated.", low=0, high=2
    )
    year: float = setting(
        0.0,
        "The date for the World Magnetic Model, as a decimal year. Flight logs set it. "
        "0: from the stamps if they are Unix time, else today.",
        low=0,
        high=2200,
    )


@dataclass(frozen=True)
class BarometerSettings:
    """The barometer."""

    enabled: bool = setting(True, "Use the barometer where there is one.")
    noise: float = setting(0.2, "Its error in calm air, m. Gusts are measured.", low=1e-3, high=100)
    drift: float = setting(0.02, "The walk of its offset, m/√s.", low=0, high=10)


@dataclass(frozen=True)
class RangefinderSettings:
    """A rangefinder that looks down."""

    enabled: bool = setting(True, "Use the rangefinder where there is one.")
    direction: Floats = setting(
        (0.0, 0.0, -1.0), "Of its beam, in the IMU frame.", lengths=(3,), low=-1, high=1
    )
    position: Floats = setting(
        (0.0, 0.0, 0.0), "Its place in the IMU frame, m.", lengths=(3,), low=-100, high=100
    )
    least: float = setting(0.02, "Readings up to this are out of range, m.", low=0, high=1e4)
    most: float = setting(300.0, "Readings from this on are out of range, m.", low=0, high=1e4)


@dataclass(frozen=True)
class DragSettings:
    """A multirotor's rotor drag. Its coefficient, the rotors' axis and the wind are learned."""

    enabled: bool = setting(True, "Use the drag while no other sensor gives the velocity.")


@dataclass(frozen=True)
class InsSettings:
    """The filter for GNSS and magnetometer."""

    symmetry: str = setting(
        "sd",
        "The symmetry: MEKF, Imperfect-IEKF, two-frames, tangent group, direct position "
        "or semi-direct bias.",
        choices=("mekf", "iekf", "tfg", "tg", "dp", "sd"),
    )
    alpha: float = setting(
        0.5,
        "Inflation of surprising innovations. Higher follows a shift more slowly; below 0.5 a "
        "glitch gets through in part.",
        low=0,
        high=1,
    )


@dataclass(frozen=True)
class AttitudeSettings:
    """The filter for the attitude alone."""

    symmetry: str = setting(
        "tg", "The symmetry: tangent group or Imperfect-IEKF.", choices=("tg", "iekf")
    )
    calibrate: bool = setting(
        False,
        "Estimate the magnetometer's rotation, as `ins` does. Without GNSS to check it, that takes "
        "turns about all axes in an undisturbed field.",
    )
    imu_delay: float = setting(
        0.0025,
        "How long before its stamp the IMU measured, s. The default is that of a usual low-pass "
        "filter. In fast rotation it decides the error.",
        low=0,
        high=0.1,
    )


@dataclass(frozen=True)
class LogSettings:
    """Which of an autopilot's sensors to take from its flight log, counted from 0."""

    imu: int = setting(0, "The IMU's instance.", low=0, high=15)
    magnetometer: int = setting(0, "The magnetometer's instance.", low=0, high=15)
    gnss: int = setting(0, "The GNSS receiver's instance.", low=0, high=15)
    gnss2: int = setting(-1, "The instance of a second receiver. -1: none.", low=-1, high=15)
    barometer: int = setting(0, "The barometer's instance.", low=0, high=15)
    rangefinder: int = setting(0, "The rangefinder's instance.", low=0, high=15)
