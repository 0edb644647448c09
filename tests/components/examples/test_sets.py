import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import centred_fft, relative_error

from kweave.components.examples.splits import by_slab, subjects_of
from kweave.errors import InputError
from kweave.phantoms.physics import birdcage

TINY = [
    *("task=learn", "data.fov=0.1", "sampling=radial", "sampling.shots=3", "solver.max_iter=2"),
    *("task.steps=1", "task.batch=1", "task.sets.validation=1", "task.sets.test=1"),
]


def blob(shift):
    y, x = np.mgrid[-1:1:25j, -1:1:28j]
    return np.exp(-6 * (y - 0.03 * shift) ** 2 - 4 * (x + 0.2) ** 2) * np.exp(1j * x)


def split_of(result):
    return json.loads(result.files["split.json"])


@given(st.integers(9, 400), st.floats(0.05, 0.3))
def test_slabs_are_separated(count, held_out):
    sets = by_slab(list(range(count)), held_out)
    training, validation, test = map(np.array, sets.values())
    for first, second in ((training, validation), (training, test), (validation, test)):
        assert np.abs(first[:, None] - second).min() > 0.04 * count


def test_files_of_one_subject_stay_together(tmp_path):
    names = ["sub-01_a.png", "t2/sub-01_b.png", "anna/1.png", "anna/2.png", "x7_1.png", "x7_2.png"]
    files = [tmp_path / name for name in names]
    assert list(map(len, subjects_of(files, tmp_path, None).values())) == [2, 2, 1, 1]
    assert list(subjects_of(files[4:], tmp_path, r"x\d")) == ["x7"]
    with pytest.raises(InputError, match="does not match"):
        subjects_of(files, tmp_path, r"x\d")


def test_a_folder_of_images_is_read_lazily(run, tmp_path):
    (folder := tmp_path / "images").mkdir()
    (folder / "README.txt").write_text("not an image")
    for k in range(12):
        np.save(folder / f"{k}.npy", 1e9 * blob(k))
    result = run(*TINY, "data=image", f"data.path={folder}")
    split = split_of(result)
    assert sorted(name for names in split.values() for name in names) == sorted(
        f"{k}.npy" for k in range(12)
    )
    assert len(result.inputs) <= 4
    shown = [blob(int(name.removesuffix(".npy"))) for name in split["test"]]
    assert min(relative_error(result.reference, x / np.abs(x).max()) for x in shown) < 1e-6


def test_scans_bring_their_own_maps_and_split(run, tmp_path):
    for k, part in enumerate(("train", "val", "test")):
        (tmp_path / "scans" / part).mkdir(parents=True)
        channels = birdcage((25, 28), 3 + k).numpy() * blob(4 * k)
        slices = np.stack([centred_fft(channels, 2), 0 * channels])
        np.save(tmp_path / "scans" / part / f"{part}.npy", slices)
    result = run(*TINY, "data=kspace", f"data.path={tmp_path / 'scans'}", "data.axes=lcyx")
    assert split_of(result)["validation"] == ["val.npy"]
    assert result.config["coils"]["name"] == "espirit"
    assert relative_error(np.abs(result.reference), np.abs(blob(8))) < 0.05


def test_a_volume_is_cut_into_slabs_without_its_empty_slices(run, tmp_path):
    labels = torch.randint(1, 4, (30, 14, 12), dtype=torch.uint8).numpy()
    labels[:6] = 0
    np.save(file := tmp_path / "labels.npy", labels)
    split = split_of(run(*TINY, "data=brainweb", f"data.path={file}", "data.shape=[16,16]"))
    assert split["training"][0] == "slice 6" and len(split["test"]) == 3
    np.save(file, labels[6:10])
    with pytest.raises(InputError, match="4 slices cannot be split"):
        run(*TINY, "data=image", f"data.path={file}")


def test_undersampled_scans_are_refused(run, tmp_path):
    for k in range(3):
        np.save(tmp_path / f"{k}.npy", centred_fft(blob(k), 2) * (np.arange(28) % 2))
    with pytest.raises(InputError, match="fully sampled"):
        run(*TINY, "data=kspace", f"data.path={tmp_path}")
