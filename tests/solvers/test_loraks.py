from functools import partial

import numpy as np
import pytest
import torch
from oracles import centred_fft, difference_matrix, randn, random_trajectory, relative_error

from kweave.errors import InputError
from kweave.operators import FFT, NUFFT, Coils, Identity
from kweave.operators.grid import Grid
from kweave.operators.liftings import CMatrix, GMatrix, SMatrix
from kweave.phantoms.physics import birdcage, smooth_phase
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.regularizers.loraks import Loraks
from kweave.regularizers.spatial import tv
from kweave.solvers import Problem, solve
from kweave.solvers.loraks import loraks, loraks_svd
from kweave.solvers.loraks_steps import majorizer_step

RANKS = {CMatrix: 9, GMatrix: 20, SMatrix: 14}


def scene(shape):
    image = shepp_logan(shape) * smooth_phase(shape, np.random.default_rng(1))
    mask = torch.rand(shape) < 0.7
    mask[shape[0] // 2, shape[1] // 2] = True
    return image + 0.01 * randn(*shape), mask


def posed(shape, matrices, exact, weight=1.0):
    image, mask = scene(shape)
    penalties = [Loraks(weight, m(Grid.of(shape), 2), RANKS[m], exact) for m in matrices]
    return Problem(FFT(shape, mask), FFT(shape, mask)(image), penalties)


def costs(problem, solver, count):
    found = [problem.cost(problem.first_image)]
    solve(
        problem,
        solver,
        problem.first_image,
        max_iter=count,
        observe=lambda x, _: found.append(problem.cost(x)),
    )
    return np.array(found)


@pytest.mark.parametrize("matrix", RANKS)
def test_the_penalty_is_the_rank_excess_and_has_its_gradient(matrix):
    x, lifting = randn(13, 16), matrix(Grid.of((13, 16)), 2)
    penalty, kspace = Loraks(0.7, lifting, 5), torch.from_numpy(centred_fft(x, 2))
    values = np.linalg.svd(lifting(kspace).numpy(), compute_uv=False)
    expected = 0.7 / (2 * lifting.multiplicity) * (values[5:] ** 2).sum()
    assert penalty.cost(x) == pytest.approx(expected)
    nudge = 1e-6 * randn(13, 16)
    for excess in (penalty.excess, penalty.excess_by_svd):
        value, gradient = excess(kspace)
        rise = (excess(kspace + nudge)[0] - excess(kspace - nudge)[0]) / 2
        assert value == pytest.approx(expected)
        assert rise == pytest.approx(float((gradient.conj() * nudge).sum().real), rel=1e-5)


def test_a_step_is_equation_35():
    problem = posed((13, 16), RANKS, exact=False, weight=0.5)
    top, bottom = problem.y.clone(), problem.A.mask.double()
    for penalty in problem.regularizers:
        lifting, rank = penalty.lifting, penalty.rank
        left, values, right = np.linalg.svd(lifting(problem.y).numpy(), full_matrices=False)
        nearest = torch.from_numpy(left[:, :rank] * values[:rank] @ right[:rank])
        top += 0.5 / lifting.multiplicity * lifting.H(nearest)
        bottom += 0.5 / lifting.multiplicity * lifting.gram(torch.ones_like(top)).real
    found = centred_fft(next(loraks_svd(problem, problem.first_image)), 2)
    assert relative_error(found, torch.where(bottom > 0, top / bottom, 0)) < 1e-12


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("shape", [(21, 25), (22, 20), (20, 23)])
def test_without_momentum_the_fast_solver_takes_the_plain_steps(shape, exact):
    problem = posed(shape, RANKS, exact)
    fast, plain = (
        solve(problem, solver, problem.first_image, max_iter=6).x
        for solver in (partial(loraks, momentum=False), loraks_svd)
    )
    assert relative_error(fast, plain) < 1e-10


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("matrices", [[CMatrix], [GMatrix], [SMatrix], list(RANKS)])
def test_the_plain_cost_never_rises_and_momentum_gets_lower(matrices, exact):
    problem = posed((21, 24), matrices, exact)
    plain = costs(problem, loraks_svd, 25)
    assert (np.diff(plain) < 0).all()
    assert costs(problem, loraks, 25)[-1] < plain[-1]


def test_the_safeguard_stops_momentum_from_ringing():
    found = costs(posed((21, 24), [SMatrix], exact=False), loraks, 150)
    assert np.diff(found).max() < 1e-5 * found[-1]


@pytest.mark.parametrize("part", ["maps", "trajectory", "tv"])
def test_the_plain_cost_never_rises_with_an_inner_solve(part):
    shape = (15, 18)
    image, mask = scene(shape)
    A = NUFFT(shape, random_trajectory(300, 2)) if part == "trajectory" else FFT(shape, mask)
    A = A @ Coils(birdcage(shape, 3).to(image)) if part == "maps" else A
    others = [tv(Grid.of(shape), weight=0.01)] * (part == "tv")
    problem = Problem(A, A(image), [Loraks(1.0, SMatrix(Grid.of(shape), 2), 14), *others])
    found = costs(problem, loraks_svd, 20)
    assert np.diff(found).max() < 1e-9 * found[0] and found[-1] < 0.8 * found[0]
    assert costs(problem, loraks, 20)[-1] < found[-1]


def test_the_inner_solve_finds_the_minimizer_of_the_closed_form():
    direct = posed((15, 18), [SMatrix], exact=False)
    unit = Coils(torch.ones(1, 15, 18, dtype=torch.complex128))
    general = Problem(direct.A @ unit, direct.y[None], direct.regularizers)
    x = solve(direct, loraks, direct.first_image, max_iter=300).x
    assert relative_error(solve(general, loraks, x, max_iter=20).x, x) < 1e-3


def test_with_tv_the_solution_is_that_of_a_conic_solver():
    cvxpy = pytest.importorskip("cvxpy")
    shape = (6, 7)
    y, start, slope = randn(3, *shape)
    penalty = Loraks(2.0, CMatrix(Grid.of(shape), 1), 3)
    problem = Problem(Identity(shape), y, [penalty, tv(Grid.of(shape), weight=0.2)])
    step, F = majorizer_step(problem, [penalty], 4), FFT(shape)
    step(F(y), F(5 * start))  # another anchor, which must leave no trace
    for _ in range(300):
        found, _ = step(F(start), F(slope))
    x, anchor = cvxpy.Variable(y.numel(), complex=True), (start - slope / 2).flatten().numpy()
    cost = cvxpy.sum_squares(x - y.flatten().numpy()) / 2 + cvxpy.sum_squares(x - anchor)
    cost += 0.2 * cvxpy.norm1(difference_matrix(shape) @ x)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
    assert relative_error(F.H(found).flatten(), x.value) < 1e-3


def test_a_few_points_are_recovered_exactly_at_the_rank_chosen_for_them():
    image = torch.zeros(24, 27, dtype=torch.complex128)
    image[[3, 10, 19, 15], [20, 4, 11, 24]] = torch.tensor([1, 1j, -0.8, 0.6 + 0.6j]).to(image)
    A = FFT(image.shape, torch.rand(image.shape) < 0.6)
    penalty = Loraks(1.0, CMatrix(Grid.of(image.shape), 3), exact=True)
    x = solve(Problem(A, A(image), [penalty]), loraks, max_iter=60).x
    inside = np.s_[3:-3, 3:-3]  # no neighbourhood reaches the corners
    assert penalty.rank == 4
    assert relative_error(centred_fft(x, 2)[inside], centred_fft(image, 2)[inside]) < 1e-4


def test_exactness_is_refused_where_it_cannot_hold():
    problem = posed((15, 18), [SMatrix], exact=True)
    mixed = [*problem.regularizers, tv(Grid.of((15, 18)), weight=0.01)]
    with pytest.raises(InputError, match="keeps samples exactly only"):
        solve(Problem(problem.A, problem.y, mixed), loraks)
