"""Splitting methods for any forward model and regularizers, whose penalties set themselves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import Annotated, Protocol

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from kweave.operators.linalg import between, inner, norm, plus
from kweave.regularizers.learned import Learned
from kweave.regularizers.wrapped import Wrapped
from kweave.solvers.cg import with_residuals
from kweave.solvers.iterate import Iterate, iterates
from kweave.solvers.majorizers import (
    LinearMap,
    SpectralSolver,
    circulant,
    circulant_inverse,
    circulant_majorizer,
    circulant_norm,
    diagonal_majorizer,
    evenly_seen,
    is_deep,
    off_grid_preconditioner,
    sensitivity,
    tapered_majorizer,
)
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import only_terms, requires
from kweave.solvers.splits import DataSplit, TermSplit, balanced_penalty, peak, total_force
from kweave.solvers.unseen import Unseen
from kweave.traits import declares

Relaxation = Annotated[float, Field(gt=0, lt=2)]

# The iterations after which penalties adapt. They are finitely many, so convergence still holds.
_CHECKPOINTS = frozenset(3 * 2**k for k in range(8))
_FIRST_DATA_PENALTY = 0.2
# By this iteration the background has little aliasing left, and can be extended past the maps.
_SETTLED = 6
# With a denoiser, a running mean starts after so many iterations, with this share of the newest.
_UNAVERAGED, _NEWEST_SHARE = 12, 0.35


class Metric(Protocol):
    """The matrix H of `admm`, and the part of it that lies above A′A."""

    def squared_length(self, x: Tensor) -> float: ...

    def inverse(self, data_penalty: float, penalties: list[float]) -> LinearMap: ...


@declares("implicit")
@iterates
def admm(
    problem: Problem,
    x: Tensor,
    *,
    penalty: PositiveFloat | None = None,
    relaxation: Relaxation = 1.8,
) -> Iterator[Iterate]:
    """Over-relaxed two-block ADMM that splits off the data and each Tx (Boyd et al. 2011).

    It minimizes ½‖Ax − y‖² + Σ ψ(Tx), where A is the forward model, y the data, and each
    regularizer a potential ψ of a transform T. With the extrapolated point x̄ = 2x − x_previous,
    and without relaxation, an iteration is

        p ← p + μ/(1 + μ)·(A′(Ax̄ − y) − p)
        q ← q + Tx̄ − prox_{ψ/ρ}(Tx̄ + q), for each term
        x ← x − H⁻¹(p + Σ ρ·T′q)

    p is A′ times the dual of the data, and μ its penalty. q and ρ are a term's scaled dual and
    penalty; `penalty` fixes every ρ. H ⪰ μ·A′A + Σ ρ·T′T is diagonal, or takes one pair of
    transforms to invert. So an iteration applies A′A once.
    """
    differences = any(term.transform.stencil for term in problem.terms)
    metric: Metric
    if problem.A.norm_bound is None:
        metric = _Tapered(problem) if is_deep(problem) else _Circulant(problem)
    elif differences and evenly_seen(problem):
        metric = _Spectral(problem)
    else:
        metric = _Diagonal(problem)
    yield from primal_dual(problem, x, metric, penalty, relaxation)


@declares("implicit")
@iterates
def pdhg(
    problem: Problem,
    x: Tensor,
    *,
    penalty: PositiveFloat | None = None,
    relaxation: Relaxation = 1.8,
) -> Iterator[Iterate]:
    """The primal-dual hybrid gradient method, with a step for each pixel (Pock and Chambolle 2011).

    It is `admm` with a diagonal in place of the solve for x.
    """
    yield from primal_dual(problem, x, _Diagonal(problem), penalty, relaxation)


@declares("implicit")
def split_bregman(
    problem: Problem,
    x: Tensor,
    *,
    penalty: PositiveFloat | None = None,
    inner_iter: PositiveInt = 2,
) -> Iterator[Tensor]:
    """Splits off each Tx, and solves for x by conjugate gradients (Goldstein and Osher 2009)."""
    splits, rebalance = _term_splits(problem, penalty)
    steps = _bregman(problem, x, splits, inner_iter)
    for iteration, x in enumerate(steps, 1):
        yield x
        if iteration in _CHECKPOINTS:
            rebalance(x)


def _has_prior(problem: Problem) -> str | None:
    found = any(isinstance(r, Learned) for r in problem.regularizers)
    return None if found else "needs regularizer=learned"


@requires(_has_prior, only_terms)
@declares("implicit")
def plug_and_play(problem: Problem, x: Tensor, *, inner_iter: PositiveInt = 2) -> Iterator[Tensor]:
    """`split_bregman` with a denoiser as a proximal map (Venkatakrishnan et al. 2013).

    The denoiser's level falls over the first iterations, and it sees the image under another
    symmetry in each. The iterates then circle their limit, so a running mean is yielded.
    """
    priors = {k: r for k, r in enumerate(problem.regularizers) if isinstance(r, Learned)}
    others = problem.regularized([r for r in problem.regularizers if not isinstance(r, Learned)])
    splits, rebalance = _term_splits(others, None)
    own = {k: TermSplit(problem.terms[k], 1.0) for k in priors}
    inner_iter *= 3 if splits else 1  # their penalties make the system harder than the prior's does
    steps = _bregman(
        problem, x, [*splits, *own.values()], inner_iter, off_grid_preconditioner(problem)
    )
    for iteration in count():
        for k, split in own.items():
            prior = priors[k].at(iteration)
            split.term = replace(Wrapped.of(prior, problem.shape), transform=split.term.transform)
            split.set_penalty(prior.split_penalty)
        x = between(x, next(steps), 1.0 if iteration < _UNAVERAGED else _NEWEST_SHARE)
        yield x
        if iteration in _CHECKPOINTS:
            rebalance(x)


def _bregman(
    problem: Problem,
    x: Tensor,
    splits: list[TermSplit],
    inner_iter: int,
    precondition: LinearMap | None = None,
) -> Iterator[Tensor]:
    """The iteration of `split_bregman`. The splits' penalties may change between its steps."""

    def penalty_hessian(x: Tensor) -> Tensor:
        parts = [split.penalty * split.term.transform.gram(x) for split in splits]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(x)

    def hessian(x: Tensor) -> Tensor:
        return problem.A.gram(x) + penalty_hessian(x)

    lookahead, gradient = x, problem.misfit_gradient(x)
    while True:
        pull = total_force(splits, lookahead)
        steps = with_residuals(hessian, gradient + pull, problem.zeros(), precondition)
        *_, (stride, residual) = islice(steps, inner_iter)
        gradient = residual - pull + penalty_hessian(stride)  # saves applying A′A to the new x
        x, lookahead = x - stride, x - 2 * stride
        yield x


