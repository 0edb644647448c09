"""Any regularizer with a prox or a gradient as a `Term`, which is what solvers iterate on."""

from dataclasses import dataclass

from torch import Tensor

from kweave.operators.base import Identity, Shape
from kweave.regularizers.potentials import L1
from kweave.regularizers.term import Regularizer, Term

# The gradient of a Moreau envelope stands in for a subgradient. Its step, as a share of the peak:
_SMALL = 1e-3


@dataclass
class Wrapped(Term):
    """weight·ψ(Tx), where ψ is a whole regularizer for a weight of 1."""

    potential: "_Whole"

    @classmethod
    def of(cls, regularizer: Regularizer, shape: Shape) -> "Wrapped":
        return cls(regularizer.weight, Identity(shape), _Whole(regularizer), name=regularizer.name)

    def cost(self, x: Tensor) -> float:
        inner = self.potential.regularizer
        return self.weight / inner.weight * inner.cost(self.transform(x))


@dataclass(frozen=True)
class _Whole(L1):
    """Rules for a splitting's penalty that ask for a function of magnitude see the ℓ1 norm."""

    regularizer: Regularizer

    @property
    def curvature(self) -> float | None:  # type: ignore[override]
        inner = self.regularizer
        return (inner.lipschitz or 0.0) / inner.weight if inner.offers("gradient") else None

    def prox(self, z: Tensor, step: Tensor | float) -> Tensor:
        return self.regularizer.prox(z, float(step) / self.regularizer.weight)

    def gradient(self, z: Tensor) -> Tensor:
        if self.regularizer.offers("gradient"):
            return self.regularizer.gradient(z) / self.regularizer.weight
        step = _SMALL * float(z.detach().abs().max()) or 1.0
        return (z - self.prox(z, step)) / step
