"""How many iterations the solvers take, which is what their tuning decides."""

from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from oracles import randn, relative_error

from kweave.operators import FFT, Coils, Differences
from kweave.regularizers import L1, Term
from kweave.solvers import Problem, solve
from kweave.solvers.admm import admm
from kweave.solvers.augmented import al_p2
from kweave.solvers.proximal_gradient import mfista
from kweave.solvers.tridiagonal import tridiagonal

SMALL = ("data.shape=[48,45]", "coils.count=4", "monitor=false", "seed=5")
RACE = (*SMALL, "race=minimizer", "race.iterations=200", "solver.tol=0")


@pytest.mark.parametrize(
    ("overrides", "name", "most"),
    [
        ([], "admm", 30),
        (["strength=10"], "admm", 30),
        (["strength=0.1"], "admm", 70),
        (["sampling=radial"], "admm", 30),
        (["regularizer=wavelet", "sampling.acceleration=2"], "pogm", 20),
        (["regularizer=tikhonov"], "cg", 30),
        (["regularizer=tikhonov", "sampling=radial"], "pcg", 30),
    ],
)
def test_auto_nears_the_minimizer_quickly(run, overrides, name, most):
    result = run(*RACE, *overrides, f"solver.max_iter={most}")
    assert result.config["solver"]["name"] == name
    assert result.metrics["iterations_to_target"] <= most
    assert result.history[int(result.metrics["iterations_to_target"]) - 1]["nrmsd"] <= 0.01


def test_the_circulant_majorizer_halves_the_iterations_of_fista(run):
    spiral = (*RACE, "sampling=spiral", "sampling.shots=4", "regularizer=undecimated_haar")
    count = run(*spiral, "solver=circulant_fista", "solver.max_iter=80").metrics
    plain = run(*spiral, "solver=fista", f"solver.max_iter={2 * count['iterations_to_target']}")
    assert "iterations_to_target" not in plain.metrics


def test_the_real_brain_stops_early_with_a_good_image(run, data):
    scan = ("data=kspace", f"data.path={data / 'brain-8ch/full.cfl'}", "monitor=false")
    metrics = run(*scan, "sampling=poisson", "sampling.acceleration=6").metrics
    assert metrics["iterations"] < 40 and metrics["nrmse_object"] < 0.055


def small_problem(scale=1.0, gain=1.0, frames=()):
    torch.manual_seed(1)
    maps = gain * randn(3, 9, 11, dtype=torch.complex64).sgn()
    maps[:, :3, :4] = 0
    A = FFT((9, 11), torch.rand(9, 11) < 0.5) @ Coils(maps)
    y = A(1 + 0.2 * randn(9, 11, dtype=torch.complex64)) * scale / gain
    terms = [Term(0.02 * scale * gain, Differences((9, 11)), L1())]
    return Problem(A, y.expand(*frames, *y.shape), terms)


@pytest.mark.parametrize("solver", [admm, al_p2, tridiagonal])
@pytest.mark.parametrize(
    ("scale", "gain", "frames"), [(1e-9, 1, ()), (1e9, 1e3, ()), (1, 1e-3, ()), (1, 1, (2, 3))]
)
def test_the_iterates_depend_on_neither_units_nor_frames(solver, scale, gain, frames):
    plain, scaled = small_problem(), small_problem(scale, gain, frames)
    expected, found = (solve(p, solver, p.first_image, max_iter=15).x for p in (plain, scaled))
    assert relative_error(found * gain / scale, expected.expand_as(found)) < 1e-3


def test_the_cost_never_rises_under_mfista():
    problem = small_problem()
    iterates = islice(mfista(problem, problem.zeros(), restart=False, inner_iter=1), 80)
    costs = [problem.cost(x) for x in iterates]
    assert all(after <= before * (1 + 1e-5) for before, after in pairwise(costs))
    assert np.isclose(costs[-1], problem.cost(solve(problem, admm, max_iter=150).x), rtol=0.01)