def primal_dual(
    problem: Problem,
    x: Tensor,
    metric: Metric,
    penalty: float | None,
    relaxation: float,
) -> Iterator[Iterate]:
    """The relaxed primal-dual iteration (Condat 2013), with steps in the given metric."""
    data = DataSplit(problem, _FIRST_DATA_PENALTY)
    splits, rebalance = _term_splits(problem, penalty)
    solve = metric.inverse(data.penalty, [split.penalty for split in splits])
    relaxed, lookahead = x.clone(), x.clone()  # they are overwritten
    unseen, held = Unseen.of(problem), _Gradients(data)
    for iteration in count(1):
        rate = relaxation if iteration > 1 else 1.0
        pull = total_force(splits, lookahead, rate)
        data.force(lookahead, rate)
        held.advance(rate)
        if iteration == 1:
            anchor, anchor_gradient = lookahead, data.gradient + pull
        elif iteration in _CHECKPOINTS:
            # Along a direction of curvature c, the update of p is a momentum method whose error
            # falls fastest at μ ∝ √c. So μ is set to 0.45·√c, with c measured along the recent
            # iterates. The factor is empirical.
            path = plus(lookahead, anchor, -1, anchor)
            gradient = data.gradient + pull
            turn = plus(gradient, anchor_gradient, -1, anchor_gradient)
            if (length := metric.squared_length(path)) > 0:
                curvature = max(float(inner(path, turn)) / length, 0.0)
                data.penalty = min(max(0.45 * curvature**0.5, data.penalty / 3), 1.0)
            anchor, anchor_gradient = lookahead, gradient
            del path, gradient, turn
            rebalance(x)
            solve = metric.inverse(data.penalty, [split.penalty for split in splits])
        relaxed = between(relaxed, x, rate, relaxed)
        stride = solve(plus(pull, data.dual, spare=pull))
        x = plus(relaxed, stride, -1, None if lookahead is anchor else lookahead)
        lookahead = plus(x, stride, -1, stride)
        del pull, stride
        if unseen and iteration == _SETTLED:
            x, relaxed, lookahead, anchor = unseen.restart([x, relaxed, lookahead, anchor], splits)
        offer = held.relaxed is not None and partial(held.at_middle, data.gradient_at(lookahead))
        yield Iterate(unseen.averaged(x) if unseen else x, offer or None)
        del offer


