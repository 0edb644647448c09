"""Accelerated proximal gradient methods."""

import math
from collections.abc import Callable, Iterator

import torch
from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.linalg import inner
from kweave.solvers.majorizers import circulant_majorizer
from kweave.solvers.problem import Problem
from kweave.solvers.prox import Prox
from kweave.solvers.requirements import convex, requires
from kweave.traits import declares, holds


@requires(convex)
@declares("differentiable")
def fista(
    problem: Problem, x: Tensor, *, restart: bool = True, inner_iter: PositiveInt = 5
) -> Iterator[Tensor]:
    """FISTA (Beck and Teboulle 2009), with gradient restart (O'Donoghue and Candès 2015)."""
    prox, step = Prox(problem, inner_iter), 1 / problem.lipschitz
    yield from _accelerate(lambda v: prox(v - step * problem.gradient(v), step), x, restart)


@requires(convex)
@declares("implicit")
def circulant_fista(
    problem: Problem, x: Tensor, *, restart: bool = True, inner_iter: PositiveInt = 2
) -> Iterator[Tensor]:
    """FISTA under a circulant majorizer of A′A (Muckley, Noll and Fessler).

    The dense centre of a non-Cartesian trajectory then no longer limits the step elsewhere.
    """
    spectrum = circulant_majorizer(problem) + problem.smooth_curvature
    prox = Prox(problem, inner_iter, spectrum)
    yield from _accelerate(lambda v: prox(v - prox.inverse(problem.gradient(v)), 1.0), x, restart)


@requires(convex)
def mfista(
    problem: Problem, x: Tensor, *, restart: bool = True, inner_iter: PositiveInt = 5
) -> Iterator[Tensor]:
    """Monotone FISTA, which keeps its iterate when a step would raise the cost.

    After Beck and Teboulle (2009). The data term's gradient is linear, so an iteration applies
    A′A once, for the cost as well.
    """
    prox, step = Prox(problem, inner_iter), 1 / problem.lipschitz

    def state(x: Tensor) -> Tensor:
        return torch.stack([x, problem.A.gram(x) - problem.backprojection])

    def penalty(x: Tensor) -> float:
        return sum(term.cost(x) for term in problem.terms)

    best = lookahead = state(x)
    best_penalty, t = penalty(x), 1.0
    while True:
        gradient = sum((term.gradient(lookahead[0]) for term in problem.smooth_terms), lookahead[1])
        trial = state(prox(lookahead[0] - step * gradient, step))
        stride, trial_penalty = trial - best, penalty(trial[0])
        rise = float(inner(stride[0], trial[1] + best[1])) / 2 + trial_penalty - best_penalty
        t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        if not rise > torch.finfo(x.dtype).eps * best_penalty:  # the rounding error of the sums
            best, best_penalty = trial, trial_penalty
            lookahead = torch.add(best, stride, alpha=(t_previous - 1) / t)
        elif restart:
            lookahead, t = best, 1.0
        else:
            lookahead = torch.add(best, stride, alpha=t_previous / t)
        yield best[0]


@requires(convex)
@declares("differentiable")
@holds(28)
def pogm(
    problem: Problem, x: Tensor, *, restart: bool = True, inner_iter: PositiveInt = 5
) -> Iterator[Tensor]:
    """The proximal optimized gradient method, with gradient restart (Kim and Fessler 2018)."""
    prox, step = Prox(problem, inner_iter), 1 / problem.lipschitz
    descent = primary = x
    subgradient = last_composite = problem.zeros()
    t, overshoot = 1.0, 1.0
    while True:
        gradient = problem.gradient(x)
        last_descent, descent = descent, x - step * gradient
        t_next = (1 + math.sqrt(1 + 4 * t**2)) / 2
        momentum, extra = (t - 1) / t_next, overshoot * t / t_next
        target = (
            descent
            + momentum * (descent - last_descent + step * subgradient)
            - extra * step * gradient
        )
        prox_step = step * (1 + momentum + extra)
        previous, x = x, prox(target, prox_step)
        subgradient = (target - x) / prox_step
        composite = gradient + subgradient
        last_primary, primary = primary, previous - step * composite
        t = t_next
        if restart and inner(composite, primary - last_primary) > 0:
            t, overshoot = 1.0, 1.0
        elif restart and inner(composite, last_composite) < 0:
            overshoot *= 0.8  # the iterates oscillate along the top eigenvector
        last_composite = composite
        yield x


def _majorized(problem: Problem) -> str | None:
    if lacking := [r.name for r in problem.nonconvex if not r.offers("majorizer")]:
        return f"needs a prox, a gradient or a majorizer, and {lacking[0]} offers none"
    return None if problem.nonconvex else "needs a regularizer with a majorizer"


@requires(_majorized)
def mm(problem: Problem, x: Tensor, *, inner_iter: PositiveInt = 5) -> Iterator[Tensor]:
    """Majorize-minimize, with momentum and restart (Hunter and Lange 2004).

    Each regularizer that is not convex gives way to its quadratic majorizer, of gradient g and
    curvature c. The update is x ← prox(x − (∇f(x) + Σ g)/(L + Σ c)), for the smooth part f.
    """
    prox = Prox(problem, inner_iter)

    def descend(v: Tensor) -> Tensor:
        bounds = [r.majorizer(problem.masked(v)) for r in problem.nonconvex]
        step = 1 / (problem.lipschitz + sum(curvature for _, curvature in bounds))
        gradient = sum((problem.masked(g) for g, _ in bounds), problem.gradient(v))
        return prox(v - step * gradient, step)

    yield from _accelerate(descend, x, restart=True)


def _accelerate(descend: Callable[[Tensor], Tensor], x: Tensor, restart: bool) -> Iterator[Tensor]:
    """Give Nesterov's momentum to a proximal gradient step."""
    lookahead, t = x, 1.0
    while True:
        previous, x = x, descend(lookahead)
        stride = x - previous
        if restart and inner(lookahead - x, stride) > 0:
            t = 1.0
        t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        lookahead = x + (t_previous - 1) / t * stride
        yield x
