"""Linear solves that autograd passes through, without keeping their iterations.

If Hx = b, then dx = H⁻¹(db − dH·x): the derivative of the residual at a fixed x, and one more
solve with the same H (Wang and Fessler 2023). It is the derivative of the converged solution.
"""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Identity, Operator
from kweave.operators.fourier.nufft import NUFFT
from kweave.operators.linalg import as_complex, norm
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.majorizers import LinearMap
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import quadratic


def inverse(
    A: Operator,
    b: Tensor,
    weight: Tensor | float,
    T: Operator | None = None,
    *,
    start: Tensor | None = None,
    max_iter: int = 20,
    tol: float = 0.0,
) -> Tensor:
    """Return (A′A + weight·T′T)⁻¹b by conjugate gradients. T defaults to the identity.

    The result has a gradient for `b`, `weight` and whatever `A` and `T` hold. Each of the two
    solves stops after `max_iter` iterations, or once its relative change is under `tol`.

    Examples
    --------
    >>> trajectory = torch.rand(30, 2, requires_grad=True)
    >>> inverse(NUFFT((5, 4), trajectory), torch.ones(5, 4), 0.1).abs().sum().backward()
    >>> trajectory.grad.shape
    torch.Size([30, 2])
    """
    b, fixed, T = as_complex(b), constant(A), T or Identity(A.in_shape)
    solve = _solver(lambda x: fixed.gram(x) + weight * T.gram(x), max_iter, tol)
    x = solve(b, start)
    if not torch.is_grad_enabled():
        return x
    return _Solution.apply(b - A.adjoint(A(x)) - weight * T.adjoint(T(x)), x, solve)


def minimizer(
    problem: Problem, start: Tensor | None = None, *, max_iter: int = 20, tol: float = 0.0
) -> Tensor:
    """Return what ``solver=cg`` finds, with a gradient for the data and the forward model."""
    if reason := quadratic(problem):
        raise InputError(f"implicit differentiation {reason}.")
    fixed = detached(problem)
    x = _solver(fixed.hessian, max_iter, tol)(fixed.backprojection, start)
    return differentiated(problem, fixed, x, max_iter, tol)


def detached(problem: Problem) -> Problem:
    """Return the problem with its data and its trajectory as constants."""
    return Problem(constant(problem.A), problem.y.detach(), problem.regularizers, problem.guess)


def differentiated(
    problem: Problem, fixed: Problem, x: Tensor, max_iter: int, tol: float
) -> Tensor:
    """Give the solution x of a quadratic problem, of which `fixed` is `detached`, its gradient."""
    if not torch.is_grad_enabled():
        return x
    A, y = problem.A, problem.y
    residual = A.adjoint(y - A(x)) - sum(term.gradient(x) for term in problem.terms)
    return _Solution.apply(residual, x, _solver(fixed.hessian, max_iter, tol))


def constant(A: Operator) -> Operator:
    """Return A with its trajectory held still, which lets its Gram form be a convolution."""
    stages = [stage.detach() if isinstance(stage, NUFFT) else stage for stage in A.factors]
    if all(map(operator.is_, stages, A.factors)):
        return A
    return reduce(operator.matmul, stages) @ Identity(A.in_shape)


def _solver(hessian: LinearMap, max_iter: int, tol: float) -> Callable[..., Tensor]:
    """Return what solves hessian(x) = b, unseen by autograd."""

    @torch.no_grad()
    def solve(b: Tensor, start: Tensor | None = None) -> Tensor:
        # The gradient of a mean can be so small that its square underflows.
        scale = float(torch.view_as_real(b.resolve_conj()).abs().max()) or 1.0
        x = torch.zeros_like(b) if start is None else start / scale
        for new in islice(conjugate_gradients(hessian, b / scale, x), max_iter):
            x, previous = new, x
            if tol and norm(x - previous) <= tol * norm(x):
                break
        return scale * x

    return solve


class _Solution(torch.autograd.Function):
    """Has the value of x, and the derivative of H⁻¹·residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, solve: Callable[..., Tensor]) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise InputError("an implicit solve has first derivatives only: drop create_graph.")
        return ctx.solve(upstream), None, None
