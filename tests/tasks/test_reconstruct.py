"""The main job, from overrides to files."""

import base64
import csv
import json
import re

import numpy as np
import pytest
from oracles import centred_fft, dft_matrix, randn, random_trajectory, relative_error

import kweave
from kweave import InputError

SMALL = ("data.shape=[33,40]", "coils.count=3")


def test_a_run_writes_the_documented_files(run):
    result = run(*SMALL, "report=true", "solver.max_iter=7", "solver.tol=0")
    folder = result.folder
    record, metrics = (json.loads((folder / f"{n}.json").read_text()) for n in ("run", "metrics"))
    assert (record["format"], record["status"]) == (1, "finished")
    config = record["config"]
    decided = [config[group]["name"] for group in ("sampling", "coils", "solver")]
    assert "auto" not in [*decided, *config["regularizer"], config["fourier"]["backend"]]
    image, reference = np.load(folder / "image.npy"), np.load(folder / "reference.npy")
    assert (image.shape, image.dtype) == ((33, 40), np.complex64)
    assert metrics["nrmse"] == pytest.approx(relative_error(image, reference), rel=1e-4)
    assert {"psnr", "ssim", "solve_seconds"} < metrics.keys()
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert len(rows) == metrics["iterations"] == 7
    page = (folder / "report.html").read_text()
    figures = list(folder.glob("*.png"))
    assert len(figures) >= 3
    assert all(base64.b64encode(figure.read_bytes()).decode() in page for figure in figures)
    assert "kweave " in page and not re.search(r'(src|href)="http', page)
    loaded = kweave.load(folder)
    assert loaded.metrics == result.metrics and np.array_equal(loaded.image, result.image)


def test_the_seed_fixes_everything(run):
    first, again, other = (run(*SMALL, "solver=adjoint", f"seed={seed}") for seed in (1, 1, 2))
    assert np.array_equal(first.image, again.image)
    assert not np.array_equal(first.arrays["sampling_mask"], other.arrays["sampling_mask"])


@pytest.mark.parametrize("shape", ["[21,26]", "[9,14,11]"])
@pytest.mark.parametrize("refine", [1, 2])
def test_full_noiseless_sampling_returns_the_object(run, shape, refine):
    settings = ["sampling=full", "solver=adjoint", "noise.snr_db=null", "coils=none"]
    result = run(f"data.shape={shape}", f"simulation.refine={refine}", *settings)
    assert result.metrics["nrmse"] < 1e-5


@pytest.mark.parametrize("sampling", ["poisson", "lines", "radial", "spiral"])
@pytest.mark.parametrize("setting", ["simulation.refine=2", "coils=espirit"])
def test_defaults_beat_the_adjoint(run, sampling, setting):
    common = ["data.shape=[64,57]", f"sampling={sampling}", setting]
    assert run(*common).metrics["nrmse"] < 0.8 * run(*common, "solver=adjoint").metrics["nrmse"]


@pytest.mark.parametrize("normalize", ["true", "false"])
def test_arrays_reach_the_dense_tikhonov_solution(normalize):
    shape, trajectory = (7, 10), random_trajectory(6, 25, 2)
    maps, y = randn(2, *shape), randn(2, 6, 25)
    maps = maps / maps.abs().square().sum(0).sqrt().max()
    A = np.vstack([dft_matrix(shape, trajectory) * coil.flatten() for coil in maps])
    expected = np.linalg.solve(A.conj().T @ A + 0.1 * np.eye(70), A.conj().T @ y.numpy().ravel())
    overrides = "regularizer=tikhonov regularizer.tikhonov.weight=0.05 strength=2 solver.tol=0"
    result = kweave.reconstruct(
        y,
        f"{overrides} precision=double normalize={normalize}".split(),
        trajectory=trajectory,
        units="radians",
        shape=shape,
        maps=maps,
    )
    assert result.folder is None
    assert relative_error(result.image.ravel(), expected) < 1e-6


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize("coils", ["espirit", "none"])
def test_scaled_data_give_the_image_scaled(run, scale, coils):
    truth = run("data.shape=[36,41]", "solver=adjoint").reference
    y, x = np.indices(truth.shape) / 40
    kspace = centred_fft(np.stack([1 + x, 2 - y, 1j + x * y]) * truth, 2).astype("c8")
    overrides = ["sampling.acceleration=2", f"coils={coils}", "solver.max_iter=10"]
    plain, scaled = (kweave.reconstruct(s * kspace, overrides, axes="cyx") for s in (1, scale))
    assert relative_error(scaled.image.astype(complex) / scale, plain.image) < 1e-3
    assert scaled.metrics["nrmse"] == pytest.approx(plain.metrics["nrmse"], rel=0.01)


