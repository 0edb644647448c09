"""Accelerated proximal gradient methods."""

import math
from collections.abc import Iterator

from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.linalg import inner
from kweave.solvers.problem import Problem
from kweave.solvers.prox import Prox


def fista(
    problem: Problem, x: Tensor, *, restart: bool = True, inner_iter: PositiveInt = 5
) -> Iterator[Tensor]:
    """FISTA (Beck and Teboulle 2009), with gradient restart (O'Donoghue and Candès 2015)."""
    prox, step = Prox(problem, inner_iter), 1 / problem.lipschitz
    lookahead, t = x, 1.0
    while True:
        previous, x = x, prox(lookahead - step * problem.gradient(lookahead), step)
        stride = x - previous
        if restart and inner(lookahead - x, stride) > 0:
            t = 1.0
        t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        lookahead = x + (t_previous - 1) / t * stride
        yield x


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
            overshoot *= 0.8  # the top eigenvector has begun to ring
        last_composite = composite
        yield x
