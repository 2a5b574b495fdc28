"""One camera, as each tool writes it."""

import numpy as np
import pytest
import yaml

from eqf_ros import EqfError, load_settings
from eqf_ros.settings.calibration import NOISE_KEYS, write_kalibr
from eqf_ros.settings.rig_check import mend_rig

T_IMU_CAM = [0, 0, 1, 0.1, -1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0, 1]
ROWS = np.reshape(T_IMU_CAM, (4, 4)).tolist()
LENS = """  intrinsics: [400, 410, 320, 240]
  resolution: [640, 480]
  camera_model: pinhole
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 1e-3, 2e-05]
"""
INVERSE = "[[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, -0.1], [0, 0, 0, 1]]"
KALIBR = f"cam0:\n  T_cam_imu: {INVERSE}\n{LENS}"
FILES = {
    "Kalibr": KALIBR,
    "OpenVINS": f"%YAML:1.0 # a comment\n\ncam0:\n  T_imu_cam: {ROWS}\n{LENS}",
    "OpenVINS, inverse": f"%YAML:1.0\n{KALIBR}",
    "EuRoC": f"  T_BS: {{cols: 4, rows: 4, data: {T_IMU_CAM}}}\n"
    + LENS.replace("radtan", "radial-tangential").replace("coeffs", "coefficients"),
    "camera_info": """image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [400, 0, 320, 0, 410, 240, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [-0.2, 0.05, 1e-3, 2e-05, 0]}
""",
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "calibration.yaml").write_text(text, encoding)
    return mend_rig(load_settings(calibs=[tmp_path / "calibration.yaml"]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("tool", FILES)
def test_each_tools_file(tmp_path, tool, encoding):
    camera = read(tmp_path, FILES[tool].replace("\n", "\r\n"), encoding)[0].camera
    assert (camera.intrinsics, camera.resolution) == ((400, 410, 320, 240), (640, 480))
    assert camera.distortion[:4] == (-0.2, 0.05, 0.001, 0.00002)
    assert camera.T_imu_cam == pytest.approx([] if tool == "camera_info" else T_IMU_CAM)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("pinhole", "ocam", "'ocam' is not supported"),
        ("radtan", "fov", "'fov' is not supported"),
        ("[[0, -1,", "[[0.5, -1,", "no rotation"),
        ("[[0, -1,", "[[0, 1,", "mirror image"),
        ("640, 480", "90000, 480", "between 16 and 8192"),
        ("pinhole", "!!python/object/apply:os.getcwd []", "not valid YAML"),
        ("pinhole", "[" * 100 + "]" * 100, "nested"),
        ("pinhole", "x" * 1_100_000, "larger than 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_their_cause(tmp_path, old, new, said):
    with pytest.raises(EqfError, match=said):
        read(tmp_path, KALIBR.replace(old, new))


def test_zero_noise_is_replaced_with_a_warning(tmp_path):
    keys = [
        f"{a}_{b}: 0"
        for a in ("gyroscope", "accelerometer")
        for b in ("noise_density", "random_walk")
    ]
    settings, (warning,) = read(tmp_path, "\n".join(keys))
    assert settings.imu == load_settings().imu and "is zero" in warning


def test_a_written_file_reads_back(tmp_path):
    settings = load_settings(["uzhfpv"])
    write_kalibr(settings, tmp_path / "saved.yaml")
    again = load_settings(calibs=[tmp_path / "saved.yaml"])
    assert again.camera.T_imu_cam == pytest.approx(settings.camera.T_imu_cam)
    assert (again.imu, again.camera.time_offset) == (settings.imu, settings.camera.time_offset)


def test_a_rolling_shutter_is_read_and_written_as_a_line_delay(tmp_path):
    (tmp_path / "in.yaml").write_text(f"{KALIBR}  line_delay: 5e-05\n")
    write_kalibr(load_settings(calibs=[tmp_path / "in.yaml"]), tmp_path / "out.yaml")
    assert load_settings(calibs=[tmp_path / "out.yaml"]).camera.readout == pytest.approx(0.024)


def loaded(tmp_path, content, **overrides):
    (tmp_path / "file.yaml").write_text(yaml.safe_dump(content))
    return mend_rig(load_settings(calibs=[tmp_path / "file.yaml"], overrides=overrides))[0]


def camera(number, model="pinhole", own=(), **more):
    lens = {"distortion_model": "none", "intrinsics": [*own, 400 + number, 400, 320, 240]}
    return {
        "camera_model": model,
        "resolution": [640, 480],
        "rostopic": f"/cam{number}",
        **lens,
        **more,
    }


@pytest.mark.parametrize(
    "model, own", [("ds", (-0.3, 0.55)), ("eucm", (0.57, 1.2)), ("omni", (1.9,))]
)
def test_a_wide_pair_with_imu_matrices_is_read_and_written_whole(tmp_path, model, own):
    T_cn_cnm1 = [[0, -1, 0, -0.1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    turn, M = [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], np.diag([1.01, 0.98, 1.0])
    imu = dict.fromkeys(NOISE_KEYS, 0.001) | {"accelerometers": {"M": M.T.tolist()}}
    imu["gyroscopes"] = {"M": M.tolist(), "C_gyro_i": turn, "A": (1e-3 * M).tolist()}
    content = {
        "cam0": camera(0, model, own),
        "cam1": camera(1, model, own, T_cn_cnm1=T_cn_cnm1),
        "imu0": imu,
    }
    settings = loaded(tmp_path, content)
    assert (settings.camera2.model, settings.camera2.model_parameters) == (model, own)
    assert settings.camera2.intrinsics[0] == 401 and settings.input.image2_topic == "/cam1"
    assert np.reshape(settings.camera2.T_cam_cam2, (4, 4)) @ T_cn_cnm1 == pytest.approx(np.eye(4))
    assert settings.imu.gyroscope_matrix == pytest.approx((M @ turn).ravel())
    assert settings.imu.gyroscope_sensitivity == pytest.approx((1e-3 * M @ turn).ravel())
    write_kalibr(settings, tmp_path / "saved.yaml")
    assert load_settings(calibs=[tmp_path / "saved.yaml"]) == settings
    other = loaded(tmp_path, content, **{"input.image_topic": "/cam1/compressed"})
    assert other.camera2.intrinsics[0] == 400 and other.camera2.T_cam_cam2 == pytest.approx(
        np.ravel(T_cn_cnm1)
    )


def test_an_opencv_file_says_whether_it_is_a_fisheye(tmp_path):
    content = {"image_width": 512, "image_height": 512, "distortion_coefficients": [0.1, 0, 0, 0]}
    content["camera_matrix"] = [190, 0, 255, 0, 190, 257, 0, 0, 1]
    for flag, model in ((0, "radtan"), (1, "equidistant")):
        assert loaded(tmp_path, content | {"fisheye_model": flag}).camera.distortion_model == model


@pytest.mark.parametrize(
    "values, said",
    [
        ({"camera.model": "ds"}, "must have 2 for ds"),
        ({"camera.model": "eucm", "camera.model_parameters": [2, 1]}, "no eucm lens has"),
        ({"camera2.T_cam_cam2": np.eye(4).ravel()}, "from 1 mm to 3 m apart"),
        ({"imu.gyroscope_matrix": np.ones(9)}, "cannot be inverted"),
    ],
)
def test_an_impossible_rig_is_refused(values, said):
    with pytest.raises(EqfError, match=said):
        mend_rig(load_settings(overrides=values))
