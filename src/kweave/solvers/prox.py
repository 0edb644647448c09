"""The proximal map of a problem's non-smooth regularizers."""

import math

from torch import Tensor

from kweave.operators.linalg import between, plus
from kweave.operators.wavelets import UndecimatedHaar
from kweave.regularizers.term import Term
from kweave.solvers.majorizers import LinearMap, circulant_inverse, sensitivity
from kweave.solvers.problem import Problem
from kweave.solvers.splits import TermSplit, total_force


class Prox:
    """Maps (v, step) to argmin ½‖x − v‖² + step·Σ weight·R(x).

    One unitary transform has a closed form. Anything else takes `inner_iter` accelerated steps on
    the dual (Beck and Teboulle 2009). The duals carry over from call to call, so the map becomes
    exact as the outer solver settles.

    With the `spectrum` of a circulant M, the norm is that of M, and `inverse` applies M⁻¹.
    """

    def __init__(self, problem: Problem, inner_iter: int, spectrum: Tensor | None = None) -> None:
        self.terms, self.inner_iter = problem.nonsmooth_terms, inner_iter
        closed_form = spectrum is None and len(self.terms) == 1 and self.terms[0].transform.unitary
        self.exact = closed_form or not self.terms
        self.inverse: LinearMap = lambda x: x
        if spectrum is not None:
            self.inverse = circulant_inverse(problem, spectrum, 1 / float(spectrum.min()))
        if self.exact:
            return
        self.shift = problem.zeros()  # M⁻¹·Σ T′·dual
        rates: list[Tensor | float]
        if spectrum is None:
            total = sum(problem.squared_norm(term.transform) for term in self.terms)
            rates = [1 / total] * len(self.terms)
        else:
            # Momentum sets in at the third step. Without it, any stretch under 2 converges.
            stretch = (1.6 if inner_iter <= 2 else 1.0) / len(self.terms)
            rates = [stretch / band_bounds(problem, term, spectrum) for term in self.terms]
        self.rates = [1.0 if isinstance(rate, Tensor) else rate for rate in rates]
        self.splits = [
            TermSplit(term, 1.0, rate if isinstance(rate, Tensor) else None)
            for term, rate in zip(self.terms, rates, strict=True)
        ]

    def __call__(self, v: Tensor, step: float) -> Tensor:
        if self.exact:
            for term in self.terms:
                v = term.prox(v, step)
            return v
        for split, rate in zip(self.splits, self.rates, strict=True):
            split.set_penalty(rate / step)
        previous: list[Tensor] = []
        momentum, t = 0.0, 1.0
        for k in range(self.inner_iter):
            shift, current = self.shift, []
            if k > 0 and self.inner_iter > 2:
                current = [shift, *(s.dual.clone() for s in self.splits if s.dual is not None)]
            if momentum:
                pairs = zip(current, previous, strict=True)
                shift, *duals = (between(new, old, -momentum) for new, old in pairs)
                for split, dual in zip(self.splits, duals, strict=True):
                    split.dual = dual
            x, previous = plus(v, shift, -step), current
            self.shift = self.inverse(total_force(self.splits, x))
            t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
            momentum = (t_previous - 1) / t
        return plus(v, self.shift, -step)


def band_bounds(problem: Problem, term: Term, spectrum: Tensor) -> Tensor | float:
    """Return a diagonal above T·M⁻¹·T′, for the circulant M of `spectrum`.

    Each band of a filter bank gets its own value, by Gershgorin's theorem (Muckley et al.).
    """
    T = term.transform
    shift_invariant = bool((sensitivity(problem) > 0).all())
    separate = term.potential.group is None and spectrum.ndim <= len(T.in_shape)
    if not (isinstance(T, UndecimatedHaar) and shift_invariant and separate):
        return problem.squared_norm(T) / float(spectrum.min())
    responses = T.responses(problem.like)
    return (responses * responses.sum(0) / spectrum).amax(tuple(T.axes), keepdim=True)
