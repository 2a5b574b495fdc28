import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqf_ros.errors import EqfError
from eqf_ros.settings.rig import CameraSettings
from eqf_ros.vision.camera import Camera

RADTAN = Camera((752, 480), [458.0, 457, 367, 248], "radtan", [-0.28, 0.074, 2e-3, -1e-3, -0.004])
FISHEYE = Camera((512, 512), [150.0, 151, 255, 257], "equidistant", [3e-3, 7e-4, -2e-3, 2e-4])


def pixels(camera):
    uv = np.random.default_rng(0).uniform(1, [camera.width - 2, camera.height - 2], (300, 2))
    return uv[np.linalg.norm(uv - camera.intrinsics[2:], axis=1) < 2 * camera.focal]


def test_projection_agrees_with_opencv():
    points, zero = np.random.default_rng(1).normal([0, 0, 3], 0.6, (50, 1, 3)), np.zeros(3)
    K = np.array([[458.0, 0, 367], [0, 457, 248], [0, 0, 1]])
    expected = cv2.projectPoints(
        points, zero, zero, K, np.array([-0.28, 0.074, 2e-3, -1e-3, -0.004])
    )
    assert_allclose(RADTAN.project(points), expected[0], atol=1e-8)
    K = np.array([[150.0, 0, 255], [0, 151, 257], [0, 0, 1]])
    expected = cv2.fisheye.projectPoints(points, zero, zero, K, np.array([3e-3, 7e-4, -2e-3, 2e-4]))
    assert_allclose(FISHEYE.project(points), expected[0], atol=1e-8)


@pytest.mark.parametrize("camera", [RADTAN, FISHEYE], ids=["radtan", "equidistant"])
def test_bearings_invert_projection(camera):
    uv = pixels(camera)
    rays = camera.bearings(uv)
    assert_allclose(np.linalg.norm(rays, axis=1), 1)
    assert_allclose(camera.project(3 * rays), uv, atol=0.01)
    assert camera.sees(rays).all()
    turn = 1e-4 * np.cross(rays, [0.3, 0.5, 0.8])
    moved = camera.project(rays + turn) - camera.project(rays)
    assert_allclose((camera.jacobian(rays) @ turn[:, :, None])[:, :, 0], moved, atol=1e-4)


def test_only_a_fisheye_sees_past_90_degrees():
    assert FISHEYE.bearings(pixels(FISHEYE))[:, 2].min() < -0.2
    assert not RADTAN.sees(np.array([[0.0, 0, -1], [0.1, 0, -1], [3.0, 0, 1]])).any()


def test_missing_calibration_is_named():
    with pytest.raises(EqfError, match=r"calibration is missing.*--calib"):
        Camera.from_settings(CameraSettings(resolution=(640, 480)))
