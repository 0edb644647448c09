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
