"""Scans that are arrays, with masks, trajectories and coil maps from files."""

import numpy as np
import pytest
import scipy.io
from oracles import relative_error
from scan_files import PLAIN, coil_images, kspace_of, samples_of, spokes, write_pulseq

from kweave.errors import InputError
from kweave.io.arrays.cfl import write_cfl
from kweave.pipeline import Reconstruction

IMAGES = coil_images()
KSPACE, RSS = kspace_of(IMAGES), np.linalg.norm(IMAGES, axis=0)
LEAST_SQUARES = ("regularizer=none", "solver=cg", "solver.max_iter=25")
SHOTS = ("sampling=trajectory", "data.shape=[21,26]", *LEAST_SQUARES)


@pytest.fixture
def scan(tmp_path, run):
    def scan(*overrides, **arrays):
        np.savez(tmp_path / "scan.npz", **arrays)
        return run(*PLAIN, f"data.path={tmp_path}/scan.npz", *overrides)

    return scan


def test_says_what_it_assumed(scan):
    result = scan(raw=KSPACE.transpose(1, 0, 2), mask=np.ones((21, 26)))
    assert "assuming data.key=raw data.axes=ycx" in result.notes[0]
    assert (result.config["data"]["key"], result.config["data"]["axes"]) == ("raw", "ycx")
    assert relative_error(result.image, IMAGES) < 1e-6


def test_a_mask_has_the_axes_of_its_kspace(scan):
    mask = np.random.default_rng(0).random((21, 26)) < 0.5
    result = scan("data.axes=xyc", "sampling=mask", "sampling.key=m", k=KSPACE.T, m=mask.T)
    assert relative_error(kspace_of(result.image), KSPACE * mask) < 1e-6
    assert relative_error(result.reference, IMAGES) < 1e-6


@pytest.mark.parametrize("form", ["real", "complex", "swapped"])
def test_a_trajectory_decides_the_axes(scan, form):
    points = spokes()
    values = samples_of(IMAGES, points)
    if form == "complex":
        points = points @ [1, 1j]
    elif form == "swapped":
        values, points = values.T, points.swapaxes(0, 1)
    result = scan(*SHOTS, "sampling.key=k", "sampling.units=cycles_per_pixel", y=values, k=points)
    assert result.config["data"]["axes"] == ("rsc" if form == "swapped" else "csr")
    assert relative_error(result.image, IMAGES) < 0.02


def test_a_trajectory_for_each_frame(scan):
    truth = [coil_images(seed=t) for t in range(2)]
    points = np.stack([spokes(turn=t / 2) for t in range(2)])
    values = np.stack([samples_of(*pair) for pair in zip(truth, points, strict=True)])
    settings = ("data.axes=tcsr", "sampling.key=k", "sampling.units=radians")
    result = scan(*SHOTS, *settings, y=values, k=2 * np.pi * points)
    assert relative_error(result.image, np.stack(truth, 1)) < 0.02


def test_a_stack_of_stars_shares_one_planes_trajectory(scan):
    images, points = coil_images((4, 13, 14), 1), spokes(24, 29)
    values = np.stack(
        [samples_of(images, np.insert(points, 0, z / 4, -1))[0] for z in range(-2, 2)]
    )
    settings = ("data.axes=zsr", "data.shape=[4,13,14]", "sampling.units=cycles_per_pixel")
    result = scan(*SHOTS, *settings, "sampling.key=k", y=values, k=points)
    assert relative_error(result.image, images[0]) < 0.05


def test_barts_trajectory(tmp_path, run):
    points = spokes()
    write_cfl(tmp_path / "y", samples_of(IMAGES, points).T[None])
    write_cfl(tmp_path / "k", np.insert(points * (21, 26), 2, 0, -1).T)
    with pytest.raises(InputError, match="does not look like centred Cartesian"):
        run(*PLAIN, f"data.path={tmp_path}/y")
    files = (f"data.path={tmp_path}/y", f"sampling.path={tmp_path}/k")
    result = run(*PLAIN, *SHOTS, *files, "sampling.units=cycles_per_fov")
    assert relative_error(result.image, IMAGES) < 0.02


def test_a_simulation_on_a_pulseq_trajectory(tmp_path, run):
    points = write_pulseq(tmp_path / "a.seq")
    overrides = ("sampling=trajectory", f"sampling.path={tmp_path}/a.seq", "solver=adjoint")
    result = run(*overrides, "data.shape=[16,20]", "data.fov=0.2")
    assert (
        relative_error(result.arrays["sampling_trajectory"], 0.4 * np.pi * points / (16, 20)) < 1e-4
    )
    with pytest.raises(InputError, match=r"needs data\.shape=\[16,16\]"):
        run(*overrides, "data.shape=[12,12]", "data.fov=0.2")


