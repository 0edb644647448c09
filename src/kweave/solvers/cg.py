"""Conjugate gradients."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from kweave.operators.linalg import inner
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import quadratic, requires

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: LinearMap, b: Tensor, x: Tensor, precondition: LinearMap | None = None
) -> Iterator[Tensor]:
    """Solve apply(x) = b for a positive semidefinite map (Hestenes and Stiefel 1952)."""
    precondition = precondition or (lambda residual: residual)
    residual = b - apply(x) if x.any() else b
    direction = precondition(residual)
    energy = inner(residual, direction)
    # Below this the residual is rounding, and further steps would grow the null space.
    floor = torch.finfo(b.dtype).eps ** 2 * inner(b, b)
    while inner(residual, residual) > floor:
        curved = apply(direction)
        curvature = inner(direction, curved)
        if curvature <= 0:
            break
        step = energy / curvature
        x, residual = x + step * direction, residual - step * curved
        yield x
        steepest = precondition(residual)
        energy, previous_energy = inner(residual, steepest), energy
        direction = steepest + energy / previous_energy * direction
    while True:
        yield x if energy.isfinite() else x * energy


@requires(quadratic)
def cg(problem: Problem, x: Tensor) -> Iterator[Tensor]:
    """Conjugate gradients on the normal equations (CG-SENSE; Pruessmann et al. 2001)."""
    yield from conjugate_gradients(problem.hessian, problem.backprojection, x)
