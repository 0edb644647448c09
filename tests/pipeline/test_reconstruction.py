import tempfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import centred_fft, check_gradients, randn, random_trajectory, relative_error

import kweave
from kweave import InputError
from kweave.operators import NUFFT, Coils, Grid
from kweave.pipeline import Acquisition
from kweave.sampling import Pattern
from kweave.solvers import Problem

EXACT = ["precision=double", "fourier.tolerance=1e-12", "solver.tol=0"]
SMALL = ["data.shape=[17,20]", "coils.count=2"]


def scan_of(kspace, trajectory, maps):
    return Acquisition(kspace, Pattern((9, 8), trajectory=trajectory), Grid.of((9, 8)), maps=maps)


@pytest.mark.parametrize(
    "settings",
    [
        "regularizer=smoothness solver.max_iter=4",
        "regularizer=wavelet solver=pogm solver.max_iter=6 solver.start=zero strength=30",
        "regularizer=tv solver.max_iter=3 solver.start=zero strength=30",
        "regularizer=undecimated_haar solver=fista solver.max_iter=3 solver.start=zero",
        "solver=adjoint solver.density=false support=ellipse",
    ],
)
def test_gradients_reach_the_data_and_the_trajectory(settings, monkeypatch):
    # The step size and the density compensation count as constants.
    monkeypatch.setattr(Problem, "lipschitz", 30.0)
    monkeypatch.setattr(NUFFT, "density", 1.0)
    reconstruction, maps, target = (
        kweave.configure(EXACT + settings.split()),
        randn(2, 9, 8),
        randn(9, 8),
    )
    kspace = randn(2, 2, 25).requires_grad_()
    trajectory = (0.9 * random_trajectory(2, 25, 2)).requires_grad_()

    def loss():
        return (
            (reconstruction(scan_of(kspace, trajectory, maps)).image - target).abs().square().sum()
        )

    check_gradients(loss, kspace, trajectory)


def test_the_implicit_gradient_is_that_of_the_minimizer():
    unrolled = kweave.configure(
        [*EXACT, "regularizer=smoothness", "strength=50", "solver.max_iter=80"]
    )

    def method(**context):
        problem, iteration = unrolled.method(**context)
        return problem, replace(iteration, implicit=True)

    implicit, maps, image = replace(unrolled, method=method), randn(2, 9, 8), randn(9, 8)
    trajectory = (0.9 * random_trajectory(2, 25, 2)).requires_grad_()

    def loss():
        kspace = (NUFFT((9, 8), trajectory, 1e-12) @ Coils(maps))(image)
        return (implicit(scan_of(kspace, trajectory, maps)).image - image).abs().square().sum()

    check_gradients(loss, trajectory)


@pytest.mark.parametrize("setting", ["solver=mfista", "regularizer=loraks_c"])
def test_a_solver_without_a_gradient_says_so(setting):
    scan = scan_of(randn(2, 2, 25).requires_grad_(), random_trajectory(2, 25, 2), randn(2, 9, 8))
    small = ["regularizer.loraks_c.radius=1"] * ("loraks" in setting)
    reconstruction = kweave.configure([setting, *small, "solver.max_iter=2"])
    with pytest.raises(InputError, match="gives no gradient"):
        reconstruction(scan)
    with torch.no_grad():
        assert reconstruction(scan).image.any()


def test_strength_and_start_are_arguments():
    scan = scan_of(randn(2, 2, 25), random_trajectory(2, 25, 2), 3 * randn(2, 9, 8))
    settings = ["regularizer=tikhonov", "solver=cg", "solver.tol=1e-9", "solver.max_iter=200"]
    reconstruction, strong = kweave.configure(settings), kweave.configure([*settings, "strength=7"])
    first = reconstruction(scan, strength=7)
    again = strong(scan, start=first.unknown)
    assert relative_error(again.image, first.image) < 1e-7
    assert again.metrics["iterations"] == 3 < first.metrics["iterations"]


@pytest.mark.parametrize(
    ("settings", "converged"),
    [
        ("solver.max_iter=4", 0),
        ("solver.max_iter=1", 0),
        ("solver.tol=1e-2", 1),
        ("solver=adjoint", 1),
    ],
)
def test_stopping_at_max_iter_is_reported(run, settings, converged):
    result = run(*SMALL, settings)
    assert result.metrics["converged"] == converged and f"converged {converged}" in result.summary()


