"""What holds for a scan in every format."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import relative_error
from scan_files import PLAIN, SCAN_KINDS, coil_images, save_in, write_dicom, write_pulseq

from kweave.errors import InputError
from kweave.io.arrays.formats import read_array
from kweave.io.raw.scans import open_scan
from kweave.io.trajectories import read_trajectory

IMAGES = coil_images()
IMAGE_KINDS = ["nii", "nii.gz", "dcm", "png", "jpg", "gif"]


def make(kind, folder):
    """Return a small file, and what reads all of it."""
    import nibabel
    from PIL import Image

    path, pixels = folder / f"file.{kind}", (200 * np.abs(IMAGES[0])).astype("u1")
    if kind in SCAN_KINDS:
        return save_in(kind, folder, IMAGES), lambda p: open_scan(p).read(0, None)[0].kspace
    if kind == "seq":
        write_pulseq(path, 3)
        return path, lambda p: read_trajectory(p, None, None).points
    if kind == "dcm":
        write_dicom(path, pixels, PixelSpacing=[1, 2])
    elif kind.startswith("nii"):
        nibabel.save(nibabel.Nifti1Image(pixels, np.eye(4)), path)
    else:
        Image.fromarray(pixels).save(path)
    return path, lambda p: read_array(p, None)


@pytest.mark.parametrize("kind", SCAN_KINDS)
def test_the_path_alone_gives_the_same_image(tmp_path, run, kind):
    (folder := tmp_path / "Müller, scan [1] (b)").mkdir()
    result = run(*PLAIN, f"data.path={save_in(kind, folder, IMAGES)}")
    assert relative_error(result.image, IMAGES) < 1e-6
    assert result.notes


@pytest.mark.parametrize("kind", [*SCAN_KINDS, *IMAGE_KINDS, "seq"])
def test_damage_ends_in_a_result_or_a_short_error(tmp_path, kind):
    path, read = make(kind, tmp_path)
    whole, expected = path.read_bytes(), read(path)
    places = st.integers(0, len(whole) - 1) | st.integers(0, min(len(whole) - 1, 400))

    def attempt(content):
        path.write_bytes(content)
        try:
            return read(path)
        except InputError as error:
            assert len(str(error).splitlines()) <= 3 and len(str(error)) < 600
        return None

    @settings(max_examples=5, suppress_health_check=list(HealthCheck))
    @given(places, st.lists(st.tuples(places, st.integers(0, 255)), min_size=1, max_size=8))
    def check(cut, changes):
        found = attempt(whole[:cut])
        assert found is None or np.array_equal(found, expected), "a cut-off file was misread"
        content = bytearray(whole)
        for place, value in changes:
            content[place] = value
        found = attempt(content)
        assert found is None or np.isfinite(found).all()

    check()


def test_scaled_data_give_the_scaled_image(tmp_path, run):
    found = []
    for k, scale in enumerate((1, 1e-20, 1e20)):
        (folder := tmp_path / str(k)).mkdir()
        path = save_in("h5-ismrmrd", folder, scale * coil_images((31, 34), 4))
        undersampled = ("sampling=lines", "sampling.acceleration=1.5", "sampling.calibration=14")
        result = run("data=kspace", f"data.path={path}", *undersampled, "solver.max_iter=5")
        found.append((result.image.astype(complex) / scale, result.metrics["nrmse"]))
    for image, error in found[1:]:
        assert relative_error(image, found[0][0]) < 1e-3
        assert error == pytest.approx(found[0][1], rel=1e-2)
