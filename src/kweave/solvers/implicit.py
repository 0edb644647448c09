"""Linear solves that autograd passes through.

If Hx = b, then dx = H⁻¹(db − dH·x): the derivative of the residual at a fixed x, and one more
solve with the same H (Wang and Fessler 2023). No iteration has to be kept.

That is the derivative of the converged solution. An iterate that is far from it has quite another,
so a solve that stopped early is differentiated through its iterations instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Identity, Operator
from kweave.operators.blocks import Batch, per_example
from kweave.operators.linalg import as_complex, as_tensor, extent, inner, norm
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.majorizers import LinearMap, preconditioner
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import quadratic

# A solve has converged if its last three steps each changed it by less than this share. On radial
# spokes at weights from 1e-3 to 3e-2, the two gradients then have a cosine above 0.99.
_SETTLED, _STEPS = 4e-4, 3
# Residuals that are stacked together. Autograd keeps each stack at every size that it had.
_STACK = 8


def inverse(
    A: Operator,
    b: Tensor,
    weight: Tensor | float,
    T: Operator | None = None,
    *,
    start: Tensor | None = None,
    max_iter: int = 20,
    tol: float = 0.0,
    assume_converged: bool = False,
) -> Tensor:
    """Return (A′A + weight·T′T)⁻¹b by conjugate gradients. T defaults to the identity.

    The result has a gradient for `b`, `weight` and whatever `A` and `T` hold. Each solve stops
    after `max_iter` iterations, or once its relative change stays under `tol`. With
    `assume_converged`, the gradient is that of the exact solution, wherever the solve stopped.
    Each example of a batch is solved by itself.

    Examples
    --------
    >>> from kweave.operators import NUFFT
    >>> trajectory = torch.rand(30, 2, requires_grad=True)
    >>> inverse(NUFFT((5, 4), trajectory), torch.ones(5, 4), 0.1).abs().sum().backward()
    >>> trajectory.grad.shape
    torch.Size([30, 2])
    """
    b, ndim = as_complex(as_tensor(b)), len(A.in_shape) - isinstance(A, Batch)
    if b.ndim > max(ndim, len(T.in_shape) if T else 0):  # a batch
        models = per_example(A, len(b)) if b.ndim == ndim + 1 else [A] * len(b)
        weights = weight.expand(b.shape) if isinstance(weight, Tensor) else [weight] * len(b)
        starts = [None] * len(b) if start is None else start.expand_as(b)
        each: Any = partial(
            inverse, T=T, max_iter=max_iter, tol=tol, assume_converged=assume_converged
        )
        parts = zip(models, b, weights, starts, strict=True)
        return torch.stack([each(*part, start=first) for *part, first in parts])
    fixed, T = A.detach(), T or Identity(A.in_shape)

    def hessian(x: Tensor) -> Tensor:
        return A.adjoint(A(x)) + weight * T.adjoint(T(x))

    system = System(
        b.detach(),
        lambda x: fixed.gram(x) + weight * T.gram(x),
        hessian,
        lambda x: b - hessian(x),
        max_iter,
        tol,
    )
    return system.solution(start, assume_converged)


def minimizer(
    problem: Problem,
    start: Tensor | None = None,
    *,
    max_iter: int = 20,
    tol: float = 0.0,
    precondition: bool = False,
    assume_converged: bool = False,
) -> Tensor:
    """Return what ``solver=cg`` finds, with a gradient for the data and the forward model."""
    if reason := quadratic(problem):
        raise InputError(f"implicit differentiation {reason}.")
    if examples := problem.examples:
        starts = [None] * len(examples) if start is None else start.expand(problem.shape)
        options: Any = {"precondition": precondition, "assume_converged": assume_converged}
        each = partial(minimizer, max_iter=max_iter, tol=tol, **options)
        return torch.stack([*map(each, examples, starts)])
    system = System.of(problem, detached(problem), max_iter, tol, precondition)
    return system.solution(start, assume_converged)


def detached(problem: Problem) -> Problem:
    """Return the problem with its data and its trajectory as constants."""
    fixed = Problem(problem.A.detach(), problem.y.detach(), problem.regularizers, problem.guess)
    if "first_image" in vars(problem):
        fixed.first_image = problem.first_image.detach()
    return fixed


def with_derivative(x: Tensor, residual: Tensor, solve: LinearMap) -> Tensor:
    """Return x with the derivative of H⁻¹·residual, where `solve` applies H⁻¹."""
    result: Tensor = _Solution.apply(residual, x, solve)
    return result


@dataclass(frozen=True)
class System:
    """Hx = b. `b` and `fixed`, the fastest form of H, are constants.

    Autograd follows `hessian`, which applies H, and `residual`, which gives b − Hx.
    """

    b: Tensor
    fixed: LinearMap
    hessian: LinearMap
    residual: LinearMap
    max_iter: int
    tol: float
    precondition: LinearMap | None = None

    @classmethod
    def of(
        cls, problem: Problem, fixed: Problem, max_iter: int, tol: float, precondition: bool
    ) -> "System":
        """Return the normal equations of a quadratic problem, of which `fixed` is `detached`."""

        def residual(x: Tensor) -> Tensor:
            pull = problem.A.adjoint(problem.y - problem.A(x))
            return pull - sum(term.gradient(x) for term in problem.terms)

        with torch.no_grad():
            b, inverse = fixed.backprojection, preconditioner(fixed) if precondition else None
        return cls(b, fixed.hessian, problem.hessian, residual, max_iter, tol, inverse)

    def solution(self, start: Tensor | None, assume_converged: bool) -> Tensor:
        x, changes = self.solve(self.b, start)
        return self.differentiated(x, changes, lambda: start, assume_converged)

    @torch.no_grad()
    def solve(self, b: Tensor, start: Tensor | None = None) -> tuple[Tensor, list[float]]:
        """Return H⁻¹b, unseen by autograd, and the relative change of each step."""
        scale = extent(b) or 1.0  # the square of a mean's gradient can underflow
        x, changes = torch.zeros_like(b) if start is None else start / scale, []
        iterates = conjugate_gradients(self.fixed, b / scale, x, self.precondition)
        for new in islice(iterates, self.max_iter):
            changes.append(norm(new - x) / (norm(new) or 1.0))
            x = new
            if len(changes) >= _STEPS and max(changes[-_STEPS:]) < self.tol:
                break
        return scale * x, changes

    def differentiated(
        self,
        x: Tensor,
        changes: Sequence[float],
        start: Callable[[], Tensor | None],
        assume_converged: bool,
    ) -> Tensor:
        """Give its gradient to the x that steps of these `changes` reached from `start`."""
        if not torch.is_grad_enabled():
            return x
        if assume_converged or self._converged(x, changes):
            return with_derivative(x, self.residual(x), lambda upstream: self.solve(upstream)[0])
        first = start()
        followed = self._followed(torch.zeros_like(x) if first is None else first, len(changes))
        return x + (followed - followed.detach())

    @torch.no_grad()
    def _converged(self, x: Tensor, changes: Sequence[float]) -> bool:
        if max(changes[-_STEPS:], default=math.inf) < _SETTLED:
            return True
        return extent(self.b - self.fixed(x)) <= 100 * torch.finfo(x.dtype).eps * extent(self.b)

    def _followed(self, x: Tensor, count: int) -> Tensor:
        """Take the steps of conjugate gradients again, in a form whose derivative is stable.

        Rounding makes the residuals lose their orthogonality, and the derivative of the plain
        recurrence is then mostly noise: in single precision, within 20 steps. Here each residual is
        made orthogonal to all earlier ones, which changes nothing in exact arithmetic.
        """
        precondition, scale = self.precondition or (lambda r: r), extent(self.b) or 1.0
        residual, floor = self.residual(x) / scale, torch.finfo(x.dtype).eps ** 2
        stacks: list[Tensor] = []
        direction, energy = torch.zeros_like(x), torch.ones((), device=x.device)
        for _ in range(count):
            for residuals, duals in stacks:
                residual = residual - ((duals @ residual.flatten()) @ residuals).view_as(x)
            if norm(residual) ** 2 <= floor:
                break
            steepest = precondition(residual)
            energy, previous_energy = inner(residual, steepest), energy
            pair = torch.stack([residual, steepest.conj() / energy]).reshape(2, 1, -1)
            growing = bool(stacks) and stacks[-1].shape[1] < _STACK
            stacks.append(torch.cat([stacks.pop(), pair], 1) if growing else pair)
            direction = steepest + energy / previous_energy * direction
            curved = self.hessian(direction)
            step = energy / inner(direction, curved)
            x, residual = x + scale * step * direction, residual - step * curved
        return x


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, solve: LinearMap) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise InputError("an implicit solve has first derivatives only: drop create_graph.")
        return ctx.solve(upstream), None, None
