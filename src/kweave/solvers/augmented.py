"""Augmented-Lagrangian methods that give the regularizers a copy of the image."""

from collections.abc import Iterator
from itertools import islice

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.majorizers import LinearMap, SpectralSolver, diagonal_majorizer
from kweave.solvers.problem import Problem
from kweave.solvers.splits import Condition, DataSplit, TermSplit, peak, threshold_penalty


def al_p2(
    problem: Problem,
    x: Tensor,
    *,
    threshold: PositiveFloat = 0.02,
    data_condition: Condition = 24.0,
    condition: Condition = 12.0,
    inner_iter: PositiveInt = 2,
) -> Iterator[Tensor]:
    """AL-P2, which splits off Sx, a copy z of x, and each Tz (Ramani and Fessler 2011).

    The solve for z is exact for periodic differences, and by DCT for the others too. With a
    support, z lies within it, and `inner_iter` preconditioned steps of CG stand in.
    """
    masked_steps = None if problem.support is None else inner_iter
    yield from _with_copy(problem, x, threshold, data_condition, condition, masked_steps)


def al_mask(
    problem: Problem,
    x: Tensor,
    *,
    threshold: PositiveFloat = 0.02,
    data_condition: Condition = 24.0,
    condition: Condition = 12.0,
) -> Iterator[Tensor]:
    """AL-P2 with the copy z = Mx on the whole grid, where its solve stays exact (Le 2017, 3.2)."""
    yield from _with_copy(problem, x, threshold, data_condition, condition, None)


def _with_copy(
    problem: Problem,
    x: Tensor,
    threshold: float,
    data_condition: float,
    condition: float,
    masked_steps: int | None,
) -> Iterator[Tensor]:
    terms, scale = problem.unmasked_terms, peak(problem)
    splits = [TermSplit(term, threshold_penalty(term, scale, threshold)) for term in terms]
    data = DataSplit(problem, 1 / (data_condition - 1))
    data_hessian = data.penalty * diagonal_majorizer(problem)
    top = sum(split.penalty * problem.squared_norm(split.term.transform) for split in splits)
    link = top / (condition - 1) or float(data_hessian.max())
    solver = SpectralSolver(problem, [term.transform for term in terms])
    solve = solver.inverse(link, [split.penalty for split in splits])
    if masked_steps is not None:
        solve = _within_support(problem, splits, link, solve, masked_steps)

    step, dual = 1 / (data_hessian + link), problem.zeros()
    x = copy = x_ahead = copy_ahead = problem.masked(x)
    while True:
        stride = problem.masked(step * (data.force(x_ahead) + dual + link * (x - copy)))
        x, x_ahead = x - stride, x - 2 * stride
        stride = solve(sum((split.force(copy_ahead) for split in splits), link * (copy - x) - dual))
        copy, copy_ahead = copy - stride, copy - 2 * stride
        dual = dual + link * (x - copy)
        yield x


def _within_support(
    problem: Problem, splits: list[TermSplit], link: float, unmasked: LinearMap, steps: int
) -> LinearMap:
    """Return an approximate inverse of M·(link + Σ penalty·T′T)·M."""

    def hessian(z: Tensor) -> Tensor:
        return problem.masked(sum((s.penalty * s.term.transform.gram(z) for s in splits), link * z))

    def solve(force: Tensor) -> Tensor:
        iterates = conjugate_gradients(
            hessian, problem.masked(force), problem.zeros(), lambda r: problem.masked(unmasked(r))
        )
        return next(islice(iterates, steps - 1, None))

    return solve
