"""Nonlinear conjugate gradients, for regularizers without a corner."""

import math
from collections.abc import Callable, Iterator

import torch
from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.linalg import inner, squared_magnitude
from kweave.regularizers.term import Term
from kweave.solvers.majorizers import LinearMap, preconditioner
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import potentials, requires, smooth

#: Given x, a direction and the cost's slope along it, returns the step and the gradient's change.
Advance = Callable[[Tensor, Tensor, float], tuple[float, Tensor]]


def polak_ribiere(
    x: Tensor, gradient: Tensor, advance: Advance, precondition: LinearMap | None = None
) -> Iterator[Tensor]:
    """Nonlinear conjugate gradients, with a restart wherever a direction does not descend.

    With the gradient g, which is overwritten, and the preconditioner P, the next direction is

        d ← max(⟨Pg, g − g_previous⟩ / ⟨Pg_previous, g_previous⟩, 0)·d − Pg
    """
    steepest = gradient if precondition is None else precondition(gradient)
    direction = -steepest
    while (energy := float(inner(gradient, steepest))) > 0:
        if (slope := float(inner(direction, gradient))) >= 0:
            direction, slope = torch.neg(steepest, out=direction), -energy
        step, change = advance(x, direction, slope)
        gradient += change
        steepest = gradient if precondition is None else precondition(gradient)
        kept = max(float(inner(steepest, change)) / energy, 0.0)
        del change  # before the next x takes its memory
        x = torch.add(x, direction, alpha=step)
        direction.mul_(kept).sub_(steepest)
        yield x
    while True:
        yield x if math.isfinite(energy) else x * energy


@requires(smooth, potentials)
def nlcg(
    problem: Problem, x: Tensor, *, line_iter: PositiveInt = 3, precondition: bool = False
) -> Iterator[Tensor]:
    """`polak_ribiere` with a monotone line search (Fessler and Booth 1999).

    An iteration applies A′A once, and each transform and its adjoint once.
    """
    terms, data_gradient = problem.terms, problem.misfit_gradient(x)
    coefficients = [term.transform(x) for term in terms]

    def total_gradient() -> Tensor:
        total = data_gradient.clone()
        for term, z in zip(terms, coefficients, strict=True):
            total += term.transform.adjoint(term.weights(z) * term.potential.gradient(z))
        return total

    def advance(x: Tensor, direction: Tensor, _: float) -> tuple[float, Tensor]:
        curved, moves = problem.A.gram(direction), [term.transform(direction) for term in terms]
        lines = [_Line(*parts) for parts in zip(terms, coefficients, moves, strict=True)]
        slope, curvature = float(inner(direction, data_gradient)), float(inner(direction, curved))
        step = _line_search(slope, curvature, lines, line_iter)
        data_gradient.add_(curved, alpha=step)
        coefficients[:] = [z.add(m, alpha=step) for z, m in zip(coefficients, moves, strict=True)]
        del curved, moves, lines  # a series of volumes can fill the memory
        return step, total_gradient().sub_(gradient)

    gradient = total_gradient()
    return polak_ribiere(x, gradient, advance, preconditioner(problem) if precondition else None)


class _Line:
    """A term along z + step·move, where each squared magnitude is a parabola in the step."""

    def __init__(self, term: Term, z: Tensor, move: Tensor) -> None:
        self.potential, self.weights = term.potential, term.weights(z)
        cross = torch.addcmul(z.real * move.real, z.imag, move.imag)
        parts = [squared_magnitude(z), cross, squared_magnitude(move)]
        if (group := term.potential.group) is not None:
            parts = [part.sum(group, keepdim=True) for part in parts]
        self.constant, self.linear, self.square = parts

    def majorizer(self, step: float) -> tuple[float, float]:
        """Return the slope and the curvature of the parabola that touches from above."""
        half_slope = torch.add(self.linear, self.square, alpha=step)
        squares = torch.add(self.constant, self.linear + half_slope, alpha=step)
        ratio = self.weights * self.potential.slope_ratio(squares.clamp_min_(0).sqrt_())
        return float((ratio * half_slope).sum()), float((ratio * self.square).sum())


def _line_search(slope: float, curvature: float, lines: list[_Line], count: int) -> float:
    """Minimize the data term's parabola plus the lines, by `count` steps that each descend."""
    step = 0.0
    for _ in range(count):
        parabolas = [(slope + step * curvature, curvature), *(ln.majorizer(step) for ln in lines)]
        total_slope, total_curvature = map(sum, zip(*parabolas, strict=True))
        if total_curvature <= 0:
            break
        step -= total_slope / total_curvature
    return step
