"""Folders and archives as people have them. Each must give what the clean folder gives."""

import re
import shutil
import tarfile
import zipfile

import numpy as np
import pytest

from eqf_ros import EqfError
from eqf_ros.recordings.readers import open_recording
from eqf_ros.samples import Image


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


@pytest.mark.parametrize(
    ("name", "order"), [("imu0", [0, 4, 5, 6, 1, 2, 3]), ("gnss0", [0, 2, 1, *range(3, 10)])]
)
def test_a_header_in_another_order_is_refused(folder, name, order):
    file = folder / "mav0" / name / "data.csv"
    rows = [line.split(",") for line in file.read_text().splitlines()]
    file.write_text("".join(",".join(row[i] for i in order) + "\n" for row in rows))
    with pytest.raises(EqfError, match=r"column 2 .* must be in the order"):
        open_recording(folder)


def test_stamps_rounded_by_a_spreadsheet_are_refused(folder):
    file = folder / "mav0/imu0/data.csv"
    file.write_text(re.sub(r"(?m)^\d+", lambda stamp: f"{int(stamp[0]):.5E}", file.read_text()))
    with pytest.raises(EqfError, match="spreadsheet"):
        open_recording(folder)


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
