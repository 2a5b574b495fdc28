"""The camera filter on rendered V1_02 from any moment, and from a wrong calibration.

python benchmarks/vio_starts.py
"""

from reference import rendered, row

import numpy as np

from eqf_ros import Replay, load_settings, prepare
from eqf_ros.evaluation.errors import score, trajectory_of
from eqf_ros.evaluation.replay import tracked
from eqf_ros.filters.camera.rig import camera_pose
from eqf_ros.lie import se3, so3
from eqf_ros.settings.schema import with_values

SEEDS = 6


def starts(recording, settings):
    recording, waits, errors = tracked(recording, settings), [], []
    for start in np.arange(2.0, 78.0, 2.0):
        estimates = list(Replay(recording, settings, start))
        waits.append(estimates[0].t - recording.imu.t[0] - start)
        errors.append(score(recording.truth, trajectory_of(estimates))["se3_m"])
    row("starts", "longest wait s", "largest se3_m")
    row(len(waits), max(waits), max(errors))


def calibrations(recording, settings, lens_error):
    """The front end has the wrong calibration too, so each run tracks the images anew."""
    true, lens, figures = camera_pose(settings), np.array(settings.camera.intrinsics), []
    rough = load_settings(["rough-calibration"]).msceqf
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        axis, direction = (x / np.linalg.norm(x) for x in rng.normal(size=(2, 3)))
        wrong = se3.pose(
            so3.exp(np.radians(30) * axis) @ true[:3, :3], true[:3, 3] + 0.1 * direction
        )
        values = {
            "camera.T_imu_cam": wrong.ravel(),
            "camera.intrinsics": lens + lens_error * rng.choice([-1, 1], 4),
            "msceqf.camera_rotation_sigma": rough.camera_rotation_sigma,
            "msceqf.camera_position_sigma": rough.camera_position_sigma,
            "msceqf.intrinsics_sigma": lens_error,
        }
        estimates = list(Replay(recording, with_values(settings, values)))
        found = estimates[-1].calibration
        turn = so3.log(so3.exp(found["camera_rotation"].value) @ true[:3, :3].T)
        pixels = np.abs(found["intrinsics"].value - lens).max() if lens_error else 0.0
        error = score(recording.truth, trajectory_of(estimates))["se3_m"]
        figures.append([error, np.degrees(np.linalg.norm(turn)), pixels])
    row(f"30 deg, 0.1 m, {lens_error} px", *np.max(figures, 0).tolist())


if __name__ == "__main__":
    prepared = prepare(rendered("euroc_V1_02_medium"))
    starts(*prepared)
    row(f"wrong by, worst of {SEEDS}", "se3_m", "rotation deg", "intrinsics px")
    for pixels in (0, 50):
        calibrations(*prepared, pixels)
    last = list(Replay(prepared[0], with_values(prepared[1], {"camera.time_offset": 0.03})))[-1]
    print(f"time offset from 30 ms: {1e3 * last.calibration['time_offset'].value[0]:.2f} ms")
