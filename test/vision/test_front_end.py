import cv2
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from eqf_ros.errors import EqfError
from eqf_ros.lie import so3
from eqf_ros.samples import Image
from eqf_ros.settings.root import Settings
from eqf_ros.settings.schema import with_values
from eqf_ros.vision.frontend import FrontEnd
from eqf_ros.vision.ransac import epipolar_inliers

SIZE = (640, 400)


def front_end(**changes):
    values = {"camera.resolution": SIZE, "camera.intrinsics": [400, 400, 320, 200]}
    values |= {f"frontend.{key}": value for key, value in changes.items()}
    return FrontEnd(with_values(Settings(), values))


@pytest.fixture(scope="module")
def wall():
    blobs = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(1000, 1400)), (0, 0), 4)
    return cv2.GaussianBlur(np.where(blobs > 0.02, 170, 60).astype(np.float32), (0, 0), 1.2)


def view(wall, frame, warp=None, gain=1.0):
    """Return the image that the affine `warp` (3, 3) makes of the wall, with noise."""
    warp = motion(0) if warp is None else warp
    pixels = gain * cv2.warpAffine(wall, warp[:2], SIZE, flags=cv2.INTER_CUBIC)
    pixels += np.random.default_rng(frame).normal(0, 2, pixels.shape)
    return Image(0.05 * frame, pixels.clip(0, 255).astype(np.uint8))


def motion(frame):
    """A roll, a zoom and a shift that gathers speed."""
    warp = np.vstack([cv2.getRotationMatrix2D((700, 500), 0.6 * frame, 1 + frame / 200), [0, 0, 1]])
    warp[:2, 2] -= [380 + 0.12 * frame**2, 300 - frame]
    return warp


@pytest.mark.parametrize("detector", ["gftt", "fast"])
def test_tracks_do_not_drift(wall, detector):
    tracker = front_end(detector=detector)
    frames = [tracker.track(view(wall, i, motion(i), 1 - 0.01 * i)) for i in range(40)]
    first, last = frames[2], frames[-1]
    _, a, b = np.intersect1d(first.ids, last.ids, return_indices=True)
    warp = motion(39) @ np.linalg.inv(motion(2))
    errors = np.linalg.norm(first.uv[a] @ warp[:2, :2].T + warp[:2, 2] - last.uv[b], axis=1)
    assert len(a) > 40 and len(last.ids) > 120
    assert np.median(errors) < 0.1 and errors.max() < 0.7


def test_features_cover_the_grid_and_keep_their_distance(wall):
    tracks = front_end(features=100, grid=5, spacing=20).track(view(wall, 0))
    cells = np.histogram2d(*tracks.uv.T, bins=5, range=[[0, SIZE[0]], [0, SIZE[1]]])[0]
    assert 85 <= len(tracks.ids) <= 100 and cells.min() >= 2
    assert pdist(tracks.uv).min() > 17  # the sub-pixel step may move each by 1.5 px
    assert (tracks.uv % 1 != 0).any()


def test_standstill_keeps_every_track(wall):
    tracker = front_end()
    frames = [tracker.track(view(wall, i)) for i in range(10)]
    assert set(frames[0].ids) <= set(frames[-1].ids)


def test_blank_frames_end_all_tracks_and_new_ones_follow(wall):
    tracker = front_end()
    before = tracker.track(view(wall, 0))
    for i in (1, 2):
        assert not len(tracker.track(view(wall * 0 + 20, i)).ids)
    after = tracker.track(view(wall, 3))
    assert len(after.ids) > 100 and after.ids.min() > before.ids.max()


def test_a_step_back_in_time_starts_new_tracks(wall):
    tracker = front_end()
    before = tracker.track(view(wall, 5))
    assert tracker.track(view(wall, 0)).ids.min() > before.ids.max()


def test_mask(wall, tmp_path):
    mask = np.full(SIZE[::-1], 255, np.uint8)
    mask[:, :300] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    tracker = front_end(mask=str(tmp_path / "mask.png"))
    for i in range(15):
        uv = tracker.track(view(wall, i, motion(i))).uv
        assert len(uv) > 50 and uv[:, 0].min() > 305
    cv2.imwrite(str(tmp_path / "small.png"), mask[:100])
    with pytest.raises(EqfError, match="640x100"):
        front_end(mask=str(tmp_path / "small.png"))
    with pytest.raises(EqfError, match="cannot read"):
        front_end(mask=str(tmp_path / "absent.png"))


def test_wrong_image_size_is_named():
    with pytest.raises(EqfError, match=r"320x200.*640x400"):
        front_end().track(Image(0.0, np.zeros((200, 320), np.uint8)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("turn", "shift"), [(0.05, 0.1), (0.05, 0.0), (0.0, 0.0)])
def test_ransac_with_translation_pure_rotation_and_standstill(seed, turn, shift):
    rng = np.random.default_rng(seed)
    points = rng.uniform([-4, -3, 2], [4, 3, 8], (120, 3))
    moved = points @ so3.exp(turn * rng.normal(size=3)).T + [shift, 0, 0]
    before, after = (p / np.linalg.norm(p, axis=1, keepdims=True) for p in (points, moved))
    after += rng.normal(0, 0.15 / 400, after.shape)
    after[:12] += rng.normal(0, 20 / 400, (12, 3))
    inliers = epipolar_inliers(before, after, 1 / 400, rng)
    assert inliers[12:].mean() > 0.97
    assert inliers[:12].sum() <= 4  # an outlier may lie on its line, or fix a free epipole
