"""Learning from spirals, under a scanner's rules and errors, and using what was learned."""

import re
import shutil

import numpy as np
import pytest
import torch
from oracles import nerve_matrix, relative_error

import kweave
from kweave.errors import InputError
from kweave.learning.training import Trainer
from kweave.operators import NUFFT, Coils
from kweave.phantoms.physics import birdcage
from kweave.pipeline import Reconstruction, reconstruction
from kweave.runs.checkpoint import pack, unpack

IMAGE = ["data.shape=[21,24]", "data.fov=0.2", "coils=birdcage", "coils.count=2"]
SETS = ["task.sets.subjects=3", "task.sets.validation=1", "task.sets.test=1"]
TINY = ["task=learn", *IMAGE, *SETS, "hardware.ends=free", "sampling=radial", "sampling.shots=3"]
TINY += ["sampling.samples=80", "task.baseline=false"]


@pytest.fixture
def scans(monkeypatch):
    """Every acquisition that is reconstructed."""
    seen, call = [], Reconstruction.__call__
    monkeypatch.setattr(
        Reconstruction, "__call__", lambda self, a, **k: seen.append(a) or call(self, a, **k)
    )
    return seen


def test_the_recipe_learns_within_a_scanner_s_limits_and_the_constraints(run, monkeypatch):
    monkeypatch.setattr("kweave.learning.spirals._CHOICES", {"reach": (0.7, 1.0)})
    result = run(
        *("experiment=learn_cg", *IMAGE, *SETS, "sampling.shots=2", "sampling.samples=160"),
        *("hardware=mr750", "hardware.nerve_limit=0.3", "task.kernels=16", "task.rate=0.02"),
        *("constraints.start=centre", "constraints.zero_initial_speed=true", "task.steps=8"),
        *("task.validate_every=4", "strength=300", "report=true"),
    )
    k, metrics = result.arrays["trajectory"], result.metrics
    assert metrics["best_step"] > 0 and np.abs(k[:, :2]).max() < 1e-6
    slew = (
        np.diff(np.pad(np.diff(k, axis=1), ((0, 0), (1, 1), (0, 0))), axis=1) / 42.576e6 / 4e-6**2
    )
    assert 0.28 < np.linalg.norm(nerve_matrix(160, 4e-6) @ slew, axis=-1).max() <= 0.3
    assert metrics["peak_stimulation"] <= 0.3 and metrics["psnr_spiral"] >= metrics["psnr_start"]
    assert result.arrays["adc_trajectory"].shape == (2, 320, 2)


def test_the_default_start_is_a_spiral_and_a_chosen_one_stands_beside_it(run):
    quick = ["task.steps=0", "solver.max_iter=4"]
    default = run("task=learn", *IMAGE, *SETS, *quick, "task.test_delay=null")
    assert default.config["task"]["start"] == "spiral" and "psnr_delayed" not in default.metrics
    metrics = run(*TINY, *quick, "task.baseline=true").metrics
    assert metrics["psnr_over_spiral"] == metrics["psnr"] - metrics["psnr_spiral"] < -1


def test_the_test_s_delay_moves_the_samples_of_a_finer_object(run, scans):
    exact = ["noise.snr_db=null", "precision=double", "task.steps=0", "solver.max_iter=1"]
    result = run(*TINY, *exact, "task.test_delay=6e-6", "simulation.phase=0")
    k, coils = scans[-1].pattern.samples, Coils(birdcage((21, 24), 2))
    late = (k - 1.5 * (k[:, 1:2] - k[:, :1]) + np.pi) % (2 * np.pi) - np.pi
    expected = (NUFFT((21, 24), late) @ coils)(torch.tensor(result.reference))
    assert relative_error(scans[-1].kspace, expected) < 1e-6

    result = run(*TINY, *exact, "task.test_delay=null", "simulation.refine=2")
    on_grid = (NUFFT((21, 24), k) @ coils)(torch.tensor(result.reference))
    assert 1e-4 < relative_error(scans[-1].kspace, on_grid) < 0.05


