"""The operator interface and its algebra."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

from torch import Tensor

from kweave.errors import InputError

Shape = tuple[int, ...]


class Operator(ABC):
    """A linear map between tensors of declared shapes.

    An operator acts on the trailing axes of its argument. Further leading axes are a batch.
    A subclass supplies `forward` and `adjoint`, and whatever it knows of its own structure.
    """

    #: Whether A′A = AA′ = I.
    unitary = False

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        self.in_shape: Shape = tuple(in_shape)
        self.out_shape: Shape = tuple(out_shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return Ax, without checking the shape and without changing x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return A′y, without checking the shape and without changing y."""

    def __call__(self, x: Tensor) -> Tensor:
        if not _ends_with(tuple(x.shape), self.in_shape):
            raise InputError(f"{self} takes shape {self.in_shape}, but got {tuple(x.shape)}.")
        return self.forward(x)

    def __matmul__(self, inner: Operator) -> Operator:
        return Product(self, inner)

    def __repr__(self) -> str:
        return type(self).__name__

    @property
    def H(self) -> Operator:
        """The adjoint A′."""
        return Adjoint(self)

    @cached_property
    def gram(self) -> Operator:
        """A′A, in the fastest form that the operator knows."""
        return self.H @ self

    def sandwich(self, middle: Operator) -> Operator:
        """Return A′MA. Overriding this is how a fast Gram form survives composition."""
        return self.H @ middle @ self

    @property
    def factors(self) -> tuple[Operator, ...]:
        """The stages of a product, outermost first."""
        return (self,)

    @property
    def energy(self) -> Tensor | None:
        """The diagonal of A′A over the spatial axes, if the operator only weighs pixels."""
        return None

    @property
    def norm_bound(self) -> float | None:
        """A tight upper bound on the spectral norm, if one is known without iterating."""
        return 1.0 if self.unitary else None


class SelfAdjoint(Operator):
    """An operator that equals its adjoint."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


class Identity(SelfAdjoint):
    """Returns its argument. In a product, it pins down the shape."""

    unitary = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    @cached_property
    def gram(self) -> Operator:
        return self


class Diagonal(Operator):
    """Multiplies elementwise by `weights`, which broadcast against `shape`."""

    def __init__(self, weights: Tensor, shape: Sequence[int] | None = None) -> None:
        shape = weights.shape if shape is None else shape
        super().__init__(shape, shape)
        self.weights = weights

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.weights.conj() * y

    @cached_property
    def gram(self) -> Operator:
        return Diagonal((self.weights.conj() * self.weights).real, self.in_shape)

    @property
    def norm_bound(self) -> float:
        return float((1.0 * self.weights.detach()).abs().max())


class Adjoint(Operator):
    """What ``A.H`` returns."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator
        self.unitary = operator.unitary

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.forward(y)

    def __repr__(self) -> str:
        return f"({self.operator}).H"

    @property
    def H(self) -> Operator:
        return self.operator

    @property
    def norm_bound(self) -> float | None:
        return self.operator.norm_bound


class Product(Operator):
    """What ``outer @ inner`` returns. Axes that only one side declares are a batch to the other."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        takes, gives = outer.in_shape, inner.out_shape
        if not (_ends_with(gives, takes) or _ends_with(takes, gives)):
            raise InputError(f"{outer} takes shape {takes}, but {inner} gives {gives}.")
        shared = min(len(takes), len(gives))
        super().__init__(
            takes[: len(takes) - shared] + inner.in_shape,
            gives[: len(gives) - shared] + outer.out_shape,
        )
        stages = outer.factors + inner.factors
        self._factors = tuple(s for s in stages if not isinstance(s, Identity)) or stages[:1]
        self.unitary = outer.unitary and inner.unitary

    def forward(self, x: Tensor) -> Tensor:
        return reduce(lambda value, stage: stage.forward(value), reversed(self.factors), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return reduce(lambda value, stage: stage.adjoint(value), self.factors, y)

    def __repr__(self) -> str:
        return " @ ".join(map(repr, self.factors))

    @cached_property
    def gram(self) -> Operator:
        outermost, *others = self.factors
        gram = reduce(lambda middle, stage: stage.sandwich(middle), others, outermost.gram)
        return gram if gram.in_shape == self.in_shape else gram @ Identity(self.in_shape)

    @property
    def factors(self) -> tuple[Operator, ...]:
        return self._factors

    @property
    def norm_bound(self) -> float | None:
        bounds = [bound for stage in self.factors if (bound := stage.norm_bound) is not None]
        return math.prod(bounds) if len(bounds) == len(self.factors) else None


def trailing(*index: slice | int) -> Any:
    """Return an index into the last axes of an array."""
    return (..., *index)


def _ends_with(shape: Shape, tail: Shape) -> bool:
    return len(shape) >= len(tail) and shape[len(shape) - len(tail) :] == tail
