"""The split variables that all augmented-Lagrangian solvers share.

A split replaces Kx by a variable u, under the penalty (μ/2)·‖Kx − u + η‖². Updating u and its dual
η, and then asking for the penalty's gradient in x, comes to one ascent step on a single dual at the
extrapolated point 2x − x_previous (Chambolle and Pock 2011). So u is never stored. A solver gathers
these forces and steps to x − H⁻¹·force, where H is the Hessian of the penalties, or lies above it.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from kweave.operators.kernels import haar, variation
from kweave.operators.linalg import between, largest, norm, plus
from kweave.regularizers.term import Term
from kweave.solvers.problem import Problem

#: The condition number of a Hessian, by which Ramani and Fessler (2011) choose its penalty.
Condition = Annotated[float, Field(gt=1)]


class TermSplit:
    """Splits off the coefficients Tx of a regularizer. Its Hessian is penalty·T′T.

    With `bands`, which broadcast against the coefficients, their penalty is so many times as high.
    """

    def __init__(self, term: Term, penalty: float, bands: Tensor | None = None) -> None:
        self.term, self.penalty, self.bands = term, penalty, bands
        self.dual: Tensor | None = None  # divided by the penalty

    def force(self, x: Tensor, relaxation: float = 1.0) -> Tensor:
        """Update the dual, perhaps in place, and return the gradient of the penalty."""
        if self.bands is None and (strides := self.term.compiled_strides(x)) is not None:
            axis = -len(self.term.transform.out_shape)  # the kernel wants the directions first
            dual = (
                x.new_zeros(len(strides), *x.shape)
                if self.dual is None
                else self.dual.movedim(axis, 0).contiguous()
            )
            self.dual, threshold = dual.movedim(0, axis), self.term.weight / self.penalty
            return variation.force(x, dual, strides, threshold, relaxation, self.penalty)
        if self.bands is None and self.term.compiled_levels(x):
            dual = x.new_zeros(self.term.transform.out_shape) if self.dual is None else self.dual
            self.dual, threshold = dual.contiguous(), self.term.weight / self.penalty
            return haar.force(x, self.dual, threshold, relaxation, self.penalty)
        z = self.term.transform.forward(x)
        dual = torch.zeros_like(z) if self.dual is None else self.dual
        penalty = self.penalty if self.bands is None else self.penalty * self.bands
        self.dual = plus(dual, z - self.term.shrink(z + dual, 1 / penalty), relaxation)
        if self.bands is None:
            return penalty * self.term.transform.adjoint(self.dual)
        return self.term.transform.adjoint(penalty * self.dual)

    def set_penalty(self, penalty: float) -> None:
        if self.dual is not None and penalty != self.penalty:
            self.dual *= self.penalty / penalty
        self.penalty = penalty


class DataSplit:
    """Splits off the coil images Sx (Ramani and Fessler 2011). Its Hessian is penalty·S′S.

    Their dual is non-zero only at the samples, and acts on x only through A′. So one image holds
    all that is needed of it, and A′A is the only operator applied. For any other model, a diagonal
    or a circulant above A′A takes the place of S′S.
    """

    def __init__(self, problem: Problem, penalty: float) -> None:
        self.problem, self.penalty = problem, penalty
        self.dual, self.gradient = problem.zeros(), problem.like
        self._point: Tensor | None = None

    def gradient_at(self, x: Tensor) -> Tensor:
        """Return A′(Ax − y), which is kept in case the next force is at the same x."""
        if x is not self._point:
            self._point, self.gradient = x, self.problem.misfit_gradient(x)
        return self.gradient

    def force(self, x: Tensor, relaxation: float = 1.0) -> Tensor:
        """Update the dual, perhaps in place, and return it."""
        rate = relaxation * self.penalty / (1 + self.penalty)
        self.dual, self._point = between(self.dual, self.gradient_at(x), rate, self.dual), None
        return self.dual


def total_force(splits: Sequence[TermSplit], x: Tensor, relaxation: float = 1.0) -> Tensor:
    """Return the sum of the splits' forces, as a new tensor."""
    forces = (split.force(x, relaxation) for split in splits)
    return reduce(lambda a, b: plus(a, b, spare=a), forces) if splits else torch.zeros_like(x)


def peak(problem: Problem) -> float:
    """Return the largest magnitude in the first image."""
    return largest(problem.first_image) or 1.0


def threshold_penalty(term: Term, peak: float, threshold: float) -> float:
    """Return the penalty that shrinks by this share of the peak (Le 2017, equation 4.69).

    A rounded potential gets the curvature of its majorizer there.
    """
    return term.weight * float(term.potential.slope_ratio(torch.tensor(threshold * peak)))


def balanced_penalty(term: Term, x: Tensor, peak: float, dual: float | None = None) -> float:
    """Return the penalty at which the coefficients and their dual are of a size.

    Without the norm of the `dual`, the potential's slope at x stands in for it.
    """
    z = term.transform.forward(x)
    if dual is None:
        dual = norm(term.weights(z) * term.potential.gradient(z))
    if term.emphasis is not None:
        z = z * (term.emphasis > 0).to(z.device)
    # The floor keeps the penalty finite for a flat image.
    size = max(norm(z), 0.005 * peak * z.numel() ** 0.5)
    return 2 * dual / size or threshold_penalty(term, peak, 0.05)
