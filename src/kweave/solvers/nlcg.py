"""Nonlinear conjugate gradients, for regularizers without a corner."""

from collections.abc import Iterator

import torch
from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.linalg import inner, squared_magnitude
from kweave.regularizers.term import Term
from kweave.solvers.majorizers import preconditioner
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import potentials, requires, smooth


@requires(smooth, potentials)
def nlcg(
    problem: Problem, x: Tensor, *, line_iter: PositiveInt = 3, precondition: bool = False
) -> Iterator[Tensor]:
    """Polak-Ribière conjugate gradients with a monotone line search (Fessler and Booth 1999).

    An iteration applies A′A once, and each transform and its adjoint once.
    """
    terms, inverse = problem.terms, preconditioner(problem) if precondition else None
    data_gradient = problem.A.gram(x) - problem.backprojection
    coefficients = [term.transform(x) for term in terms]
    direction, previous, energy = None, x, 0.0
    while True:
        gradient = data_gradient
        for term, z in zip(terms, coefficients, strict=True):
            ratio = term.weights(z) * term.potential.slope_ratio(term.potential.magnitude(z))
            gradient = gradient + term.transform.adjoint(ratio * z)
        steepest = gradient if inverse is None else inverse(gradient)
        energy, previous_energy = float(inner(gradient, steepest)), energy
        if direction is not None and previous_energy > 0:
            memory = (energy - float(inner(previous, steepest))) / previous_energy
            direction = max(memory, 0.0) * direction - steepest
        if direction is None or inner(direction, gradient) >= 0:
            direction = -steepest
        previous = gradient

        curved = problem.A.gram(direction)
        moves = [term.transform(direction) for term in terms]
        lines = [_Line(*parts) for parts in zip(terms, coefficients, moves, strict=True)]
        slope, curvature = float(inner(direction, data_gradient)), float(inner(direction, curved))
        step = _line_search(slope, curvature, lines, line_iter)
        x = torch.add(x, direction, alpha=step)
        data_gradient.add_(curved, alpha=step)
        coefficients = [z.add(m, alpha=step) for z, m in zip(coefficients, moves, strict=True)]
        del curved, moves, lines  # a series of volumes can fill the memory
        yield x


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
