"""Nonlinear conjugate gradients for series of volumes, which leave no room for coefficients."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from torch import Tensor

from kweave.operators.linalg import inner
from kweave.regularizers.streaming import streamed
from kweave.solvers.nlcg import polak_ribiere
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import requires, smooth
from kweave.traits import declares, holds

# Multiples of the last step at which the line search takes the slope.
_TRIALS = np.array([0.0, 0.5, 1.0, 2.0])


@requires(smooth)
@declares("frugal")
@holds(4.6)
def streamed_cg(problem: Problem, x: Tensor) -> Iterator[Tensor]:
    """A form of `polak_ribiere` that holds four arrays of the image's size.

    Where `nlcg` keeps each term's coefficients, this computes them again as it needs them, a frame
    at a time. The line search interpolates the slope between multiples of the last step.
    """
    x = problem.masked(x).contiguous()
    terms = [streamed(term, x) for term in problem.unmasked_terms]
    gradient = problem.misfit_gradient(x).contiguous()
    problem.release()
    for term in terms:
        term.add_gradient(gradient, x)
    step = 1.0

    def advance(x: Tensor, direction: Tensor, slope: float) -> tuple[float, Tensor]:
        nonlocal step
        change = problem.A.gram(direction).contiguous()
        change = change.clone() if change.data_ptr() == direction.data_ptr() else change
        curvature = float(inner(direction, change))
        for _ in range(30):
            steps = step * _TRIALS
            slopes = sum((term.slopes(x, direction, steps) for term in terms), steps * curvature)
            step = _root(steps, slope + slopes - slopes[0])
            if steps[1] / 4 <= step <= 1.5 * steps[-1]:
                break
        change *= step
        for term in terms:
            term.add_gradient(change, x, direction, step)
        return step, problem.masked(change)

    return polak_ribiere(x, problem.masked(gradient), advance)


def _root(steps: np.ndarray, slopes: np.ndarray) -> float:
    """Return where a rising slope passes zero. Beyond the last step, go at most 8 times as far."""
    for (before, low), (after, high) in pairwise(zip(steps, slopes, strict=True)):
        if high >= 0 or (after == steps[-1] and high > low):
            return float(min(before + (after - before) * low / (low - high), 8 * after))
    return 8 * float(steps[-1])
