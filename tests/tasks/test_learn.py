import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from oracles import relative_error

import kweave
from kweave.errors import InputError
from kweave.learning.training import Trainer
from kweave.phantoms.physics import birdcage
from kweave.runs.checkpoint import pack, unpack

TINY = [
    *("task=learn", "data.shape=[21,24]", "data.fov=0.2", "coils.count=2", "hardware.ends=free"),
    *("task.steps=4", "task.rate=0.1", "task.validate_every=2", "task.checkpoint_every=1"),
    *("task.sets.subjects=3", "task.sets.validation=1", "task.sets.test=1"),
    *("task.baseline=false", "task.test_delay=null"),
]
SPOKES = [*TINY, "sampling=radial", "sampling.shots=3", "sampling.samples=80"]
CG = [*SPOKES, "solver.max_iter=8", "task.weights.cg_sense=0.1"]
NETWORK = [f"task.network.{k}=2" for k in ("blocks", "iterations", "layers", "channels")]


def assert_playable(result, ends="free"):
    k = result.arrays["trajectory"]
    assert k.dtype == np.float64
    gradient = np.diff(k, axis=1) / (42.576e6 * 4e-6)
    gradient = np.pad(gradient, [(0, 0), (1, 1), (0, 0)]) if ends == "rest" else gradient
    assert np.linalg.norm(gradient, axis=-1).max() <= 0.04 * (1 + 1e-9)
    assert np.linalg.norm(np.diff(gradient, axis=1), axis=-1).max() / 4e-6 <= 150 * (1 + 1e-9)
    assert (np.abs(k) <= np.array(result.image.shape) / (2 * np.array(result.info["fov"]))).all()


def course(result):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in result.history]


@pytest.mark.slow
def test_it_learns_a_trajectory_that_reconstruct_and_pulseq_take(run):
    result = run(*CG, "task.steps=20", "task.compare=[qpls]", "report=true")
    assert result.metrics["psnr_gain"] > 0.5 and result.metrics["psnr_qpls"] > 10
    assert_playable(result)
    assert (result.folder / "figure_learned_trajectory.png").exists()
    for name in ("trajectory.npy", "trajectory.seq"):
        scan = run(
            *("data.shape=[21,24]", "data.fov=0.2", "sampling=trajectory", "solver=adjoint"),
            *(f"sampling.path={result.folder / name}", "sampling.units=per_meter"),
        )
        found = scan.arrays["sampling_trajectory"] / np.pi * [52.5, 60]
        assert np.abs(found - result.arrays["trajectory"]).max() < 1


@pytest.mark.parametrize(("ends", "shrinks"), [("rest", True), ("free", False)])
def test_a_start_that_the_limits_shrink_is_warned_of(run, ends, shrinks):
    lines = ["sampling=full", "task.rate=0", "task.steps=1", "solver.max_iter=1"]
    result = run(*TINY, *lines, f"hardware.ends={ends}")
    assert (np.abs(result.arrays["trajectory"][..., -1]).max() < 0.9 * 60) == shrinks
    assert any("the start" in warning for warning in result.warnings) == shrinks


def test_reported_quality_is_that_of_the_projected_trajectory(run):
    exact = ["solver.max_iter=150", "precision=double", "noise.snr_db=null", "coils=birdcage"]
    result = run(*CG, *exact, "coils.count=1", "task.project=false", "hardware.smax=20")
    assert_playable(result)
    assert result.history[-1]["penalty"] > 0
    assert result.metrics["peak_slew"] == pytest.approx(20, 1e-3)
    pixels = (np.indices((21, 24)).reshape(2, -1).T - [10, 12]) * 0.2 / np.array([21, 24])
    E = np.exp(-2j * np.pi * result.arrays["trajectory"].reshape(-1, 2) @ pixels.T) / 504**0.5
    E, truth = E * birdcage((21, 24), 1).numpy().ravel(), result.reference.ravel()
    image = np.linalg.solve(E.conj().T @ E + 0.1 * np.eye(504), E.conj().T @ E @ truth)
    psnr = -10 * np.log10(np.mean((np.abs(image) - np.abs(truth)) ** 2))
    assert result.metrics["psnr"] == pytest.approx(psnr, abs=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        [*SPOKES, "task.method=wavelet", "solver.max_iter=3", "task.tolerance=1e-2"],
        [*SPOKES, "regularizer=[tv,smoothness]", "solver=fista", "solver.max_iter=2"],
        [*CG, "task.method=qpls", "task.gradient=unrolled", "field=simulated"],
        [*CG, "data.shape=[7,8,9]", "hardware.ends=rest"],
        [*TINY, "sampling=spiral", "sampling.shots=2", "solver.max_iter=3", "hardware.ends=rest"],
        [*TINY, "sampling=full", "solver.max_iter=3"],
    ],
    ids=["wavelet", "tv", "field", "3d", "spiral", "lines"],
)
@pytest.mark.slow
def test_other_settings_train_within_the_limits(run, overrides):
    result = run(*overrides, "task.steps=2")
    assert_playable(result, result.config["hardware"]["ends"])
    first, _, last = result.history
    assert abs(last["validation_psnr"] - first["validation_psnr"]) > 1e-3


