"""The proximal map of a problem's non-smooth regularizers."""

import math

import torch
from torch import Tensor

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
        rate = 1 / (step * self.squared_norm)
        lookahead, t = self.duals, 1.0
        for _ in range(self.inner_iter):
            x = self._primal(v, step, lookahead)
            previous, self.duals = self.duals, []
            for term, dual in zip(self.terms, lookahead, strict=True):
                ascent = torch.add(dual, term.transform(x), alpha=rate)
                self.duals.append(ascent - term.shrink(ascent, 1.0))  # Moreau, for a norm
            t, t_previous = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
            lookahead = [
                torch.add(dual, dual - old, alpha=(t_previous - 1) / t)
                for dual, old in zip(self.duals, previous, strict=True)
            ]
        return self._primal(v, step, self.duals)

    def _primal(self, v: Tensor, step: float, duals: list[Tensor]) -> Tensor:
        for term, dual in zip(self.terms, duals, strict=True):
            v = torch.sub(v, term.transform.adjoint(dual), alpha=step)
        return v
