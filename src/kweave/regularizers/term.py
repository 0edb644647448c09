"""What a solver sees of a regularizer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from kweave.operators.base import Operator
from kweave.regularizers.potentials import Potential


@dataclass
class Regularizer(ABC):
    """One summand, weight·R(x), of the cost. `name` is what messages call it."""

    weight: float
    name: str = field(default="the regularizer", kw_only=True)

    @abstractmethod
    def cost(self, x: Tensor) -> float:
        """Return weight·R(x)."""

    def diagnostics(self, x: Tensor) -> dict[str, Tensor | float]:
        """Return arrays and numbers about a solution that a run should save."""
        return {}


@dataclass
class Term(Regularizer):
    """weight·Σ emphasis·ψ(|Tx|): any transform under any potential.

    `emphasis` is optional, non-negative, and broadcasts against the magnitudes.
    """

    transform: Operator
    potential: Potential
    emphasis: Tensor | None = None

    @property
    def smooth(self) -> bool:
        return self.potential.curvature is not None

    def weights(self, like: Tensor) -> Tensor | float:
        """Return weight·emphasis, in the precision and on the device of `like`."""
        return self.weight if self.emphasis is None else self.weight * self.emphasis.to(like.real)

    def cost(self, x: Tensor) -> float:
        values = self.potential.value(self.potential.magnitude(self.transform(x)))
        return float((self.weights(x) * values).sum())

    def gradient(self, x: Tensor) -> Tensor:
        return self.transform.adjoint(self.weights(x) * self.potential.gradient(self.transform(x)))

    def shrink(self, coefficients: Tensor, step: Tensor | float) -> Tensor:
        """Return the proximal point of step·weight·ψ, in the domain of the coefficients."""
        return self.potential.prox(coefficients, step * self.weights(coefficients))
