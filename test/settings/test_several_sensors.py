"""Calibration files that hold more than one IMU or camera, or more than is read."""

import numpy as np
import pytest
import yaml

from eqf_ros import EqfError, load_settings
from eqf_ros.settings.calibration import NOISE_KEYS, write_kalibr

TURNED = [[-1, 0, 0, 0.1], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
EUROC = load_settings(["euroc"])


def imu(noise, topic, **more):
    return dict.fromkeys(NOISE_KEYS, noise) | {"rostopic": topic, **more}


def saved(path, content):
    path.write_text(yaml.safe_dump(content))
    return path


@pytest.fixture
def camchain(tmp_path):
    write_kalibr(EUROC, tmp_path / "all.yaml")
    content = yaml.safe_load((tmp_path / "all.yaml").read_text())
    return saved(tmp_path / "camchain.yaml", {name: content[name] for name in ("cam0", "cam1")})


@pytest.mark.parametrize("order", [1, -1])
def test_a_second_imu_has_its_own_noise_pose_and_clock(tmp_path, camchain, order):
    second = imu(0.005, "/imu1", T_i_b=TURNED, time_offset=0.02)
    files = [camchain, saved(tmp_path / "imu.yaml", {"imu0": imu(0.001, "/imu0"), "imu1": second})]
    first, other = (load_settings([], files[::order], [f"input.imu_topic=/imu{i}"]) for i in (0, 1))
    assert (first.imu.gyroscope_noise_density, other.imu.gyroscope_noise_density) == (0.001, 0.005)
    assert first.camera.T_imu_cam == pytest.approx(EUROC.camera.T_imu_cam, abs=1e-6)
    T_imu1_cam = TURNED @ np.reshape(EUROC.camera.T_imu_cam, (4, 4))
    assert other.camera.T_imu_cam == pytest.approx(T_imu1_cam.ravel(), abs=1e-6)
    assert other.camera.time_offset == pytest.approx(-0.02)


@pytest.mark.parametrize(
    "topic", ["/cam1/image_raw/compressed", "cam1/image_raw", "/uav/cam1/image_raw"]
)
@pytest.mark.parametrize("preset", [False, True])
def test_the_second_cameras_topic_gets_its_lens(camchain, topic, preset):
    found = load_settings(
        ["euroc"] * preset, [camchain] * (not preset), {"input.image_topic": topic}
    )
    assert found.camera.intrinsics == pytest.approx(EUROC.camera2.intrinsics)
    assert found.camera2.intrinsics == pytest.approx(EUROC.camera.intrinsics)
    assert found.input.image2_topic == "/cam0/image_raw"


def test_what_is_not_read_is_named(tmp_path, camchain):
    sized = imu(0.001, "/imu0", accelerometers={"rx_i": [0.01, 0, 0], "ry_i": [0, 0, 0]})
    warnings = []
    load_settings([], [camchain, saved(tmp_path / "imu.yaml", {"imu0": sized})], warnings=warnings)
    assert len(warnings) == 1 and "gives rx_i, which" in warnings[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("%YAML:1.0\nmodel_type: PINHOLE\nprojection_parameters: {fx: 1}", "VINS"),
        ("%YAML:1.0\nCamera.type: PinHole\nCamera1.fx: 458.6", "ORB-SLAM3"),
        ('{"value0": {"T_imu_cam": []}}', "Basalt"),
        ("", "is empty"),
    ],
)
def test_other_estimators_files_are_told_from_an_empty_one(tmp_path, text, said):
    (tmp_path / "file.yaml").write_text(text)
    with pytest.raises(EqfError, match=said):
        load_settings([], [tmp_path / "file.yaml"])
