"""Arrays and images from each format, and the guards around the readers."""

import os
import pickle
import signal
import sys
import zipfile

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scan_files import write_dicom, write_pulseq

from kweave.errors import InputError
from kweave.io.arrays.axes import guess_axes, in_order, label_axes
from kweave.io.arrays.formats import list_arrays, read_array
from kweave.io.arrays.stored import rehearse
from kweave.io.trajectories import read_trajectory

VOLUME = np.arange(3 * 4 * 5).reshape(3, 4, 5)


@given(st.permutations("ctyx"))
def test_any_order_of_axes_comes_back_to_ours(letters):
    ours = np.arange(2 * 3 * 4 * 5).reshape(2, 3, 4, 5)
    stored = np.einsum(f"ctyx->{''.join(letters)}", ours)[:, None]
    found, axes = in_order(*label_axes(stored, "".join(letters)))
    assert axes == "ctyx" and np.array_equal(found, ours)


def test_axes_are_guessed_only_without_doubt():
    assert guess_axes((230, 8, 180), False) == "ycx"
    assert guess_axes((64, 48, 1, 4, 1, 1, 1, 1, 1, 1, 5, 1, 1, 3), True) == "yxctl"
    for shape in [(40, 48, 44), (10, 8, 64, 64), (2, 3, 64, 64, 64)]:
        with pytest.raises(InputError, match=r"Set data\.axes"):
            guess_axes(shape, False)


def test_a_file_written_by_matlab(data):
    path = data / "mat73" / "testfile1.mat"
    assert read_array(path, "data.arr_two_three").tolist() == [[1, 2], [3, 4], [5, 6]]
    assert read_array(path, "data.complex_").item() == 2 + 3j
    assert "data.arr_char" not in list_arrays(path)