@pytest.mark.parametrize("setting", [CG, [*SPOKES, "task.method=unrolled", *NETWORK]])
@pytest.mark.slow
def test_a_resumed_run_is_the_same_run(run, tmp_path, monkeypatch, setting):
    whole, step, taken = run(*setting), Trainer.step, []

    def interrupted(self, number, *arguments):
        row = step(self, number, *arguments)
        taken.append(number)
        if taken == [0, 1]:
            raise KeyboardInterrupt
        return row

    monkeypatch.setattr(Trainer, "step", interrupted)
    parts = [*setting, f"hydra.run.dir={tmp_path / 'parts'}"]
    with pytest.raises(KeyboardInterrupt):
        run(*parts)
    assert_playable(kweave.load(tmp_path / "parts"))
    run(*parts, "task.steps=3")
    resumed = run(*setting, f"task.resume_path={tmp_path / 'parts'}")
    assert taken[:4] == [0, 1, 1, 2] and taken.count(3) == 1 + (setting is not CG)
    assert course(resumed) == course(whole)
    assert np.array_equal(resumed.arrays["trajectory"], whole.arrays["trajectory"])
    assert resumed.metrics["psnr_gain"] == whole.metrics["psnr_gain"]


def test_checkpoints_of_other_runs_are_refused_and_kept(run, tmp_path):
    here, file = [*CG, "task.steps=2", f"hydra.run.dir={tmp_path}"], tmp_path / "checkpoint.npz"
    run(*here)
    content = file.read_bytes()
    with pytest.raises(InputError, match=r"task\.rate was 0\.1, and is 0\.2"):
        run(*here, "task.rate=0.2")
    with pytest.raises(InputError, match="regularizer was tikhonov"):
        run(*here, "regularizer=smoothness")
    with pytest.raises(InputError, match="already taken 2 steps"):
        run(*here, "task.steps=1")
    assert file.read_bytes() == content
    facts, arrays = unpack(content, "")
    faults = [content[:-99], b"", pack(facts, {}), pack(facts | {"format": 2}, arrays)]
    for fault in faults:
        file.write_bytes(fault)
        with pytest.raises(InputError, match=r"damaged|upgrade"):
            run(*here)
    assert run(*here, "task.resume=false", "task.steps=0").metrics["psnr_gain"] == 0


@pytest.mark.slow
def test_two_ranks_train_as_one(run, tmp_path):
    setting = [*SPOKES, "task.method=unrolled", *NETWORK, "task.batch=3", "precision=double"]
    setting += ["task.sets.validation=3", "report=false"]
    alone, folder = run(*setting), f"hydra.run.dir={tmp_path / 'team'}"
    run(*setting, folder, "task.steps=1")  # rank 0 has to pass this checkpoint on
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [sys.executable, *launch, "--nproc-per-node=2", "-m", "kweave", *setting, folder]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, check=True, env=os.environ | loopback, timeout=600)
    team = kweave.load(tmp_path / "team")
    assert relative_error(team.arrays["trajectory"], alone.arrays["trajectory"]) < 1e-8
    for found, expected in zip(course(team), course(alone), strict=True):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["solver=mfista"], "gives no gradient"),
        (["solver=cg", "regularizer=wavelet"], "quadratic"),
        (["task.method=unrolled", "regularizer=tv"], "takes the place"),
        (["data=shepp_logan"], "many images"),
        (["sampling=poisson", "sampling.calibration=4"], "sampling=tsp"),
        (["task.kernels=5000"], "exceeds"),
        (["basis=spline"], "does not use basis"),
        (["task.sets.held_out=0.5"], "held_out"),
    ],
)
def test_refusals(run, overrides, message):
    with pytest.raises(InputError, match=message):
        run(*TINY, *overrides)


@pytest.mark.parametrize("operator", ["forward", "gram", "inverse"])
def test_jacobians_beat_autograd_through_a_table(run, operator):
    setting = ["data=shepp_logan", "data.shape=[15,12]", "precision=double", "task.repeats=1"]
    metrics = run("task=jacobians", f"task.operator={operator}", *setting).metrics
    assert 400 * metrics["error_jacobian"] < metrics["error_autograd"] < 0.1


def test_examples_side_by_side_train_as_one_after_the_other(run):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(run(*CG, "task.steps=2", "task.batch=3", "precision=double"))
    finally:
        torch.set_num_threads(before)
    for found, expected in zip(*map(course, results), strict=True):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-9)
