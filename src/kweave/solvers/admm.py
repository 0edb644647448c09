"""The alternating direction method of multipliers, for any forward model and regularizers."""

from collections.abc import Iterator
from itertools import islice

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from kweave.regularizers.potentials import Quadratic
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.problem import Problem

# ADMM is fastest when the shrinkage threshold is about this share of the image's peak.
_THRESHOLD = 0.03
_RELAXATION = 1.6


def admm(
    problem: Problem,
    x: Tensor,
    *,
    penalty: PositiveFloat | None = None,
    inner_iter: PositiveInt = 3,
) -> Iterator[Tensor]:
    """Over-relaxed ADMM that splits off z = Tx for each non-quadratic term (Boyd et al. 2011)."""
    kept = [term for term in problem.terms if isinstance(term.potential, Quadratic)]
    split = [term for term in problem.terms if not isinstance(term.potential, Quadratic)]
    peak = float(problem.first_image.abs().max()) or 1.0
    penalties = [penalty or term.weight / (_THRESHOLD * peak) for term in split]

    def hessian(x: Tensor) -> Tensor:
        result = problem.A.gram(x)
        for term in kept:
            result = result + term.gradient(x)
        for term, rho in zip(split, penalties, strict=True):
            result = torch.add(result, term.transform.gram(x), alpha=rho)
        return result

    if not split:
        yield from conjugate_gradients(hessian, problem.backprojection, x)
    coefficients = [term.transform(x) for term in split]
    duals = [torch.zeros_like(z) for z in coefficients]
    while True:
        b = problem.backprojection
        for k, (term, rho) in enumerate(zip(split, penalties, strict=True)):
            target = duals[k] + torch.lerp(coefficients[k], term.transform(x), _RELAXATION)
            coefficients[k] = term.shrink(target, 1 / rho)
            duals[k] = target - coefficients[k]
            b = torch.add(b, term.transform.adjoint(coefficients[k] - duals[k]), alpha=rho)
        *_, x = islice(conjugate_gradients(hessian, b, x), inner_iter)
        yield x