@pytest.mark.parametrize(
    "error", ["delay=4e-6", "off_resonance=300", "noise=10", "decay=3000", "response=1"]
)
@pytest.mark.slow
def test_errors_reach_training_and_not_the_test(run, error):
    plain, faulty = (
        run(*TINY, "task.steps=1", "task.rate=0", "solver.max_iter=3", "noise.snr_db=15", *extra)
        for extra in (["hardware.girf=typical"], ["hardware.girf=typical", f"task.errors.{error}"])
    )
    assert faulty.history[1]["loss"] != pytest.approx(plain.history[1]["loss"], 1e-4)
    assert faulty.metrics["psnr_start"] == plain.metrics["psnr_start"]


@pytest.mark.parametrize(
    "method",
    [
        "regularizer=smoothness support=ellipse",
        "regularizer=wavelet solver=fista solver.max_iter=4 strength=20",
        "solver=adjoint",
        "task.method=default solver.max_iter=9",
        "regularizer=learned solver.max_iter=2",
    ],
)
def test_a_config_is_the_same_method_as_in_a_reconstruction(run, scans, monkeypatch, method):
    step, moved = Trainer.step, []

    def watched(self, *arguments):
        row = step(self, *arguments)
        moved.append(float(self.shots.control.grad.abs().max()))
        return row

    monkeypatch.setattr(Trainer, "step", watched)
    result = run(*TINY, *method.split(), "task.steps=1", "task.test_delay=null")
    expected = kweave.configure(method.removeprefix("task.method=default"))(scans[-1]).image
    assert relative_error(result.arrays["image_start"], expected) < 1e-4 and moved[0] > 0


def test_a_trained_network_reconstructs_simulations_and_scans(run, scans, tmp_path):
    sizes = [f"task.network.{k}=2" for k in ("blocks", "iterations", "layers", "channels")]
    trained = run(*TINY, "task.method=unrolled", *sizes, "task.steps=2", "task.test_delay=null")
    scan, network = scans[-2], ["solver=network", f"solver.path={trained.folder}"]
    points = {"trajectory": scan.pattern.samples, "units": "radians", "shape": (21, 24)}
    found = kweave.reconstruct(1e6 * scan.kspace, network, maps=scan.maps, **points)
    assert relative_error(found.image / 1e6, trained.image) < 1e-3
    assert not any("training" in warning for warning in found.warnings)

    sequence = ["sampling=trajectory", f"sampling.path={trained.folder / 'trajectory.seq'}"]
    assert not any("training" in w for w in run(*IMAGE, *network, *sequence).warnings)
    assert "sampling differs" in run(*IMAGE, *network, "sampling=spiral").warnings[0]
    assert "training had 21 x 24" in run(*network, "data.shape=[4,9,8]").warnings[0]

    folder = shutil.copytree(trained.folder, tmp_path / "copy")
    np.savez(folder / "network.npz", facts=np.array([{"a": "pickle"}]))
    with pytest.raises(InputError, match="damaged"):
        run(*IMAGE, "solver=network", f"solver.path={folder}")
    with pytest.raises(InputError, match=r"only task=train and task\.method=unrolled"):
        run(*IMAGE, "solver=network", f"solver.path={tmp_path}")


def test_training_scans_as_the_simulator_does(run, scans, tmp_path):
    """Decay, the response and the noise, against a plain run on the same image and trajectory."""
    physics = ["noise.physical=true", "hardware.girf=typical", "simulation.t2star=5e-4"]
    physics += ["simulation.phase=0", "precision=double"]
    quick = ["task.steps=0", "solver.max_iter=1", "task.test_delay=null"]
    trained = run(*TINY, *physics, *quick, "noise.density=0")
    clean = scans[-1].kspace
    np.save(tmp_path / "image.npy", trained.reference / np.abs(trained.reference).max())
    plain = [
        *IMAGE,
        *physics,
        "data=image",
        f"data.path={tmp_path / 'image.npy'}",
        "solver=adjoint",
    ]
    plain += ["sampling=trajectory", f"sampling.path={trained.folder / 'trajectory.npy'}"]
    simulated = run(*plain, "sampling.units=per_meter", "noise.density=0")
    gain = np.abs(simulated.reference).max() / np.abs(trained.reference).max()
    assert relative_error(gain * clean, scans[-1].kspace) < 1e-5
    assert np.abs(trained.reference).max() == pytest.approx(np.exp(-40 * 4e-6 / 5e-4), 0.02)

    deviation = run(*plain, "sampling.units=per_meter").metrics["noise_deviation"]
    run(*TINY, *physics, *quick)
    assert float((scans[-1].kspace - clean).std()) == pytest.approx(deviation / gain, 0.1)