def test_matlab_cells_and_sparse_masks(tmp_path):
    cells = np.empty(3, object)
    cells[:] = list(VOLUME)
    scipy.io.savemat(tmp_path / "a.mat", {"c": cells, "s": scipy.sparse.eye(3, 4).tocsc()})
    assert np.array_equal(read_array(tmp_path / "a.mat", "c"), VOLUME)
    assert np.array_equal(read_array(tmp_path / "a.mat", "s"), np.eye(3, 4))
    with h5py.File(tmp_path / "b.mat", "w") as file:
        slices = [
            file.create_dataset(f"#refs#/{k}", data=plane.T) for k, plane in enumerate(VOLUME)
        ]
        file.create_dataset("c", data=[[s.ref] for s in slices], dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert np.array_equal(read_array(tmp_path / "b.mat", None), VOLUME)


def test_nifti_applies_its_scaling_and_units(tmp_path):
    nifti = nibabel.Nifti1Image(VOLUME.astype("i2"), np.diag([0.001, 0.002, 0.003, 1]))
    nifti.header.set_slope_inter(0.5, 1)
    nifti.header.set_xyzt_units("meter")
    nibabel.save(nifti, path := tmp_path / "a.nii.gz")
    assert np.array_equal(read_array(path, None), VOLUME / 2 + 1)
    assert list_arrays(path)["a"].spacing == pytest.approx({"x": 0.001, "y": 0.002, "z": 0.003})


def test_dicom_slices_are_sorted_by_position_not_by_name(tmp_path):
    for name, z in zip("abc", (2, 0, 1), strict=True):
        place = {
            "ImagePositionPatient": [0, 0, 4 * z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        }
        scaling = {"RescaleSlope": 2, "RescaleIntercept": -1}
        write_dicom(tmp_path / name, VOLUME[z], PixelSpacing=[1, 2], **place, **scaling)
    (tmp_path / "notes.txt").write_text("not an image")
    assert np.array_equal(read_array(tmp_path, None), 2 * VOLUME - 1)
    assert list_arrays(tmp_path)[tmp_path.name].spacing == {"z": 0.004, "y": 0.001, "x": 0.002}
    assert np.array_equal(read_array(tmp_path / "b", None), 2 * VOLUME[0] - 1)
    assert np.array_equal(read_array(write_dicom(tmp_path / "all.dcm", VOLUME), None), VOLUME)
    with pytest.raises(InputError, match="Siemens mosaic"):
        read_array(write_dicom(tmp_path / "m.dcm", VOLUME[0], ImageType=["M", "MOSAIC"]), None)


def test_pictures_give_grey_values_not_palette_indices(tmp_path):
    indexed = Image.fromarray(VOLUME[0].astype("u1")).convert("P")
    indexed.putpalette([255 - 9 * k for k in range(20) for _ in range(3)])
    indexed.save(tmp_path / "a.gif")
    assert np.allclose(read_array(tmp_path / "a.gif", None), 255 - 9 * VOLUME[0])
    Image.fromarray((1000 * VOLUME[2]).astype("u2")).save(tmp_path / "a.png")
    assert np.array_equal(read_array(tmp_path / "a.png", None), 1000 * VOLUME[2])
    first, *others = (Image.fromarray(plane.astype("u1")) for plane in VOLUME)
    first.save(tmp_path / "b.gif", save_all=True, append_images=others)
    assert np.allclose(read_array(tmp_path / "b.gif", None), VOLUME)


def test_an_avs_field(data):
    path = data / "fieldmap" / "fieldmap128.fld"
    assert np.array_equal(
        read_array(path, None), np.fromfile(path, ">f4", offset=88).reshape(128, 128).T
    )


def test_pulseq_points(tmp_path):
    expected = write_pulseq(path := tmp_path / "a.seq")
    found = read_trajectory(path, None, 3)
    assert np.allclose(found.points[..., 1:], expected, atol=1e-2)
    assert (found.fov, found.dwell, found.note) == (
        (0.005, 0.2, 0.2),
        pytest.approx(1e-4),
        None,
    )
    path.write_text(path.read_text().replace("FOV 0.2 ", "FOV 0.3 "))
    assert "edited" in read_trajectory(path, None, 3).note


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap=trap)
    for name in ("a.pkl", "a.pt", "b.npy"):
        (tmp_path / name).write_bytes(pickle.dumps(trap[0]))
    for name in ("a.npy", "a.npz", "a.pkl", "a.pt", "b.npy"):
        with pytest.raises(InputError, match=r"pickle|another format"):
            read_array(tmp_path / name, None)
    np.savez(tmp_path / "b.npz", trap=trap, values=VOLUME)
    assert np.array_equal(read_array(tmp_path / "b.npz", None), VOLUME)
    assert not (tmp_path / "sprung").exists()


def test_headers_that_claim_more_than_their_file(tmp_path):
    shape = (9000, 9000, 9000)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": shape}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    (tmp_path / "a.hdr").write_text("# Dimensions\n9000 9000 9000\n")
    (tmp_path / "a.cfl").write_bytes(bytes(64))
    nifti = nibabel.Nifti1Header()
    nifti.set_data_shape(shape)
    (tmp_path / "a.nii").write_bytes(nifti.binaryblock + bytes(100))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (90, 90, 90), "c8")
    write_dicom(tmp_path / "a.dcm", VOLUME[0], Rows=9000, Columns=9000)
    for ending in ("npy", "npz", "cfl", "nii", "h5", "dcm"):
        with pytest.raises(InputError, match=r"claims .*90+ x 90+ values"):
            read_array(tmp_path / f"a.{ending}", None)


def test_messages(tmp_path):
    np.savez(path := tmp_path / "a.npz", first=VOLUME, second=VOLUME * np.nan)
    (tmp_path / "empty.mat").touch()
    (tmp_path / "P01.7").write_bytes(b"GE")
    for file, key, message in [
        (path, None, r"first \(3 x 4 x 5\), second .*\n.*data\.key=first"),
        (path, "frist", "Did you mean first"),
        (path, "second", "60 NaN"),
        (tmp_path / "empty.mat", None, "0 bytes"),
        (tmp_path / "P01.7", None, "GE P-file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_array(file, key)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux rehearses")
def test_a_parser_that_dies_or_swells_is_reported(tmp_path):
    (path := tmp_path / "a.mat").write_bytes(b"x")
    with pytest.raises(InputError, match="crashed"):
        rehearse(path, lambda: signal.raise_signal(signal.SIGSEGV))
    with pytest.raises(InputError, match="claim more than"):
        rehearse(path, lambda: bytearray(2**30))