class _Gradients:
    """Follows A′(Ax − y) for a monitor, with the Gram product that the next iteration needs anyway.

    The gradient is affine, and x lies midway between the relaxed point and the lookahead. Once a
    monitor has skipped an iterate, `relaxed` is None and nothing more is computed.
    """

    def __init__(self, data: DataSplit) -> None:
        self.data = data
        self.relaxed: Tensor | None = None
        self.middle: Tensor | None = None

    def advance(self, rate: float) -> None:
        """Move the relaxed point towards x. At first, all points are the same."""
        if rate == 1:
            self.relaxed = self.data.gradient if self.middle is None else self.middle
        elif self.middle is None or self.relaxed is None:
            self.relaxed = None
        else:
            self.relaxed = between(self.relaxed, self.middle, rate, self.relaxed)
        self.middle = None

    def at_middle(self, at_lookahead: Tensor) -> Tensor:
        assert self.relaxed is not None, "a monitor asks at every iteration"
        self.middle = between(self.relaxed, at_lookahead, 0.5)
        return self.middle


def _term_splits(
    problem: Problem, penalty: float | None
) -> tuple[list[TermSplit], Callable[[Tensor], None]]:
    """Return a split for each term, and a function that adapts their penalties to an iterate."""
    scale, guess = peak(problem), problem.first_image
    splits = [TermSplit(t, penalty or balanced_penalty(t, guess, scale)) for t in problem.terms]

    def rebalance(x: Tensor) -> None:
        for split in splits:
            if penalty is None and split.dual is not None:
                best = balanced_penalty(split.term, x, scale, split.penalty * norm(split.dual))
                split.set_penalty(min(max(best, split.penalty / 5), 5 * split.penalty))

    return splits, rebalance


class _Diagonal:
    """H = μ·E + Σ ρ·‖T‖², with the diagonal E ⪰ A′A. It follows maps of any strength."""

    def __init__(self, problem: Problem) -> None:
        self.energy = diagonal_majorizer(problem)
        self.norms = [problem.squared_norm(term.transform) for term in problem.terms]

    def squared_length(self, x: Tensor) -> float:
        return float(inner(x, self.energy * x))

    def inverse(self, data_penalty: float, penalties: list[float]) -> LinearMap:
        diagonal = data_penalty * self.energy + _weighted(penalties, self.norms)
        steps = torch.where(diagonal > 0, 1 / diagonal, 0)
        return lambda force: steps * force


class _Spectral:
    """H ⪰ μ·‖A‖² + Σ ρ·T′T, for Cartesian samples and maps of even strength."""

    def __init__(self, problem: Problem) -> None:
        self.bound = problem.squared_norm(problem.A)
        self.solver = SpectralSolver(problem, [term.transform for term in problem.terms])

    def squared_length(self, x: Tensor) -> float:
        return self.bound * float(inner(x, x))

    def inverse(self, data_penalty: float, penalties: list[float]) -> LinearMap:
        return self.solver.majorized(data_penalty * self.bound, penalties)


class _Circulant:
    """H = μ·M + Σ ρ·‖T‖², with the circulant M ⪰ A′A, for samples of uneven density."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.spectrum = problem, circulant_majorizer(problem)
        self.norms = [problem.squared_norm(term.transform) for term in problem.terms]

    def squared_length(self, x: Tensor) -> float:
        return circulant_norm((sensitivity(self.problem) > 0) * x, self.spectrum)

    def inverse(self, data_penalty: float, penalties: list[float]) -> LinearMap:
        shift = _weighted(penalties, self.norms)
        return circulant_inverse(
            self.problem, data_penalty * self.spectrum + shift, shift and 1 / shift
        )


class _Tapered:
    """H = D⁻¹(μ·M + Σ ρ·‖T‖²)D⁻¹ with the `tapered_majorizer`, on the pixels that the data see."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (self.taper, self.spectrum) = problem, tapered_majorizer(problem)
        self.seen = sensitivity(problem) > 0
        self.norms = [problem.squared_norm(term.transform) for term in problem.terms]

    def squared_length(self, x: Tensor) -> float:
        return circulant_norm(self.seen / self.taper * x, self.spectrum)

    def inverse(self, data_penalty: float, penalties: list[float]) -> LinearMap:
        shift = _weighted(penalties, self.norms)
        solve = circulant(self.problem, 1 / (data_penalty * self.spectrum + shift))
        inside, outside = (
            part.to(self.problem.like.dtype)
            for part in (self.seen * self.taper, ~self.seen * (shift and 1 / shift))
        )
        return lambda force: (inside * solve(inside * force)).addcmul_(outside, force)


def _weighted(penalties: list[float], norms: list[float]) -> float:
    return sum(penalty * norm for penalty, norm in zip(penalties, norms, strict=True))
