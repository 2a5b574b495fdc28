"""The scorecard's rows: which recordings they run, and what the peers reach on them."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path

from reference import RENDERED, SHARED, made, truth_of

import numpy as np
from scipy.spatial.transform import Rotation

STARTS = 0, 1, 2, 3, 5, 4, 6, 7, 8, 9  # s into a recording; the peers were run from the first five
ONE_CAMERA = {"camera2.enabled": False}
ORIGIN = 47.4, 8.5, 450.0  # latitude, longitude and height of a truth that is taken for ENU
FIELD = 1.35e-6, 21.5e-6, -43.4e-6  # the magnetic field there, in tesla
FIXES_UNTIL = 3.5  # s


@dataclass(frozen=True)
class Run:
    """One run of the estimator."""

    recording: Path
    start: float = 0.0
    overrides: dict = field(default_factory=dict)
    configs: tuple = ()
    truth: Path | None = None
    origin: tuple | None = None  # given where the truth is in ENU


@dataclass(frozen=True)
class Case:
    """A row of the scorecard. `run(number, seed)` gives its runs, and makes their recordings."""

    name: str
    run: object
    peers: str = ""  # their ATE in m


class Absent(Exception):
    """A recording that cannot be made here."""


def real(name, overrides, config=None):
    """Real images, from several starts. The reference data says where the images are published."""

    def run(number, seed):
        folder = RENDERED / "real" / name
        if not folder.is_dir():
            raise Absent(f"complete it into {folder} with the reference tool add_images.py")
        truth = truth_of(folder) if any(folder.glob("mav0/state_*")) else None
        return Run(folder, STARTS[number], overrides, (folder / config,) if config else (), truth)

    return run


def flight_log(name):
    """A real log without a camera. It is compared with the autopilot's own estimate."""

    def run(number, seed):
        log = SHARED / "data/flights" / name
        return Run(log, STARTS[number], truth=log.with_suffix(".autopilot.tum"))

    return run


def hall(name, overrides):
    """Rendered images of a cluttered hall along a real path, from several starts."""

    def run(number, seed):
        path, *options = HALLS[name].split()
        arguments = SHARED / "data/vio/paths" / path, "OUT", "--seed", seed, *options
        folder = made(f"halls{seed}/{name}", "render_world", *arguments)
        return Run(folder, STARTS[number], overrides, truth=truth_of(folder))

    return run


def pair(name):
    """A fault of a stereo pair, in the first 25 s of a hall, from several starts."""

    def run(number, seed):
        base = hall("hall_V1_02", {})(0, seed).recording
        folder = made(f"pairs{seed}/{name}", "mishaps", name, "OUT", "--base", base)
        return Run(folder, STARTS[number], truth=truth_of(folder))

    return run


def motors(name, size):
    """A fault of the IMU on a simulated quadrotor, on a new seed in each run."""

    def run(number, seed):
        seed += number
        arguments = name, "OUT", "--seed", seed, "--size", size
        folder = made(f"motors{seed}/{name}_{100 * size:.0f}", "mishaps", *arguments)
        return Run(folder, truth=truth_of(folder))

    return run


def outdoors(name):
    """A simulated flight over farmland, from several starts. Rendering it needs scikit-image."""

    def run(number, seed):
        folder = made(f"outdoors{seed}/{name}", "render_outdoors", name, "OUT", "--seed", seed)
        return Run(folder, STARTS[number], truth=truth_of(folder))

    return run


def trouble(name, fused):
    """A user's trouble, on a new seed in each run. `fused` adds a compass and a few fixes."""

    def run(number, seed):
        seed += number
        arguments = [name, "OUT", "--seed", seed]
        if not name.startswith("far_"):
            path = SHARED / "data/vio/paths/euroc_V1_02_medium"
            room = path, "OUT", "--seed", seed, "--seconds", 26
            arguments += ["--base", made(f"rooms{seed}/V1_02", "render_room", *room)]
        folder = made(f"troubles{seed}/{name}", "spoil", *arguments)
        if not fused:
            return Run(folder, truth=truth_of(folder))
        folder = with_compass_and_fixes(folder, seed)
        overrides = {"filter": "fused", "magnetometer.field": FIELD}
        return Run(folder, 0.0, overrides, truth=truth_of(folder), origin=ORIGIN)

    return run


def with_compass_and_fixes(source, seed):
    """Return the recording with a simulated compass, and with GNSS for its first few seconds.

    Fixes that soon stop tell nothing of the scale, so they must not make the filter sure of it.
    """
    import pymap3d

    folder = source.with_name(f"{source.name}_fused")
    if folder.exists():
        return folder
    rng = np.random.default_rng(seed)
    stamps = np.loadtxt(truth_of(source), np.int64, delimiter=",", usecols=0)
    poses = np.loadtxt(truth_of(source), delimiter=",", usecols=range(1, 8))
    t = (stamps - stamps[0]) * 1e-9

    def rows_at(rate, until):
        return np.unique(t.searchsorted(np.arange(0, until, 1 / rate)))

    compass_rows = rows_at(20, t[-1])
    R_world_imu = Rotation.from_quat(poses[compass_rows][:, [4, 5, 6, 3]])
    readings = R_world_imu.inv().apply(FIELD) + rng.normal(0, 0.3e-6, (len(compass_rows), 3))

    fix_rows = rows_at(5, FIXES_UNTIL)
    sigma = np.full((len(fix_rows), 3), 0.5)
    positions = poses[fix_rows, :3] + rng.normal(0, sigma)
    velocities = np.gradient(poses[:, :3], t, axis=0)[fix_rows] + rng.normal(0, 0.1, sigma.shape)
    places = np.column_stack(pymap3d.enu2geodetic(*positions.T, *ORIGIN))
    fixes = np.hstack([places, sigma, velocities])

    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    (partial / "mav0").mkdir(parents=True)
    for stream in (source / "mav0").iterdir():
        (partial / "mav0" / stream.name).symlink_to(stream.resolve())
    gnss_header = "latitude,longitude,height,sigma_e,sigma_n,sigma_u,v_e,v_n,v_u"
    write_table(partial / "mav0/mag0", "m_x,m_y,m_z", stamps[compass_rows], readings)
    write_table(partial / "mav0/gnss0", gnss_header, stamps[fix_rows], fixes)
    return partial.rename(folder)


