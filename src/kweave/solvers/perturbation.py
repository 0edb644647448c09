"""The gradient of any convex reconstruction, from one more solve (Domke 2010).

The minimizer has A′(y − Ax) = ∇R(x). So dx = H⁻¹·d[A′(y − Ax)] at a fixed x, where H is the cost's
Hessian. H is symmetric, and H⁻¹g is how the minimizer moves when g is added to A′y. A difference of
two solves gives that with the solver's own kernels, keeps no iteration, and steps over the corners
of an ℓ1 norm. For a denoiser, H is only nearly symmetric.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from kweave.operators.linalg import extent, norm
from kweave.solvers.implicit import with_derivative
from kweave.solvers.problem import Problem

# The perturbation as a share of the regularizers' gradient: small enough for a linear response, and
# large enough to stand out from rounding.
_SHARE = {torch.complex64: 0.05, torch.complex128: 1e-3}
# Its least size, in rounding errors of A′y.
_LEAST = 100


def by_perturbation(
    problem: Problem, fixed: Problem, x: Tensor, solve: Callable[[Problem], Tensor]
) -> Tensor:
    """Give a gradient to the x that `solve` found for `fixed`, the detached problem."""

    def response(upstream: Tensor) -> Tensor:
        if not (peak := extent(upstream)):
            return upstream
        pull = sum((term.gradient(x) for term in fixed.terms), torch.zeros_like(x))
        rounding = torch.finfo(x.dtype).eps * norm(fixed.backprojection)
        step = max(_SHARE[x.dtype] * norm(pull), _LEAST * rounding) / norm(upstream / peak)
        return (solve(fixed.tilted(upstream * (step / peak))) - x) * (peak / step)

    return with_derivative(x, problem.A.adjoint(problem.y - problem.A(x)), response)
