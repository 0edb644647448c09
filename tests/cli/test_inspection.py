"""``kweave inspect`` prints a command that works."""

import shlex

import numpy as np
import pytest
from oracles import relative_error
from scan_files import coil_images, samples_of, save_in, spokes, write_dicom, write_pulseq

IMAGES = coil_images()


def follow(cli, run, path, *overrides):
    code, text, _ = cli("inspect", path)
    program, *command = shlex.split(text.splitlines()[-1])
    assert (code, program) == (0, "kweave")
    return text, run(*command, "coils=none", "solver=adjoint", *overrides)


@pytest.mark.parametrize("kind", ["mat-7.3", "cfl", "h5-fastmri", "h5-ismrmrd", "dat-ve"])
def test_a_scan(tmp_path, cli, run, kind):
    (folder := tmp_path / "é, [x] y").mkdir()
    text, result = follow(cli, run, save_in(kind, folder, IMAGES))
    assert "3 coils, 1 slice" in text and "image 21 x 26" in text
    assert relative_error(result.image, IMAGES) < 1e-6


def test_a_scan_beside_its_trajectory(tmp_path, cli, run):
    np.savez(tmp_path / "a.npz", y=samples_of(IMAGES, spokes()), k=spokes() * (21, 26))
    _, result = follow(cli, run, "a.npz")
    assert result.config["sampling"]["units"] == "cycles_per_fov"
    assert result.image.shape == (3, 22, 26)


def test_axes_in_doubt_are_called_a_guess(tmp_path, cli, run):
    np.save(tmp_path / "a.npy", np.ones((4, 3, 16, 18), complex))
    text, result = follow(cli, run, "a.npy")
    assert "data.axes=lcyx is a guess" in text and result.image.shape == (3, 4, 16, 18)


def test_an_image_and_a_sequence(tmp_path, cli, run):
    write_dicom(tmp_path / "IM1", 99 * np.abs(IMAGES[0]), PixelSpacing=[1, 2])
    text, result = follow(cli, run, "IM1", "sampling=full")
    assert "voxel 1 x 2 mm" in text and result.image.shape == (21, 26)
    write_pulseq(tmp_path / "a.seq")
    text, result = follow(cli, run, "a.seq")
    assert "12 shots of 16 samples" in text and result.image.shape == (16, 16)


def test_a_missing_file(cli):
    code, _, error = cli("inspect", "absent.h5")
    assert code == 2 and "does not exist" in error


def test_no_command_is_printed_that_would_fail(tmp_path, cli):
    np.save(tmp_path / "spokes.npy", samples_of(IMAGES, spokes()))
    write_dicom(tmp_path / "mosaic.dcm", np.ones((4, 4)), ImageType=["M", "MOSAIC"])
    for name, cause in (("spokes.npy", "sampling=trajectory"), ("mosaic.dcm", "mosaic: convert")):
        code, text, _ = cli("inspect", name)
        assert code == 0 and cause in text and "kweave data" not in text


def test_curves(tmp_path, cli, run):
    rows = [f"{10 * t},{t * np.exp(-t / 3)},{1 - np.exp(-t / 5)}" for t in range(12)]
    (tmp_path / "a.csv").write_text("\n".join(["time,aif,liver", *rows]))
    text, result = follow(cli, run, "a.csv")
    assert "tissues: liver" in text and result.metrics["ktrans"] > 0