def write_table(folder, header, stamps, values):
    folder.mkdir()
    rows = zip(stamps.tolist(), values.tolist(), strict=True)
    lines = [",".join(map(str, [stamp, *row])) for stamp, row in rows]
    (folder / "data.csv").write_text("\n".join([f"#timestamp [ns],{header}", *lines, ""]))


HALLS = {
    "hall_V1_02": "euroc_V1_02_medium --seconds 60 --stereo 0.11",
    "hall_race": "uzhfpv_race --stereo 0.08",
    "hall_room5": "tumvi_room5 --seconds 60",
    "rolling_V1_02": "euroc_V1_02_medium --seconds 60 --readout 0.03",
    "hall_forward_3": "uzhfpv_forward_3",
}
# Stated lenses that differ from the rendered ones as EuRoC's published lens does from the real one:
# by at most 0.7 px within the image, and by 10 px in its corners.
WRONG_LENSES = {
    "hall_V1_02": [-0.294363, 0.101349, 0.000194, 1.8e-05, -0.014873],
    "hall_race": [-0.029805, 0.053876, -0.027691, 0.002524],
    "hall_room5": [-0.004469, 0.009373, -0.004114, 0.000203],
}
TROUBLES = {
    "far_cruise": "",
    "far_lift_off": "",
    "far_drift": "",
    "vibration": "OpenVINS 0.18",
    "wrong_focal": "OpenVINS 0.057",
    "no_distortion": "",
    "late_stamps": "",
    "imu_scale": "OpenVINS 0.043",
    "airframe": "OpenVINS diverges",
    "gyro_clipped": "",
    "imu_repeated": "",
}
PAIRS = "pair_baseline", "pair_behind", "pair_bent", "pair_swapped", "pair_same"
LOGS = (
    "ardupilot3_quad.bin",
    "ardupilot4_quad.BIN",
    "ardupilot4_height.BIN",
    "px4_quad.ulg",
    "px4_plane.ulg",
)
SECTIONS = {
    "real": [
        Case("MH_01_flight", real("euroc_MH_01_flight", {}), "OpenVINS 0.069"),
        Case("MH_01_held", real("euroc_MH_01_stereo", ONE_CAMERA), "OpenVINS 0.0057"),
        Case("MH_01_held_stereo", real("euroc_MH_01_stereo", {}), "OpenVINS 0.0052"),
        Case("kitti", real("kitti_0039_stereo", ONE_CAMERA), "OpenVINS diverges"),
        Case("kitti_stereo", real("kitti_0039_stereo", {}), "OpenVINS 1.35"),
        Case("android_walk", real("android_walk", {}, "guess.yaml")),
        Case("realsense_room", real("realsense_room", {})),
    ],
    "halls": [
        Case("hall_V1_02", hall("hall_V1_02", ONE_CAMERA), "OpenVINS 0.071, sqrtVINS 0.069"),
        Case("hall_race", hall("hall_race", ONE_CAMERA), "OpenVINS 0.126, sqrtVINS 0.227"),
        Case("hall_room5", hall("hall_room5", {}), "OpenVINS 0.061, sqrtVINS 0.063"),
        Case("rolling_V1_02", hall("rolling_V1_02", {}), "OpenVINS 0.140, sqrtVINS 0.132"),
        Case("hall_forward_3", hall("hall_forward_3", {}), "OpenVINS 0.171"),
        Case("hall_V1_02_stereo", hall("hall_V1_02", {}), "OpenVINS 0.055"),
        Case("hall_race_stereo", hall("hall_race", {}), "OpenVINS 0.150"),
    ],
    "lenses": [
        Case(f"{name}_lens", hall(name, ONE_CAMERA | {"camera.distortion": distortion}))
        for name, distortion in WRONG_LENSES.items()
    ],
    "outdoors": [
        Case("survey", outdoors("survey"), "OpenVINS 1.41"),
        Case("inspect", outdoors("inspect"), "OpenVINS 2.92"),
        Case("cruise", outdoors("cruise"), "OpenVINS 176"),
    ],
    "troubles": [Case(name, trouble(name, False), peers) for name, peers in TROUBLES.items()],
    "pairs": [Case(name, pair(name)) for name in PAIRS],
    "motors": [
        Case(f"{name}{suffix}", motors(name, size))
        for name in ("motors_bias", "motors_gyro_step", "motors_touchdown")
        for suffix, size in (("_half", 0.5), ("", 1), ("_double", 2))
    ],
    "fused": [Case(f"{name}_fused", trouble(name, True)) for name in TROUBLES],
    "logs": [Case(Path(name).stem, flight_log(name)) for name in LOGS],
}
