"""How far real IMUs' biases shift with the motors, and over a whole flight as the board warms.

Standing, a gyro's mean is its bias, and the accelerometer's shows in the size of the mean force.
In flight, only the upward force can be checked without a truth: its mean must be gravity.
"""

from reference import SHARED, row, truth_of

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

import eqf_ros
from eqf_ros.intake.imu_buffer import ImuBuffer
from eqf_ros.intake.imu_noise import ImuNoise
from eqf_ros.recordings.trajectory import read_trajectory
from eqf_ros.samples import ImuBlock
from eqf_ros.warning_counter import WarningCounter

# Seconds from the first sample: standing with the motors off, standing with them on, flying, and
# standing after the landing. They were read off plots of the vibration.
SPANS = {
    "vio/paths/euroc_V1_01_easy": ((0, 0.3), (0.6, 4), (6, 140), (144, 145.5)),
    "vio/paths/euroc_V1_02_medium": ((0, 0.9), (1.2, 4), (6, 81), (84.5, 85.5)),
    "vio/paths/euroc_V2_02_medium": (None, (0, 3), (6, 112), (116, 117.4)),
    "vio/paths/euroc_MH_05_difficult": ((0, 2.5), (16.5, 19.5), (22, 110), None),
    "vio/euroc_MH_01_tracks": ((23, 30), (39.5, 43), (46, 180), None),
    "flights/ardupilot3_quad.bin": ((20, 58), (60.3, 62), (80, 220), None),
    "flights/ardupilot4_height.BIN": ((0, 2), None, (8, 110), (124, 131)),
    "flights/ardupilot4_quad.BIN": ((0, 2.5), None, (12, 122), (134, 144)),
    "flights/px4_no_gnss.ulg": ((0, 5), (6.5, 10.5), None, (90.5, 92)),
    "flights/px4_quad.ulg": (None, (0, 1), (3, 66), None),
}


def standing(imu, span):
    """Return the gyro's mean (3,), and the size of the mean force."""
    t = imu.t - imu.t[0]
    rows = (t >= span[0]) & (t < span[1])
    return imu.gyro[rows].mean(0), np.linalg.norm(imu.accel[rows].mean(0))


def upward_force(imu, reference, span):
    """Return the mean upward force of a flight, less the mean upward acceleration."""
    t = imu.t[(imu.t >= imu.t[0] + span[0]) & (imu.t < imu.t[0] + span[1])]
    t = t[(t > reference.t[0] + 0.5) & (t < reference.t[-1] - 0.5)]
    R_world_imu = Slerp(reference.t, Rotation.from_quat(reference.quaternion_xyzw))(t)
    force = R_world_imu.apply(imu.accel[imu.t.searchsorted(t)])[:, 2]
    climb = (reference.at(t[[0, -1]] + 0.25) - reference.at(t[[0, -1]] - 0.25))[:, 2] / 0.5
    return np.trapezoid(force, t) / (t[-1] - t[0]) - (climb[1] - climb[0]) / (t[-1] - t[0])


def vibration(imu, span):
    """Return the accelerometer's vibration as the estimator measures it, m/s²/√Hz."""
    buffer = ImuBuffer(1.0)
    noise = ImuNoise(eqf_ros.Settings(), buffer, WarningCounter([]))
    levels = []
    first, last = imu.t.searchsorted(imu.t[0] + np.array(span))
    for rows in (slice(i, i + 5) for i in range(first, last, 5)):
        buffer.append(ImuBlock(imu.t[rows], imu.gyro[rows], imu.accel[rows]))
        noise.measure()
        levels.append(noise.vibration)
    return float(np.median(levels))


def shifts(path, off, on, flying, landed):
    imu = eqf_ros.prepare(path, (), (), {"filter": "attitude"})[0].imu
    first_rate, first_force = standing(imu, off or on)

    def since_first(span):
        if span is None:
            return "", ""
        rate, force = standing(imu, span)
        return float(np.abs(rate - first_rate).max()), float(force - first_force)

    in_flight = "", ""
    if flying:
        reference = truth_of(path) if path.is_dir() else path.with_suffix(".autopilot.tum")
        shift = float(upward_force(imu, read_trajectory(reference), flying) - first_force)
        in_flight = shift, vibration(imu, flying)
    return *since_first(off and on), *in_flight, *since_first(landed)


if __name__ == "__main__":
    print("Shifts since the first rest: the gyro's largest axis in rad/s, and upwards in m/s².")
    in_flight = "in flight: upwards", "vibration"
    row("", "motors on: gyro", "upwards", *in_flight, "after landing: gyro", "upwards")
    for name, spans in SPANS.items():
        row(name, *shifts(SHARED / "data" / name, *spans))
