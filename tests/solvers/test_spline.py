from functools import cache, partial

import numpy as np
import pytest
import torch
from oracles import dense, randn, relative_error

from kweave.operators import FFT, Coils
from kweave.operators.basis import BasisFFT, b_splines
from kweave.operators.grid import Grid
from kweave.regularizers.joint import Firm, activity, joint_tv
from kweave.regularizers.spatial import tv, wavelet
from kweave.regularizers.temporal import temporal_smoothness, temporal_tv
from kweave.solvers import Problem, solve
from kweave.solvers.admm import admm
from kweave.solvers.requirements import objection
from kweave.solvers.spline import spline

GRID = Grid.of((4, 5), t=3)


def steps(offset):
    """The matrix of differences to one neighbour, with a row of zeros where there is none."""
    matrix = np.zeros((*GRID.shape, *GRID.shape))
    for here in np.ndindex(GRID.shape):
        there = np.add(here, offset)
        if ((there >= 0) & (there < GRID.shape)).all():
            matrix[(*here, *there)], matrix[(*here, *here)] = 1, -1
    return matrix.reshape(60, 60) / np.linalg.norm(offset)


@cache
def case(kind):
    """A problem, and its minimizer from a conic solver."""
    cp = pytest.importorskip("cvxpy")
    torch.manual_seed(1)
    if kind == "frames":
        fourier = FFT(GRID.spatial, torch.rand(GRID.shape) < 0.5)
    else:
        fourier = BasisFFT(b_splines(9, 3, 2), torch.rand(9, 4, 5) < 0.25)
    A = fourier @ Coils(randn(2, 4, 5) / 1.5, GRID.shape)
    y, x = A(randn(*GRID.shape)), cp.Variable(60, complex=True)
    space = [steps(o) @ x for o in [(0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, -1)]]
    time = steps((1, 0, 0)) @ x

    def over_frames(z):
        return cp.sum(cp.norm(cp.reshape(z, (3, 20), order="C"), 2, axis=0))

    fade = np.kron(np.eye(3) - 0.8 / 3, np.eye(20))
    faded = sum(over_frames(fade @ z) for z in space[:2])
    spatial = tv(GRID, weight=0.03, diagonal=True), 0.03 * sum(map(cp.norm1, space))
    terms, costs = zip(
        *{
            "splines": [
                spatial,
                (temporal_smoothness(GRID, weight=0.2), 0.1 * cp.sum_squares(time)),
            ],
            "frames": [spatial, (temporal_tv(GRID, weight=0.05), 0.05 * cp.norm1(time))],
            "joint": [
                (joint_tv(GRID, weight=0.04), 0.04 * 3**0.5 * sum(map(over_frames, space[:2]))),
                (activity(GRID, weight=0.1), 0.1 * over_frames(time)),
            ],
            "changes": [(joint_tv(GRID, weight=0.08, still=0.2), 0.08 * 3**0.5 * faded)],
        }[kind],
        strict=True,
    )
    misfit = cp.sum_squares(dense(A) @ x - y.flatten().numpy()) / 2
    cp.Problem(cp.Minimize(misfit + sum(costs))).solve(cp.CLARABEL)
    return Problem(A, y, terms), x.value.reshape(GRID.shape)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("splines", {"form": "al"}),
        ("splines", {"form": "admm"}),
        ("splines", {"form": "parallel"}),
        ("splines", {"inner_iter": 3}),
        ("frames", {}),
        ("joint", {}),
        ("changes", {}),
    ],
)
def test_reaches_the_conic_solvers_minimizer(kind, settings):
    problem, best = case(kind)
    found = solve(problem, partial(spline, **settings), max_iter=600, tol=1e-5).x
    assert relative_error(found, best) < 2e-3


def test_a_general_solver_finds_the_same_changes():
    problem, best = case("changes")
    assert relative_error(solve(problem, admm, max_iter=600, tol=1e-5).x, best) < 5e-3


def test_refuses_other_transforms():
    problem, _ = case("splines")
    term = wavelet(GRID, weight=1, family="haar", levels=1)
    assert "differences" in objection(spline, Problem(problem.A, problem.y, [term]))


def test_firm_thresholding_minimizes_its_cost():
    firm, candidates = Firm(0.8), torch.linspace(0, 2, 4001).double()
    z = torch.linspace(0.01, 1.5, 30).double()
    costs = (candidates - z[:, None]) ** 2 / 2 + 0.3 * firm.value(candidates)
    assert torch.allclose(firm.prox(z, 0.3), candidates[costs.argmin(1)], atol=1e-3)


def test_a_limit_leaves_a_clear_enhancement_whole():
    truth = torch.ones(GRID.shape, dtype=torch.complex128)
    truth[1:, 2, 3] = 3
    A = FFT(GRID.spatial, torch.ones(GRID.shape, dtype=torch.bool))

    def error(limit):
        problem = Problem(A, A(truth), [activity(GRID, weight=0.2, limit=limit)])
        return relative_error(solve(problem, spline, max_iter=150).x, truth)

    assert error(1.0) < 1e-4 < 0.01 < error(None)
