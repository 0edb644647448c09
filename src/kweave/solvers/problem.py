"""The cost that every solver minimizes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Operator
from kweave.operators.blocks import Batch, per_example
from kweave.operators.coils import Coils
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.linalg import (
    as_tensor,
    is_large,
    largest_eigenvalue,
    norm,
    plus,
    squared_magnitude,
)
from kweave.operators.masks import Pixels, Support
from kweave.operators.nonlinear import Nonlinear
from kweave.regularizers.potentials import Quadratic
from kweave.regularizers.term import Regularizer, Term
from kweave.regularizers.wrapped import Wrapped

# The cached images that are linear in the data.
_LINEAR = ("backprojection", "gridding", "first_image")
_T = TypeVar("_T")


class _cached(cached_property[_T]):
    """Python 3.11 locks a cached property for all instances, so threads would take turns."""

    def __init__(self, function: Callable[[Any], _T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


class Problem:
    """Minimize ½‖Ax − y‖² + Σ weight·R(x).

    Parameters
    ----------
    A, y
        The forward model and the data. Axes of `y` that `A` does not declare are a batch.
    regularizers
        Those of weight zero are left out.
    guess
        Makes a first image from the data, where a better one than `gridding` is known.
    nonlinear
        A stage f before A. Then x = f(p), and the regularizers act on blocks of the unknowns p.

    Notes
    -----
    `terms` holds each convex regularizer as a transform under a potential.
    If A ends in a `Support` M, the cost has R(Mx), and so do `terms`.
    """

    def __init__(
        self,
        A: Operator,
        y: Tensor,
        regularizers: Sequence[Regularizer] = (),
        guess: Callable[[Tensor], Tensor] | None = None,
        nonlinear: Nonlinear | None = None,
    ) -> None:
        y, regularizers = as_tensor(y), list(regularizers)
        batch = y.shape[: max(0, y.ndim - len(A.out_shape))]
        if (*batch, *A.out_shape) != y.shape:
            raise InputError(f"{A} gives shape {A.out_shape}, but the data are {tuple(y.shape)}.")
        self.A, self.guess, self.nonlinear = A, guess, nonlinear
        # y = gain·data. Large data are scaled where they are used, which saves a copy.
        self._data, self._gain = y, 1.0
        #: Bounds on A′A by name, once they are found. `regularized` problems share them.
        self.bounds: dict[str, Tensor] = {}
        #: A scalar with the dtype and the device of the data.
        self.like = y.new_zeros(())
        self.shape = (*batch, *A.in_shape)
        if any(isinstance(r.weight, str) for r in regularizers):
            raise InputError("weight=auto needs a scan: give a number, or use kweave.configure.")
        self.regularizers = [r for r in regularizers if r.weight > 0]
        self.support = A.factors[-1] if isinstance(A.factors[-1], Support) else None
        self.terms = self.unmasked_terms = [
            r if isinstance(r, Term) else Wrapped.of(r, self.shape)
            for r in self.regularizers
            if _is_convex(r)
        ]
        #: The regularizers that are not among the `terms`.
        self.nonconvex = [r for r in self.regularizers if not _is_convex(r)]
        if self.support is not None:
            self.terms = [replace(t, transform=t.transform @ self.support) for t in self.terms]
        self.smooth_terms = [term for term in self.terms if term.smooth]
        self.nonsmooth_terms = [term for term in self.terms if not term.smooth]
        self.sharp_terms = self.nonsmooth_terms  # its name in release 0.1

    def regularized(self, regularizers: Sequence[Regularizer]) -> "Problem":
        """Return the problem with other regularizers. It reuses the cached A′y and first image."""
        other = Problem(self.A, self._data, regularizers, self.guess, self.nonlinear)
        vars(other).update({name: vars(self)[name] for name in _LINEAR if name in vars(self)})
        other._gain, other.bounds = self._gain, self.bounds
        return other

    def divided(self, scale: Tensor | float) -> "Problem":
        """Return the problem on data divided by `scale`."""
        other = self.regularized(self.regularizers)
        linear = {name: vars(other)[name] for name in _LINEAR if name in vars(other)}
        distinct = {id(value): value for value in linear.values()}
        scaled = {key: value * (1 / scale) for key, value in distinct.items()}
        vars(other).update({name: scaled[id(value)] for name, value in linear.items()})
        if isinstance(scale, float) and 1e-9 < scale < 1e9 and is_large(self._data):
            other._gain = self._gain / scale
        else:
            other._data = self._data * (1 / scale)
        return other

    def tilted(self, force: Tensor) -> "Problem":
        """Return the problem with −Re⟨force, x⟩ in its cost, for solvers that see only A′y."""
        other = self.regularized(self.regularizers)
        other.first_image, other.backprojection = self.first_image, self.backprojection + force
        return other

    def release(self) -> None:
        """Drop the cached A′y and first image, to free their memory."""
        for name in _LINEAR:
            vars(self).pop(name, None)

    @_cached
    def examples(self) -> list["Problem"]:
        """The separate problem of each example of a batch, unless a regularizer couples them."""
        explicit = isinstance(self.A, Batch) and self.shape == self.A.in_shape
        if self.nonlinear or not (explicit or len(self.shape) > len(self.A.in_shape)):
            return []
        # A regularizer that does not tell is taken to suit an explicit batch, and no other.
        couples = (r.coupled_axes or len(self.shape) - explicit for r in self.regularizers)
        if max(couples, default=0) >= len(self.shape):
            return []
        models = per_example(self.A, len(self.y)) if explicit else [self.A] * len(self.y)
        firsts = [None] * len(models) if self.guess is None else self.mapped(self.guess)
        return [
            Problem(A, y, self.regularizers, None if first is None else lambda _, x=first: x)  # type: ignore[misc]
            for A, y, first in zip(models, self.y, firsts, strict=True)
        ]

    @_cached
    def y(self) -> Tensor:
        """The data."""
        return self._scaled(self._data)

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> Tensor:
        """Return a linear function of the data, without a scaled copy of them."""
        return self._scaled(linear(self._data))

    @_cached
    def data_norm(self) -> float:
        """‖y‖."""
        return self._gain * norm(self._data)

    @_cached
    def first_norm(self) -> float:
        """The norm of `first_image`, which outlasts `release`."""
        return norm(self.first_image)

    def _scaled(self, linear: Tensor) -> Tensor:
        return linear if self._gain == 1 else self._gain * linear

    @property
    def quadratic(self) -> bool:
        """Whether the minimizer is linear in the data."""
        return all(
            isinstance(r, Term) and isinstance(r.potential, Quadratic) for r in self.regularizers
        )

    @property
    def requires_grad(self) -> bool:
        """Whether autograd follows the data or the forward model."""
        return torch.is_grad_enabled() and (self._data.requires_grad or self.A.requires_grad)

    def zeros(self) -> Tensor:
        return self.like.new_zeros(self.shape)

    def masked(self, x: Tensor) -> Tensor:
        """Return x with zeros outside the support."""
        return x if self.support is None else self.support.forward(x)

    def cost(self, x: Tensor) -> float:
        return self.misfit(x := as_tensor(x)) + self.penalty(x)

    def loss(self, x: Tensor) -> Tensor:
        """Return the `cost` as a tensor that autograd follows."""
        misfit = squared_magnitude(self.A(x := as_tensor(x)) - self.y).sum() / 2
        return sum((r.loss(self.masked(x)) for r in self.regularizers), misfit)

    @torch.no_grad()
    def misfit(self, x: Tensor) -> float:
        """Return ½‖Ax − y‖²."""
        return sum(norm(part) ** 2 for _, part in self._residuals(x)) / 2

    @torch.no_grad()
    def penalty(self, x: Tensor) -> float:
        """Return Σ weight·R(x)."""
        x = self.masked(as_tensor(x))
        return sum(r.cost(x) for r in self.regularizers)

    @torch.no_grad()
    def residual(self, x: Tensor) -> Tensor:
        """Return Ax − y."""
        residual = None
        for own, part in self._residuals(x):
            if part.shape == self._data.shape:
                return part
            residual = part.new_empty(self._data.shape) if residual is None else residual
            residual[own] = part
        assert residual is not None
        return residual

    def _residuals(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield Ax − y, a few coils at a time if it is large."""
        (sampling, *inner), y = self.A.factors, self._data
        coils = inner[0] if inner and is_large(y) and y.shape[1:] == sampling.out_shape else None
        if not isinstance(coils, Coils) or coils.out_shape != (len(y), *sampling.in_shape):
            predicted = self.A(x)  # which may be x itself
            spare = None if predicted.data_ptr() == x.data_ptr() else predicted
            yield slice(None), plus(predicted, y, -self._gain, spare)
            return
        x = reduce(lambda value, stage: stage(value), reversed(inner[1:]), x)
        for first in range(0, len(y), step := torch.get_num_threads()):
            own = slice(first, first + step)
            predicted = sampling(Coils(coils.maps[own], coils.in_shape)(x))
            yield own, torch.sub(predicted, y[own], alpha=self._gain)

    @_cached
    def backprojection(self) -> Tensor:
        """A′y."""
        return self.mapped(self.A.adjoint)

    @_cached
    def gridding(self) -> Tensor:
        """A′Wy, where W evens out the density of non-Cartesian samples."""
        density = next((s.density for s in self.A.factors if s.density is not None), None)
        if density is None:
            return self.backprojection
        return self._scaled(self.A.adjoint(density * self._data))

    @_cached
    def first_image(self) -> Tensor:
        """A cheap estimate of the solution, at its scale."""
        if self.guess is not None:
            return self.masked(self.mapped(self.guess))
        if isinstance(self.A, Batch):
            pairs = zip(self.A.operators, self.y.unbind(-len(self.A.out_shape)), strict=True)
            return torch.stack(
                [Problem(*pair).first_image for pair in pairs], -len(self.A.in_shape)
            )
        # Gridding already undoes a stage that has a density.
        gain = math.prod(s.norm_bound or 1.0 for s in self.A.factors if s.density is None)
        sampling, *others = self.A.factors
        if isinstance(sampling, Pixels):
            image = sampling.nearest(self.y)
            for stage in others:
                image = stage.adjoint(image)
            return image / gain**2
        return self.gridding if abs(gain - 1) < 1e-6 else self.gridding * gain**-2

    def hessian(self, x: Tensor) -> Tensor:
        """Apply A′A and add the smooth terms' gradients: the Hessian, if they are quadratic."""
        result = self.A.gram(x)
        for term in self.smooth_terms:
            result = result + term.gradient(x)
        return result

    def misfit_gradient(self, x: Tensor) -> Tensor:
        """Return A′(Ax − y), as a new tensor."""
        gram = self.A.gram
        product = gram(x)  # another operator may return x itself
        return plus(
            product, self.backprojection, -1, product if isinstance(gram, Convolution) else None
        )

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of the data term and the smooth regularizers."""
        return self.hessian(x) - self.backprojection

    @_cached
    def lipschitz(self) -> float:
        """A Lipschitz constant of `gradient`."""
        return self.squared_norm(self.A) + self.smooth_curvature or 1.0

    @property
    def smooth_curvature(self) -> float:
        """A bound on the Hessian of the smooth regularizers."""
        bound = 0.0
        for term in self.smooth_terms:
            highest = 1.0 if term.emphasis is None else float(term.emphasis.max())
            curvature = term.weight * highest * (term.potential.curvature or 0.0)
            bound += curvature * self.squared_norm(term.transform)
        return bound

    def squared_norm(self, operator: Operator) -> float:
        """Return an upper bound on ‖operator‖², by iteration if its structure gives none."""
        if (bound := operator.norm_bound) is not None:
            return bound**2
        return 1.02 * largest_eigenvalue(operator.gram, self.like.new_zeros(operator.in_shape))


def _is_convex(r: Regularizer) -> bool:
    return isinstance(r, Term) or r.offers("prox") or r.offers("gradient")
