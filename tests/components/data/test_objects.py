"""BrainWeb and the user's own image as the object of a simulation."""

import gzip

import nibabel
import numpy as np
import pytest
from oracles import relative_error
from PIL import Image
from scan_files import write_dicom

from kweave.errors import InputError
from kweave.io.arrays.brainweb import read_raw_labels

QUICK = ("coils=none", "sampling=full", "solver=adjoint")
VOLUME = np.random.default_rng(0).integers(1, 200, (5, 9, 12))


@pytest.mark.parametrize(
    ("shape", "dtype", "step"),
    [((181, 217, 181), "u1", 1), ((181, 217, 181), "<u2", 455), ((362, 434, 362), "<u2", 16)],
)
def test_brainwebs_raw_forms(tmp_path, shape, dtype, step):
    values = np.zeros(shape, dtype)
    values[3, 5, :8] = step * np.arange(8)
    (path := tmp_path / "phantom.raw").write_bytes(values.data)
    labels = read_raw_labels(path)
    path.unlink()
    assert labels.shape == shape and labels[3, 5, :8].tolist() == list(range(8))


def test_a_cut_off_brainweb_file(tmp_path):
    whole = bytes(181 * 217 * 181)
    for content, message in (
        (whole[:-1], "7,109,136 bytes"),
        (gzip.compress(whole, 1)[:-9], "damaged"),
    ):
        (tmp_path / "a.rawb").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_raw_labels(tmp_path / "a.rawb")


def test_brainweb_contrasts(tmp_path, run):
    labels = np.zeros((3, 8, 9), "u1")
    labels[1, 7, :3] = 1, 2, 3  # CSF, grey matter, white matter
    np.save(tmp_path / "labels.npy", labels)
    for contrast, order in (("t1", [0, 1, 2]), ("t2", [2, 1, 0])):
        result = run(
            "data=brainweb", f"data.path={tmp_path}/labels.npy", f"data.contrast={contrast}", *QUICK
        )
        assert np.abs(result.reference[0, :3]).argsort().tolist() == order


@pytest.mark.parametrize(("name", "shape"), [("MNIbrain", (216, 180)), ("brainweb2", (217, 181))])
def test_real_volumes_give_axial_slices(data, run, name, shape):
    head = run("data=brainweb", f"data.path={data}/brainweb/{name}.mat", *QUICK).reference != 0
    assert head.shape == shape and (head == head[:, ::-1]).mean() > 0.85


def test_the_same_image_from_each_format(tmp_path, run):
    np.save(tmp_path / "a.npy", VOLUME)
    nibabel.save(
        nibabel.Nifti1Image(VOLUME.T.astype("i2"), np.diag([1, 2, 3, 1])), tmp_path / "a.nii"
    )
    (tmp_path / "series").mkdir()
    for z, plane in enumerate(VOLUME):
        write_dicom(tmp_path / "series" / f"{9 - z}", plane, InstanceNumber=z, PixelSpacing=[2, 1])
    Image.fromarray(VOLUME[3].astype("u1")).convert("RGB").save(tmp_path / "a.png")
    for name in ("a.npy", "a.nii", "series", "a.png"):
        result = run("data=image", f"data.path={tmp_path / name}", "data.slice=3", *QUICK)
        assert relative_error(np.abs(result.reference), VOLUME[3]) < 1e-6
        if name in ("a.nii", "series"):
            assert result.info["fov"] == pytest.approx((0.018, 0.012))


def test_an_image_is_padded_never_stretched(tmp_path, run):
    np.save(tmp_path / "a.npy", np.ones((10, 20)))
    result = run("data=image", f"data.path={tmp_path}/a.npy", "data.shape=[20,20]", *QUICK)
    assert np.allclose(np.abs(result.reference), np.pad(np.ones((10, 20)), ((5, 5), (0, 0))))
