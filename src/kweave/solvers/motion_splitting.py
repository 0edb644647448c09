"""The variable splitting for motion-informed regularization (Le 2017, section 7.2.1)."""

from collections.abc import Iterator
from itertools import islice

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.problem import Problem

# Each shrinkage threshold is this share of the image's peak.
_THRESHOLD = 0.05
_RELAXATION = 1.6


def motion_splitting(
    problem: Problem,
    x: Tensor,
    *,
    penalty: PositiveFloat | None = None,
    inner_iter: PositiveInt = 2,
) -> Iterator[Tensor]:
    """ADMM that splits off z = Tx for each term, and w = x for the data.

    The update of w sees only A′A + μ, and that of x only Σ ρ·T′T + μ, so the Fourier transform and
    the warps never meet. Each takes `inner_iter` steps of CG from its last value. `penalty` is μ,
    by default the sum of the ρ.
    """
    terms, peak = problem.terms, float(problem.first_image.abs().max()) or 1.0
    penalties = [term.weight / (_THRESHOLD * peak) for term in terms]
    mu = penalty or sum(penalties) or 1e-2

    def data_hessian(w: Tensor) -> Tensor:
        return torch.add(problem.A.gram(w), w, alpha=mu)

    def image_hessian(x: Tensor) -> Tensor:
        result = mu * x
        for term, rho in zip(terms, penalties, strict=True):
            result.add_(term.transform.gram(x), alpha=rho)
        return result

    w, w_dual = x, torch.zeros_like(x)
    duals = [torch.zeros_like(term.transform(x)) for term in terms]
    while True:
        b = torch.add(problem.backprojection, x + w_dual, alpha=mu)
        *_, w = islice(conjugate_gradients(data_hessian, b, w), 2 * inner_iter)
        w_dual = torch.lerp(x, w, _RELAXATION) - w_dual  # from here on, the target of x
        b = mu * w_dual
        for k, (term, rho) in enumerate(zip(terms, penalties, strict=True)):
            current = term.transform(x)
            z = term.shrink(current + duals[k], 1 / rho)
            duals[k] = torch.lerp(current, z, _RELAXATION) - duals[k]
            b.add_(term.transform.adjoint(duals[k]), alpha=rho)
        *_, x = islice(conjugate_gradients(image_hessian, b, x), inner_iter)
        w_dual = x - w_dual
        duals = [term.transform(x) - target for term, target in zip(terms, duals, strict=True)]
        yield x
