"""Folders and archives as people have them. Each must give what the clean folder gives."""

import re
import shutil
import tarfile
import zipfile

import cv2
import numpy as np
import pytest
import yaml

from eqf_ros import EqfError, prepare
from eqf_ros.recordings.readers import open_recording
from eqf_ros.samples import Image
from eqf_ros.settings.calibration import write_kalibr


@pytest.fixture
def clean(simulated):
    return simulated("--gnss", "--mag", seconds=1)


@pytest.fixture
def folder(clean, tmp_path):
    return shutil.copytree(clean, tmp_path / "flight")


def contents(path):
    recording = open_recording(path)
    images = [s.pixels.sum() for s in recording.decoded() if isinstance(s, Image)]
    parts = (
        recording.imu.t,
        recording.imu.accel,
        recording.camera.t,
        recording.truth.position,
        images,
    )
    return [np.asarray(part).tolist() for part in parts]


SAVED_AGAIN = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons and decimal commas": lambda text: re.sub(
        r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")
    ).encode(),
    "title and blank rows": lambda text: (
        "Flight of May\n,,,\n\n" + text.lstrip("#") + "\n,,,\n"
    ).encode(),
    "quoted": lambda text: re.sub(r"([^,\n]+)", r'"\1"', text).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_tables_saved_again(clean, folder, way):
    for file in folder.rglob("*.csv"):
        file.write_bytes(SAVED_AGAIN[way](file.read_text()))
    assert contents(folder) == contents(clean) and not open_recording(folder).warnings


def test_a_last_line_that_is_cut_off_is_left_out(folder):
    file = folder / "mav0/imu0/data.csv"
    file.write_text(file.read_text()[:-15])
    recording = open_recording(folder)
    assert len(recording.imu.t) == 199 and "cut off" in recording.warnings[0]


def everything(folder):
    recording = open_recording(folder)
    fixes = [[*fix.geodetic, *fix.covariance.diagonal(), *fix.velocity] for fix in recording.gnss]
    return (
        contents(folder),
        recording.mag.field.tolist(),
        fixes,
        recording.truth.quaternion_xyzw.tolist(),
    )


@pytest.mark.parametrize("name", ["imu0", "gnss0", "mag0", "cam0", "state_groundtruth_estimate0"])
@pytest.mark.parametrize("seed", [0, 1])
def test_columns_are_read_by_name(folder, name, seed):
    right, file = everything(folder), folder / "mav0" / name / "data.csv"
    rows = [line.lstrip("#").split(",") for line in file.read_text().splitlines()]
    order = (
        np.random.default_rng(seed).permutation(len(rows[0])) if seed else range(len(rows[0]))[::-1]
    )
    file.write_text("#" + "".join(",".join(row[i] for i in order) + "\n" for row in rows))
    assert everything(folder) == right


def test_tracks_are_read_by_name(folder):
    shutil.rmtree(folder / "mav0/cam0/data")
    (folder / "mav0/cam0/tracks.csv").write_text(
        "timestamp,u,v,id\n1000,10.5,20.5,7\n1000,30.5,40.5,8\n"
    )
    (frame,) = open_recording(folder).camera.read(np.arange(1))
    assert frame.ids.tolist() == [7, 8] and frame.uv.tolist() == [[10.5, 20.5], [30.5, 40.5]]


@pytest.mark.parametrize(
    "header",
    [
        "time,ax,ay,az,gx,gy,gz",
        "%time,field.linear_acceleration.x,field.linear_acceleration.y,field.linear_acceleration.z,"
        "field.angular_velocity.x,field.angular_velocity.y,field.angular_velocity.z",
        "Timestamp,AccX (m/s2),AccY (m/s2),AccZ (m/s2),GyrX,GyrY,GyrZ",
    ],
)
def test_other_tools_names_for_the_imu(folder, header):
    rows = "".join(f"{i}000000,1,2,9,4,5,{i}\n" for i in range(1, 9))
    (folder / "mav0/imu0/data.csv").write_text(f"{header}\n{rows}")
    imu = open_recording(folder).imu
    assert imu.accel[0].tolist() == [1, 2, 9] and imu.gyro[0].tolist() == [4, 5, 1]


