"""What rotor drag buys when the camera or GNSS is lost for 30 s in flight, on real IMUs.

The EuRoC flights have rendered images, which are blacked out. The flight logs lose their fixes, and
are compared with the autopilot's estimate, which kept them. The error is that of the horizontal
displacement over the outage.
"""

import argparse
import copy
import dataclasses

from reference import SHARED, rendered, row

import numpy as np
from joblib import Parallel, delayed
from scipy.spatial.transform import Rotation, Slerp
from scorecard_worker import use_cached_tracks

import eqf_ros
from eqf_ros.filters.gauge import yaw_of
from eqf_ros.recordings.trajectory import read_trajectory
from eqf_ros.settings.schema import with_values

OUTAGE = 30.0  # s
# When each outage begins, in s from the first IMU sample. All lie within the flight.
DARKNESS = {
    "euroc_V1_02_medium": (25, 32, 39, 45, 50),
    "euroc_V2_02_medium": (25, 39, 53, 67, 81),
    "euroc_MH_05_difficult": (42, 51, 60, 69, 78),
}
NO_GNSS = {
    "ardupilot3_quad.bin": (110, 130, 150, 170, 189),
    "ardupilot4_height.BIN": (35, 46, 57, 68, 79),
    "ardupilot4_quad.BIN": (35, 49, 63, 77, 91),
    "px4_quad.ulg": (20, 24, 28, 32, 36),
}


def opened(name):
    """Return the recording, its settings and the reference."""
    if name in NO_GNSS:
        log = SHARED / "data/flights" / name
        return *eqf_ros.prepare(log), read_trajectory(log.with_suffix(".autopilot.tum"))
    recording, settings = eqf_ros.prepare(rendered(name))
    use_cached_tracks(recording, settings, 0.0, [0.0])
    return recording, settings, recording.truth


def without_aid(recording, start, end):
    recording = copy.copy(recording)
    recording.gnss = [fix for fix in recording.gnss if not start <= fix.t < end]
    if camera := recording.camera:

        def read(indices):
            for tracks in camera.read(indices):
                yield tracks.only(np.empty(0, int)) if start <= tracks.t < end else tracks

        recording.camera = dataclasses.replace(camera, read=read)
    return recording


def outage(name, seconds, has_drag):
    """Return the error in m, and in sigmas. Where the filter gives up, the IMU alone goes on."""
    recording, settings, reference = opened(name)
    start = recording.imu.t[0] + seconds
    end = start + OUTAGE
    settings = with_values(settings, {"drag.enabled": has_drag})
    replay = eqf_ros.Replay(without_aid(recording, start, end), settings, end=seconds + OUTAGE)
    first = [estimate for estimate in replay if estimate.t < start][-1]
    last = replay.estimator.output.dead_reckoning.propagated

    R_true = Slerp(reference.t, Rotation.from_quat(reference.quaternion_xyzw))(first.t).as_matrix()
    yaw = 0.0 if first.datum is not None else yaw_of(R_true @ first.R_world_imu.T)
    moved = Rotation.from_rotvec([0, 0, yaw]).apply(last.position - first.position)
    error = np.linalg.norm(
        (moved - np.diff(reference.at(np.array([first.t, last.t])), 1, 0)[0])[:2]
    )
    return error, error / np.sqrt(last.covariance[6:8, 6:8].trace())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*DARKNESS, *NO_GNSS])
    row(
        "", "median error without drag, m", "with drag, m", "median ratio", "worst sigmas with drag"
    )
    for name in parser.parse_args().names:
        opened(name)  # renders and tracks it, once
        cases = [(t, drag) for drag in (False, True) for t in (DARKNESS | NO_GNSS)[name]]
        found = Parallel(2)(delayed(outage)(name, *case) for case in cases)
        without, with_drag = np.reshape(found, (2, -1, 2))
        medians = np.median([without[:, 0], with_drag[:, 0], with_drag[:, 0] / without[:, 0]], 1)
        row(name, *medians.tolist(), with_drag[:, 1].max())
