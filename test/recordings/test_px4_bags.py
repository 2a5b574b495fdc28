"""Bags of PX4's DDS topics, and mountings from a bag's /tf_static."""

import os
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from eqf_ros import Replay, prepare
from eqf_ros.evaluation.errors import Errors
from eqf_ros.simulation import paths
from eqf_ros.simulation.flight import DATUM, EPOCH, Flight

FRD = np.array([1, -1, -1], np.float32)
_RECEIVER = "float32 eph; float32 epv; uint8 fix_type; bool vel_ned_valid; "
_GPS = _RECEIVER + "float32 vel_n_m_s; float32 vel_e_m_s; float32 vel_d_m_s; float32 s_variance_m_s"
# The fields that are read, in layouts of our own. EQF_PX4_MSGS may name a folder of folders of
# real .msg files, one for each version.
COMMON = {
    "SensorCombined": "uint64 timestamp; float32[3] gyro_rad; uint32 gyro_integral_dt; "
    "int32 accelerometer_timestamp_relative; float32[3] accelerometer_m_s2; "
    "uint32 accelerometer_integral_dt; uint8 a; uint8 b; uint8 c; uint8 d",
    "VehicleMagnetometer": "uint64 timestamp; uint64 timestamp_sample; uint32 device_id; "
    "float32[3] magnetometer_ga; uint8 a",
}
VERSIONS = {
    "integers": {
        "SensorGps": f"uint64 timestamp; int32 lat; int32 lon; int32 alt_ellipsoid; {_GPS}"
    },
    "degrees": {
        "SensorGps": "uint64 timestamp; float64 latitude_deg; float64 longitude_deg; "
        f"float64 altitude_ellipsoid_m; {_GPS}"
    },
    "nested": {
        "SensorGnss": f"{_RECEIVER}float64 latitude; float64 longitude; "
        "float64 altitude_ellipsoid; float32 speed_accuracy; float32 vel_north; "
        "float32 vel_east; float32 vel_down",
        "VehicleGnss": "uint64 timestamp_sample; SensorGnss receiver",
    },
}
if real := os.environ.get("EQF_PX4_MSGS"):
    for folder in Path(real).iterdir():
        VERSIONS[folder.name] = {
            file.stem: file.read_text().replace(";", ",") for file in folder.glob("*.msg")
        }
FLIGHT = Flight(paths.FIELD, 12, epoch=EPOCH, camera_rate=0, gnss_rate=5, mag_rate=20)


def write(path, layouts, every=1):
    store, recording = get_typestore(Stores.ROS2_HUMBLE), FLIGHT.recording()
    for name, text in (COMMON | layouts).items():
        store.register(get_types_from_msg(text.replace("; ", "\n"), f"px4_msgs/msg/{name}"))

    def made(kind, values):
        fields = {}
        for name, (node, detail) in store.fielddefs[kind][1]:
            if node.name == "ARRAY":
                fields[name] = np.array(values.get(name, np.zeros(detail[1])), detail[0][1][0])
            else:
                fields[name] = made(detail, values) if node.name == "NAME" else values.get(name, 0)
        return store.types[kind](**fields)

    rows = []
    for t, gyro, accel in list(zip(*vars(recording.imu).values(), strict=True))[::every]:
        values = {
            "gyro_rad": gyro * FRD,
            "accelerometer_m_s2": accel * FRD,
            "gyro_integral_dt": 5000,
        }
        rows.append((t + 0.0025, "sensor_combined", "SensorCombined", values))
    for t, field in zip(*vars(recording.mag).values(), strict=True):
        rows.append(
            (
                t,
                "vehicle_magnetometer",
                "VehicleMagnetometer",
                {"magnetometer_ga": 1e4 * field * FRD},
            )
        )
    for fix in recording.gnss:
        (lat, lon, height), (east, north, up) = fix.geodetic, fix.velocity
        values = dict(eph=0.3, epv=0.3, fix_type=3, vel_ned_valid=True, s_variance_m_s=0.1)  # noqa: C408
        values |= {
            "lat": round(1e7 * lat),
            "lon": round(1e7 * lon),
            "alt_ellipsoid": round(1e3 * height),
        }
        values |= {"latitude_deg": lat, "longitude_deg": lon, "altitude_ellipsoid_m": height}
        values |= {"latitude": lat, "longitude": lon, "altitude_ellipsoid": height}
        values |= {"vel_n_m_s": north, "vel_e_m_s": east, "vel_d_m_s": -up, "speed_accuracy": 0.1}
        values |= {"vel_north": north, "vel_east": east, "vel_down": -up}
        if "VehicleGnss" in layouts:
            rows.append((fix.t, "vehicle_gnss", "VehicleGnss", values))
        else:
            rows.append((fix.t + 0.11, "vehicle_gps_position", "SensorGps", values))
    with Writer(path, version=8) as writer:
        connections = {}
        for t, topic, name, values in sorted(rows, key=lambda row: row[0]):
            kind, stamps = (
                f"px4_msgs/msg/{name}",
                dict.fromkeys(("timestamp", "timestamp_sample"), round(1e6 * t)),
            )
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    f"/fmu/out/{topic}", kind, typestore=store
                )
            writer.write(
                connections[topic],
                int(1e9 * t),
                store.serialize_cdr(made(kind, values | stamps), kind),
            )
    return recording


@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_gives_the_flight(tmp_path, version):
    original = write(tmp_path / "bag", VERSIONS[version])
    recording, settings = prepare(tmp_path / "bag", overrides={"gnss.datum": DATUM})
    assert settings.filter == "ins" and recording.warnings == []
    assert recording.imu.t == pytest.approx(original.imu.t, abs=2e-6, rel=0)
    assert recording.gnss[-1].t == pytest.approx(original.gnss[-1].t, abs=2e-6, rel=0)
    errors = Errors.of(list(Replay(recording, settings))[-30:], original.truth)
    assert errors.distance.max() < 0.5 and np.abs(errors.error[:, :3]).max() < 0.05


def test_a_bag_without_definitions_takes_those_of_the_workspace(tmp_path, monkeypatch):
    write(tmp_path / "bag", VERSIONS["degrees"], every=2)
    with sqlite3.connect(next((tmp_path / "bag").glob("*.db3"))) as database:
        database.execute("DELETE FROM message_definitions")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    recording, settings = prepare(tmp_path / "bag")
    said = " ".join(recording.warnings)
    assert settings.filter == "attitude" and len(recording.mag.t) == 240
    assert "vehicle_gps_position cannot be read" in said and "Set IMU_INTEG_RATE to 100" in said
    (folder := tmp_path / "share/px4_msgs/msg").mkdir(parents=True)
    (folder / "SensorGps.msg").write_text(VERSIONS["degrees"]["SensorGps"].replace("; ", "\n"))
    assert prepare(tmp_path / "bag")[1].filter == "ins"
