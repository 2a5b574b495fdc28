import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqf_ros import load_settings
from eqf_ros.filters.camera.constraints import Constraints, Linearised
from eqf_ros.filters.camera.rig import CameraRig, Rays
from eqf_ros.filters.camera.triangulation import Views, triangulate
from eqf_ros.filters.eqf import EqF
from eqf_ros.filters.inertial import InertialState
from eqf_ros.filters.navigation import SemiDirectBias
from eqf_ros.lie import se3, so3

WAYS = [("linear", "polar"), ("two-stage", "polar")] + [
    ("refined", name) for name in ("euclidean", "inverse-depth", "polar")
]


def scene(distance, baseline, projection, noise=0.0):
    """Return points all around the cameras, behind them too, and their views."""
    rng = np.random.default_rng(0)
    poses = se3.exp(rng.normal(size=(6, 6)) * np.repeat([0.3, baseline], 3))
    points = rng.normal(size=(40, 3))
    points *= distance / np.linalg.norm(points, axis=1, keepdims=True)
    local = np.einsum("kji,nkj->nki", poses[:, :3, :3], points[:, None] - poses[:, :3, 3])
    local += noise * distance * rng.normal(size=local.shape)
    bearing = local / np.linalg.norm(local, axis=2, keepdims=True)
    weight = 1000 * so3.between(bearing, np.array([0.0, 0, 1]))[:, :, :2]
    seen = rng.random((40, 6)) < 0.7
    seen[:, 3:] = True
    return points, Views(poses, Rays(bearing, weight, np.empty((40, 6, 2))), seen, projection)


def constrained(views, method, parametrisation, distance):
    fixed = ("intrinsics_sigma", "distortion_sigma", "readout_sigma")
    settings = load_settings(
        ["euroc"], (), {"camera2.enabled": False} | {f"msceqf.{key}": 0 for key in fixed}
    )
    state = InertialState(np.eye(3), np.zeros(3), np.zeros(3), np.zeros(6))
    rig = CameraRig(EqF(SemiDirectBias(state, np.zeros(12), 9.81), np.eye(15)), settings)
    tracks = Linearised(views, triangulate(views, method, parametrisation), rig, distance, 1.0)
    return Constraints(tracks, np.tile(np.eye(6), (40, 1, 1)))


@pytest.mark.parametrize("projection", ["plane", "sphere"])
@pytest.mark.parametrize(("method", "parametrisation"), WAYS)
def test_points_are_found_in_every_direction(method, parametrisation, projection):
    for noise, tolerance in ((0.0, 1e-3), (1e-3, 0.15)):
        points, views = scene(4.0, 0.4, projection, noise)
        constraints = constrained(views, method, parametrisation, 4.0)
        assert_allclose(constraints.positions(np.arange(40)), points, atol=tolerance)


@pytest.mark.parametrize("projection", ["plane", "sphere"])
@pytest.mark.parametrize(("method", "parametrisation"), WAYS)
@pytest.mark.parametrize(("distance", "baseline"), [(1e5, 0.3), (4.0, 0.0)])
def test_without_parallax_translation_counts_as_the_scenerys_distance_implies(
    method, parametrisation, projection, distance, baseline
):
    views = scene(distance, baseline, projection, 3e-4)[1]
    constraints = constrained(views, method, parametrisation, 100.0)
    C = constraints.compressed(np.abs(constraints.parallax) < 2)[1].reshape(-1, 6, 6)
    turn, shift = np.abs(C[:, :, :3]).max(), np.abs(C[:, :, 3:]).max()
    assert turn > 1000 and shift < 2 * turn / 100.0