def test_coil_maps_from_a_file(tmp_path, run):
    truth = RSS * np.exp(0.3j)
    content = {"y": (KSPACE * (np.arange(26) % 2)).transpose(1, 2, 0)}
    scipy.io.savemat(tmp_path / "a.mat", content | {"s": (IMAGES / truth).transpose(1, 2, 0)})
    maps = ("coils=file", "coils.key=s")
    result = run("data=kspace", f"data.path={tmp_path}/a.mat", *maps, *LEAST_SQUARES)
    assert relative_error(result.image, truth) < 1e-3


def test_slices_stream_and_are_reported(scan):
    result = scan("data.axes=lcyx", "report=true", k=np.stack([KSPACE, 0 * KSPACE, 3 * KSPACE]))
    assert relative_error(result.image, np.stack([IMAGES, 0 * IMAGES, 3 * IMAGES], 1)) < 1e-6
    assert [row["slice"] for row in result.history] == [0, 2]
    assert result.metrics["iterations"] == 2
    assert (result.folder / "figure_slices.png").exists()


def test_ctrl_c_keeps_the_finished_slices(tmp_path, cli, monkeypatch):
    np.save(tmp_path / "a.npy", np.stack([KSPACE] * 3))
    original = Reconstruction.__call__

    def once(self, acquisition, **options):
        if acquisition.place.index:
            raise KeyboardInterrupt
        return original(self, acquisition, **options)

    monkeypatch.setattr(Reconstruction, "__call__", once)
    code, _, _ = cli(
        *PLAIN, "data.path=a.npy", "data.axes=lcyx", "report=false", "hydra.run.dir=out"
    )
    image = np.load(tmp_path / "out" / "image.npy")
    assert code == 130 and relative_error(image[:, 0], IMAGES) < 1e-6 and not image[:, 1:].any()


RADIAL = {"y": samples_of(IMAGES, spokes()), "k": spokes() * (21, 26)}
MASK = ("sampling=mask", "sampling.key=m")


@pytest.mark.parametrize(
    ("overrides", "arrays", "message"),
    [
        ((), {"a": KSPACE, "b": KSPACE}, r"a \(3 x 21 x 26, complex\).*\n.*data\.key"),
        ((), {"k": RSS}, "use data=image"),
        ((), {"k": 0 * KSPACE}, "zero everywhere"),
        ((), {"k": 1e60 * KSPACE.astype(complex)}, "precision=double"),
        ((), {"k": np.fft.ifftshift(KSPACE, (1, 2))}, "does not look like centred"),
        (("data.axes=yx",), {"k": KSPACE}, "names 2 axes"),
        (("data.shape=[26,21]",), {"k": KSPACE}, "the k-space is 21 x 26"),
        (("data.slice=1",), {"k": KSPACE}, "choose from 0 to 0"),
        (MASK, {"k": KSPACE, "m": np.zeros((21, 26))}, "mask is empty"),
        (MASK, {"k": KSPACE, "m": np.ones((26, 21))}, "mask is 26 x 21, but k-space is 21 x 26"),
        (MASK, {"k": KSPACE, "m": RSS}, "other than 0 and 1"),
        (("coils=file", "coils.key=s"), {"k": KSPACE, "s": IMAGES[:2]}, "2 coil maps"),
        ((*SHOTS, "sampling.key=k"), RADIAL, "try sampling.units=cycles_per_fov"),
        ((*SHOTS, "sampling.key=k", "sampling.units=radians"), RADIAL, "allows at most 3.14"),
        ((*SHOTS, "sampling.key=k", "sampling.units=per_meter"), RADIAL, r"set data\.fov"),
        (("sampling=trajectory", "sampling.key=k"), RADIAL, r"data\.shape"),
        (("data.axes=csr", "data.shape=[21,26]", "sampling=poisson"), RADIAL, "44 shots of 53"),
    ],
)
def test_bad_input_names_its_cause(scan, overrides, arrays, message):
    with pytest.raises(InputError, match=message):
        scan(*overrides, **arrays)


def test_a_bad_file_leaves_earlier_results_untouched(tmp_path, cli):
    np.save(path := tmp_path / "scan.npy", KSPACE)
    command = (*PLAIN, "report=false", "hydra.run.dir=out")
    assert cli(*command, "data.path=scan.npy")[0] == 0
    before = {file: file.read_bytes() for file in (tmp_path / "out").glob("[!.]*.*")}
    path.write_bytes(path.read_bytes()[:-5])
    for name, message in (("scan.npy", "cut off"), ("scna.npy", "Did you mean scan.npy?")):
        code, _, error = cli(*command, f"data.path={name}")
        assert code == 2 and message in error and len(error.splitlines()) <= 3
    assert before == {file: file.read_bytes() for file in before}
