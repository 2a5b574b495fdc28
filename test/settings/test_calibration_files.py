"""One camera, as each tool writes it."""

import numpy as np
import pytest

from eqf_ros import EqfError, load_settings
from eqf_ros.settings.calibration import write_kalibr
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