def test_the_real_brain_on_defaults(run, data):
    scan = data / "brain-8ch/full.cfl"
    result = run("data=kspace", f"data.path={scan}", "sampling=poisson", "sampling.acceleration=6")
    kspace = np.fromfile(scan, "c8").reshape(230, 180, 8, order="F").transpose(2, 0, 1)
    truth = np.linalg.norm(centred_fft(kspace.conj(), 2), axis=0)
    inside = truth > truth.max() / 10
    assert result.arrays["sampling_mask"].mean() == pytest.approx(1 / 6)
    assert relative_error(np.abs(result.image)[inside], truth[inside]) <= 0.055


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("solver=fsta", "Did you mean fista"),
        ("solver.max_itr=3", "Did you mean solver.max_iter"),
        ("+sead=3", "Did you mean seed"),
        ("sampling.shots=3", "sampling=radial"),
        ("regularizer=tv regularizer.tv.weight=-1", "regularizer.tv.weight=-1 is not allowed"),
        ("regularizer=tv regularizer.tv.weight=true", "cannot be true or false"),
        ("regularizer=wavelet regularizer.wavelet.family=bior2.2", "not an orthogonal wavelet"),
        ("solver.max_iter=0", "solver.max_iter=0 is not allowed"),
        ("strength=nan", "finite"),
        ("data.shape=[8]", "data.shape"),
        ("data.fov=[1,1,1]", "data.fov has 3 lengths"),
        ("data=kspace", "data.path needs"),
        ("data.shape=[16,16] solver=cg regularizer=tv", "Solvers that fit: auto, .*fista"),
        ("data.shape=[16,16] solver=spline_al", "Solvers that fit: auto, admm"),
        ("strength=1,2", "Add -m"),
    ],
)
def test_mistakes_get_a_short_message(cli, overrides, message):
    code, _, error = cli(*overrides.split())
    assert code == 2
    assert re.search(message, error), error
    assert error.startswith("error: ") and error.count("\n") <= 4


def test_ctrl_c_saves_the_current_image(cli, tmp_path, monkeypatch):
    from kweave.pipeline.job import Job

    def record(job, row):
        job.result.history.append(row)
        if row["iteration"] == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "record", record)
    code, *_ = cli(*SMALL, "report=false", "hydra.run.dir=out")
    result = kweave.load(tmp_path / "out")
    assert (code, result.status, result.metrics["iterations"]) == (130, "interrupted", 3)
    assert result.image.any()


def test_two_runs_never_share_a_folder(cli, tmp_path):
    for _ in range(2):
        assert cli(*SMALL, "solver=adjoint", "report=false")[0] == 0
    assert len(list(tmp_path.glob("outputs/*/*/image.npy"))) == 2


def test_a_named_folder_keeps_its_earlier_results(run, tmp_path):
    place = f"hydra.run.dir={tmp_path / 'out'}"
    first = run(*SMALL, "solver=adjoint", place)
    with pytest.raises(InputError):
        run("data=kspace", "data.path=missing.npy", place)
    assert kweave.load(tmp_path / "out").status == "finished"
    run(*SMALL, "solver=adjoint", "seed=1", place)
    assert np.array_equal(kweave.load(tmp_path / "out/earlier/1").image, first.image)


def test_a_newer_format_is_refused(run):
    record = run(*SMALL, "solver=adjoint").folder / "run.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(InputError, match="upgrade kweave"):
        kweave.load(record.parent)