@pytest.mark.parametrize("solver", ["admm", "split_bregman"])
@pytest.mark.parametrize("settings", ["regularizer=tikhonov", "regularizer=none sampling=radial"])
def test_a_splitting_solver_is_not_cg_in_disguise(run, solver, settings):
    common = [*SMALL, *settings.split(), "solver.start=guess", "solver.max_iter=3"]
    images = [run(*common, f"solver={name}").image for name in (solver, "cg", "pcg")]
    assert min(relative_error(images[0], other) for other in images[1:]) > 1e-3


def test_a_simulated_field_acts_on_a_full_scan_and_on_no_other():
    y, x = np.indices((20, 22)) / 20 - 0.5
    kspace = centred_fft(1.0 * (y**2 + x**2 < 0.1), 2) + 1e-6
    settings = ["field=simulated", "sampling.dwell=2e-4", "regularizer=none"]
    errors = [
        kweave.reconstruct(kspace, [*settings, f"field.correct={c}"]).metrics["nrmse"]
        for c in ("true", "false")
    ]
    assert errors[0] < 0.02 and errors[1] > 0.1
    with pytest.raises(InputError, match="field=file"):
        kweave.reconstruct(kspace * (y > -0.2), settings)


@pytest.mark.parametrize(
    "settings",
    ["motion=warp regularizer=tv", "gating=soft_states", "motion=translation basis=spline"],
)
@pytest.mark.slow
def test_a_field_map_is_corrected_under_motion_and_gating(run, settings):
    common = [
        "data=abdomen",
        "data.shape=[16,18]",
        "data.duration=24",
        "data.arrival=8",
        "coils.count=2",
    ]
    common += [
        "sampling=stars",
        "sampling.shots=120",
        "sampling.dwell=2e-4",
        "sampling.echo_time=2e-3",
    ]
    common += ["binning=breathing", "binning.states=2", "binning.frames=3", "navigator=recorded"]
    common += ["solver.max_iter=12", "registration=patches", *settings.split()]
    corrected, blurred = (
        run(*common, "field=simulated", f"field.correct={c}").metrics["nrmse"]
        for c in (True, False)
    )
    assert corrected < blurred / 2


def test_motion_informed_takes_a_translation_and_a_basis(run):
    small = ["data.shape=[14,20]", "sampling.acceleration=3", "sampling.calibration=4"]
    small += ["sampling.passes=6", "binning.frames=6", "solver.max_iter=10"]
    result = run("experiment=motion_informed", "motion=translation", "basis=spline", *small)
    assert result.image.shape == (4, 6, 14, 20) and result.metrics["nrmse"] < 0.5
    assert result.info["truth_used"] == [
        "breathing states",
        "breathing trace",
        "coil maps",
        "motion",
    ]


def test_simulated_coils_on_a_measured_scan_get_a_warning(cli, tmp_path):
    np.save(tmp_path / "k.npy", randn(8, 17, 20))
    settings = [
        "data=kspace",
        "data.path=k.npy",
        "data.axes=cyx",
        "coils=birdcage",
        "solver=adjoint",
    ]
    code, _, err = cli(*settings, "hydra.run.dir=run")
    result = kweave.load(tmp_path / "run")
    assert (code, result.metrics["warnings"]) == (0, 1) and f"warning: {result.warnings[0]}" in err
    assert "Warning: coils=birdcage" in (tmp_path / "run/report.html").read_text("utf-8")


def test_arrays_never_reach_the_disk(monkeypatch):
    for module, name in ((np, "save"), (tempfile, "mkdtemp"), (tempfile, "mkstemp")):
        monkeypatch.setattr(module, name, None)
    images, maps = randn(3, 9, 8), randn(3, 2, 9, 8)
    kspace = centred_fft((maps * images[:, None]).numpy(), 2)
    found = kweave.reconstruct(kspace, ["regularizer=none", "solver.tol=0"], axes="lcyx", maps=maps)
    assert relative_error(found.image, images) < 1e-3 and not found.inputs
    with pytest.raises(InputError, match="NaN"):
        kweave.reconstruct(kspace * np.nan, axes="lcyx")
