"""A user's own regularizers and potentials, against a conic solver."""

from dataclasses import dataclass
from functools import cache

import pytest
import torch
from oracles import difference_matrix, randn, relative_error

from kweave import InputError
from kweave.config import registry
from kweave.operators import Differences, Operator
from kweave.regularizers import L1, Potential, Regularizer, Term
from kweave.solvers import Problem, solve

cp = pytest.importorskip("cvxpy")
SHAPE = (3, 4)


class Dense(Operator):
    def __init__(self, matrix):
        super().__init__(SHAPE, matrix.shape[:1])
        self.matrix = matrix

    def forward(self, x):
        return x.flatten(-2) @ self.matrix.T

    def adjoint(self, y):
        return (y @ self.matrix.conj()).unflatten(-1, SHAPE)


@dataclass
class Nuclear(Regularizer):
    def cost(self, x):
        return self.weight * float(torch.linalg.svdvals(x).sum())

    def prox(self, x, step):
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return left * (values - step * self.weight).relu() @ right


@dataclass
class Prior(Regularizer):
    def cost(self, x):
        return self.weight / 2 * float((x - 1).abs().square().sum())

    def gradient(self, x):
        return self.weight * (x - 1)

    @property
    def lipschitz(self):
        return self.weight


@dataclass
class MajorizedPrior(Regularizer):
    cost = Prior.cost

    def majorizer(self, x):
        return self.weight * (x - 1), 2 * self.weight


class ElasticNet(Potential):
    curvature = None

    def value(self, t):
        return t + t**2 / 2

    def slope_ratio(self, t):
        return 1 / t + 1

    def shrinkage(self, t, step):
        return (t - step).relu() / (t * (1 + step))


def terms(x):
    steps = difference_matrix(SHAPE, False) @ cp.vec(x, order="C")
    prior = 0.4 * cp.sum_squares(x - 1)
    return {
        "nuclear": (Nuclear(2.0), 2 * cp.normNuc(x)),
        "tv": (Term(0.1, Differences(SHAPE), L1()), 0.1 * cp.norm1(steps)),
        "prior": (Prior(0.8), prior),
        "majorized": (MajorizedPrior(0.8), prior),
        "elastic": (
            Term(0.3, Differences(SHAPE), ElasticNet()),
            0.3 * (cp.norm1(steps) + cp.sum_squares(steps) / 2),
        ),
    }


@cache
def posed(names):
    torch.manual_seed(1)
    matrix, x = randn(16, 12) / 3, cp.Variable(SHAPE, complex=True)
    y = matrix @ (2 * randn(3, 1) @ randn(1, 4) + randn(*SHAPE) / 2).flatten()
    regularizers, costs = zip(*(terms(x)[name] for name in names.split()), strict=True)
    misfit = cp.sum_squares(matrix.numpy() @ cp.vec(x, order="C") - y.numpy()) / 2
    conic = cp.Problem(cp.Minimize(misfit + sum(costs)))
    conic.solve(cp.CLARABEL)
    return Problem(Dense(matrix), y, regularizers), torch.from_numpy(x.value), conic.value


@pytest.mark.parametrize(
    ("names", "solvers"),
    [
        ("nuclear", "fista pogm admm mfista pdhg split_bregman al_p2 circulant_fista al_tridiag"),
        ("nuclear tv", "fista pogm admm"),
        ("elastic", "fista pogm admm mfista circulant_fista"),
        ("prior", "fista pogm streamed_cg"),
        ("prior nuclear", "fista pogm mfista"),
        ("majorized nuclear tv", "mm"),
    ],
)
def test_solvers_reach_the_conic_solver_s_answer(names, solvers):
    problem, expected, cost = posed(names)
    for name in solvers.split():
        x = solve(problem, registry.factory("solver", name), max_iter=1500, tol=1e-7).x
        assert relative_error(x, expected) < 1e-3, name
        assert problem.cost(x) == pytest.approx(cost, 1e-5), name


def test_the_nuclear_norm_is_active():
    assert torch.linalg.svdvals(posed("nuclear")[1])[-1] < 1e-4


@pytest.mark.parametrize(
    ("names", "solver", "reason"),
    [
        ("prior", "admm", "needs a prox"),
        ("nuclear", "nlcg", "needs gradients"),
        ("nuclear", "cg", "quadratic"),
    ],
)
def test_a_solver_says_what_it_lacks(names, solver, reason):
    with pytest.raises(InputError, match=reason):
        solve(posed(names)[0], registry.factory("solver", solver))
