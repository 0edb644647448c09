"""The proximal map of a problem's non-smooth regularizers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kweave.operators.wavelets import UndecimatedHaar
from kweave.regularizers.term import Term
from kweave.solvers.majorizers import LinearMap, circulant_inverse, sensitivity
from kweave.solvers.problem import Problem


class Prox:
    """Maps (v, step) to argmin ½‖x − v‖² + step·Σ weight·R(x).

    One unitary transform has a closed form. Anything else takes `inner_iter` accelerated steps on
    the dual (Beck and Teboulle 2009). The duals carry over from call to call, so the map becomes
    exact as the outer solver settles.
    """

    def __init__(self, problem: Problem, inner_iter: int) -> None:
        self.terms, self.inner_iter = problem.sharp_terms, inner_iter
        self.exact = len(self.terms) <= 1 and all(term.transform.unitary for term in self.terms)
        if not self.exact:
            self.duals = [term.transform(problem.zeros()) for term in self.terms]
            self.squared_norm = sum(problem.squared_norm(term.transform) for term in self.terms)

    def __call__(self, v: Tensor, step: float) -> Tensor:
        if self.exact:
            for term in self.terms:
                v = term.transform.adjoint(term.shrink(term.transform(v), step))
            return v
        rates = [1 / (step * self.squared_norm)] * len(self.terms)
        v, self.duals = _dual_ascent(
            v, self.terms, self.duals, rates, lambda pull: step * pull, self.inner_iter
        )
        return v


class CirculantProx:
    """Maps v to argmin ½‖x − v‖²_M + Σ weight·R(x), for the circulant M of `spectrum`.

    It works as `Prox` does. Each band of a filter bank has a dual step of its own, from
    Gershgorin's theorem (Muckley, Noll and Fessler).
    """

    def __init__(self, problem: Problem, spectrum: Tensor, inner_iter: int) -> None:
        self.terms, self.inner_iter = problem.sharp_terms, inner_iter
        self.inverse = circulant_inverse(problem, spectrum, 1 / float(spectrum.min()))
        self.duals = [term.transform(problem.zeros()) for term in self.terms]
        self.rates = [1 / (len(self.terms) * band_bounds(problem, t, spectrum)) for t in self.terms]

    def __call__(self, v: Tensor) -> Tensor:
        v, self.duals = _dual_ascent(
            v, self.terms, self.duals, self.rates, self.inverse, self.inner_iter
        )
        return v


def band_bounds(problem: Problem, term: Term, spectrum: Tensor) -> Tensor | float:
    """Return a diagonal above T·M⁻¹·T′, which is constant in each band."""
    T = term.transform
    shift_invariant = bool((sensitivity(problem) > 0).all())
    banded = term.potential.group is None and spectrum.ndim <= len(T.in_shape)
    if not (isinstance(T, UndecimatedHaar) and shift_invariant and banded):
        return problem.squared_norm(T) / float(spectrum.min())
    responses = T.responses(problem.y)
    row_sums = responses * responses.sum(0) / spectrum
    return row_sums.amax(tuple(T.axes), keepdim=True)


def _dual_ascent(
    v: Tensor,
    terms: list[Term],
    duals: list[Tensor],
    rates: Sequence[Tensor | float],
    inverse: LinearMap,
    count: int,
) -> tuple[Tensor, list[Tensor]]:
    """Take accelerated steps on the duals of x = v − inverse(Σ T′·dual). Return x and the duals."""

    def primal(duals: list[Tensor]) -> Tensor:
        pulls = [term.transform.adjoint(dual) for term, dual in zip(terms, duals, strict=True)]
        return v - inverse(sum(pulls[1:], pulls[0])) if pulls else v

    lookahead, t = duals, 1.0
    for _ in range(count):
        x, previous, duals = primal(lookahead), duals, []
        for term, dual, rate in zip(terms, lookahead, rates, strict=True):
            ascent = dual + rate * term.transform(x)
            duals.append(ascent - term.shrink(ascent, 1.0))  # Moreau, for a norm
        t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        lookahead = [
            torch.add(dual, dual - old, alpha=(t_previous - 1) / t)
            for dual, old in zip(duals, previous, strict=True)
        ]
    return primal(duals), duals