def test_a_field_that_is_not_corrected_is_in_the_scans_alone(run, scans):
    quick = ["task.steps=0", "solver.max_iter=1", "field=simulated", "field.peak=900"]
    run(*TINY, *quick)
    corrected = scans[-1]
    run(*TINY, *quick, "field.correct=false")
    assert corrected.field is not None and scans[-1].field is None
    assert relative_error(scans[-1].kspace, corrected.kspace) < 0.02


@pytest.mark.parametrize(
    "method", ["task.method=default", "regularizer=tikhonov task.errors.weight_power=2"]
)
def test_weights_follow_each_scan_s_noise(run, monkeypatch, method):
    weights, solve = [], reconstruction.run_solver

    def watched(problem, *arguments):
        weights.append(problem.regularizers[0].weight)
        return solve(problem, *arguments)

    monkeypatch.setattr(reconstruction, "run_solver", watched)
    quick = ["task.steps=0", "solver.max_iter=1", "task.test_delay=null", "noise.snr_db=25"]
    run(*TINY, *quick, *method.split(), "task.errors.noise=[20,20]")
    ratio = weights[0] / weights[-1]  # of the validation and the test
    assert ratio == pytest.approx(100) if "power" in method else ratio > 4


def test_a_released_command_keeps_its_regularizer(cli):
    out = cli("experiment=learn_robust", "regularizer.tikhonov.weight=0.07", "--cfg", "job")[1]
    assert "tikhonov:\n    weight: 0.07" in out


@pytest.mark.slow
def test_a_checkpoint_of_the_earlier_recipe_goes_on_with_its_settings(run, tmp_path, monkeypatch):
    monkeypatch.setattr("kweave.learning.spirals._CHOICES", {})
    small = [*IMAGE, *SETS, "sampling.shots=2", "sampling.samples=96", "task.kernels=12"]
    whole, here = run("experiment=learn_cg", *small, "task.steps=3"), tmp_path / "earlier"
    run("experiment=learn_cg", *small, "task.steps=1", f"hydra.run.dir={here}")
    facts, arrays = unpack((here / "checkpoint.npz").read_bytes(), "")
    later = ("response", "decay", "weight_power", "rotated", "cartesian", "parameter", "girf")
    facts["identity"] = {k: v for k, v in facts["identity"].items() if not k.endswith(later)}
    (here / "checkpoint.npz").write_bytes(pack(facts, arrays))
    for steps in (2, 3):
        resumed = run(
            "experiment=learn_robust", *small, f"task.steps={steps}", f"hydra.run.dir={here}"
        )
    assert resumed.history[-1]["loss"] == whole.history[-1]["loss"]


@pytest.mark.slow
def test_a_volume_starts_from_the_best_of_all_layouts(run, monkeypatch):
    monkeypatch.setattr("kweave.learning.spirals._CHOICES", {})
    small = ["data.shape=[10,12,14]", "sampling.shots=6", "sampling.samples=64", "task.kernels=10"]
    result = run("experiment=learn_3d", *small, *SETS, "task.steps=1", "solver.max_iter=5")
    (note,) = (note for note in result.notes if "the search found" in note)
    scores = dict(re.findall(r"(\w+) ([\d.]+\d)", note))
    assert scores.keys() == {"planes", "stack", "cones", "spokes"}
    assert result.history[0]["validation_psnr"] >= max(map(float, scores.values())) - 0.006