def test_a_spreadsheets_groups_of_thousands(folder):
    (folder / "mav0/baro0").mkdir()
    rows = "".join(f"1 750 000 000 {i}00 000 000;96 105,5\n" for i in range(5))
    (folder / "mav0/baro0/data.csv").write_text(f"timestamp;pressure\n{rows}")
    assert open_recording(folder).series[-1].pressure.tolist() == [96105.5] * 5


def test_a_header_that_lacks_a_column_is_refused(folder):
    (folder / "mav0/imu0/data.csv").write_text(
        "time,ax,ay,az,gx,gy,heat\n1,1,2,3,4,5,6\n2,1,2,3,4,5,6\n"
    )
    with pytest.raises(EqfError, match="no column for the gyro z"):
        open_recording(folder)


@pytest.mark.parametrize(
    ("listing", "packed"), [("data.csv", False), ("data.csv", True), ("a.pts", False)]
)
def test_a_video_with_a_list_of_times(folder, listing, packed):
    camera, cam0 = open_recording(folder).camera, folder / "mav0/cam0"
    images = [frame.load() for frame in camera.read(np.arange(len(camera.t)))]
    writer = cv2.VideoWriter(
        str(cam0 / "a.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 20, images[0].shape[::-1]
    )
    for image in images:
        writer.write(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
    writer.release()
    assert (next(open_recording(folder).camera.read(np.arange(1))).load() == images[0]).all()
    shutil.rmtree(cam0 / "data")
    (cam0 / "data.csv").unlink()
    head, unit = (
        ("#timestamp [ns]", 1e9) if listing == "data.csv" else ("# timecode format v2", 1e3)
    )
    (cam0 / listing).write_text("\n".join([head, *(f"{t * unit:.3f}" for t in camera.t), ""]))
    video = open_recording(shutil.make_archive(folder, "zip", folder) if packed else folder).camera
    assert video.t == pytest.approx(camera.t, abs=1e-5)
    for index, frame in zip([2, 9, 3], video.read(np.array([2, 9, 3])), strict=True):
        assert np.abs(frame.load() - images[index].astype(float)).mean() < 4
        assert not np.array_equal(images[index], images[index + 1])
    (cam0 / listing).write_text("\n".join([head, *(f"{t * unit:.3f}" for t in camera.t[:5]), ""]))
    with pytest.raises(EqfError, match="but 5 times are listed"):
        open_recording(folder)


def test_kalibrs_present_names_beside_mav0(folder):
    settings = prepare(folder)[1]
    write_kalibr(settings, folder / "both.yaml")
    content = yaml.safe_load((folder / "both.yaml").read_text())
    content["imu0"]["gyroscope_noise_density"] = 0.00123
    (folder / "run1-camchain-imucam.yaml").write_text(yaml.safe_dump({"cam0": content["cam0"]}))
    (folder / "run1-camchain.yaml").write_text("cam0: {}")
    (folder / "run1-imu.yaml").write_text(yaml.safe_dump({"imu0": content["imu0"]}))
    (folder / "camchain-imucam.yaml").unlink()
    found = prepare(folder)[1]
    assert found.camera.intrinsics == settings.camera.intrinsics
    assert found.imu.gyroscope_noise_density == 0.00123


def test_fixes_in_gps_time_are_named(simulated, tmp_path):
    folder = shutil.copytree(simulated("--camera=none", "--gnss", seconds=30), tmp_path / "a")
    head, *lines = (file := folder / "mav0/gnss0/data.csv").read_text().splitlines()
    later = (f"{int(line[:19]) + 18 * 10**9}{line[19:]}" for line in lines)
    file.write_text("\n".join([head, *later, ""]))
    assert "+18 s from the IMU's samples" in prepare(folder)[0].warnings[0]


def test_a_refused_lens_is_the_error(folder):
    camera = yaml.safe_load((folder / "camchain-imucam.yaml").read_text())["cam0"]
    (folder / "camchain-imucam.yaml").unlink()
    (folder / "mav0/cam0/sensor.yaml").write_text(
        yaml.safe_dump(camera | {"distortion_model": "fov"})
    )
    with pytest.raises(EqfError, match="lens model 'fov' is not supported"):
        prepare(folder)


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_archives(clean, tmp_path, form):
    archive = shutil.make_archive(tmp_path / "flight", form, clean.parent, clean.name)
    assert contents(archive) == contents(clean)
    assert open_recording(archive).calibration == open_recording(clean).calibration


@pytest.mark.parametrize("listing", ["images.txt", "left_images.txt"])
def test_uzh_fpv(clean, tmp_path, listing):
    recording = open_recording(clean)
    imu, truth, frames = (
        recording.imu,
        recording.truth,
        sorted((clean / "mav0/cam0/data").iterdir()),
    )
    shutil.copytree(frames[0].parent, tmp_path / "img")
    rows = np.column_stack([np.arange(len(imu.t)), imu.t, imu.gyro, imu.accel])
    np.savetxt(tmp_path / "imu.txt", rows, header="id timestamp ...")
    np.savetxt(
        tmp_path / "groundtruth.txt",
        np.column_stack([truth.t, truth.position, truth.quaternion_xyzw]),
    )
    lines = [
        f"{i} {t!r} img/{frames[i].name} \n" for i, t in enumerate(recording.camera.t.tolist())
    ]
    (tmp_path / listing).write_text("# id timestamp image_name\n" + "".join(lines))
    assert contents(tmp_path) == contents(clean)


def test_tum_vi(clean, folder):
    (folder / "mav0/state_groundtruth_estimate0").rename(folder / "mav0/mocap0")
    (folder / "dso").mkdir()
    (folder / "camchain-imucam.yaml").rename(folder / "dso/camchain.yaml")
    assert contents(folder) == contents(clean)
    assert open_recording(folder / "mav0").calibration == open_recording(clean).calibration


def test_missing_and_corrupt_images_are_skipped_and_counted(folder):
    first, second, *_ = sorted((folder / "mav0/cam0/data").iterdir())
    first.unlink()
    second.write_bytes(second.read_bytes()[:2000])
    recording = open_recording(folder)
    assert sum(isinstance(sample, Image) for sample in recording.decoded()) == 18
    assert "Skipped 2 unreadable" in recording.warnings[0]


@pytest.mark.parametrize("name", ["../../../../outside.png", "{}/outside.png"])
def test_an_image_list_cannot_reach_outside(folder, name):
    first = min((folder / "mav0/cam0/data").iterdir())
    shutil.copy(first, folder.parent / "outside.png")
    listing = folder / "mav0/cam0/data.csv"
    listing.write_text(listing.read_text().replace(first.name, name.format(folder.parent)))
    recording = open_recording(folder)
    assert sum(isinstance(sample, Image) for sample in recording.decoded()) == 19
    assert "outside the recording" in recording.warnings[0]


def test_an_archive_cannot_reach_outside(clean, tmp_path):
    imu = clean / "mav0/imu0/data.csv"
    with zipfile.ZipFile(tmp_path / "up.zip", "w") as archive:
        archive.writestr("../mav0/imu0/data.csv", imu.read_text())
    with tarfile.open(tmp_path / "link.tar", "w") as archive:
        link = tarfile.TarInfo("mav0/imu0/data.csv")
        link.type, link.linkname = tarfile.SYMTYPE, str(imu)
        archive.addfile(link)
    for name in ("up.zip", "link.tar"):
        with pytest.raises(EqfError, match="holds no recording"):
            open_recording(tmp_path / name)
