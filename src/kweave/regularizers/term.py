"""What a solver sees of a regularizer."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Operator
from kweave.operators.differences import Differences
from kweave.operators.kernels import haar, variation
from kweave.operators.linalg import as_tensor, inner
from kweave.operators.wavelets import UndecimatedHaar
from kweave.regularizers.potentials import L1, Potential

Offer = Literal["prox", "gradient", "majorizer"]


@dataclass
class Regularizer(ABC):
    """One summand, weight·R(x), of the cost. `name` is what messages call it.

    A subclass gives `cost`, and any of `prox`, `gradient` and `majorizer`. Each includes the
    weight. Solvers ask for what they need, and take one with a prox or a gradient to be convex.
    """

    weight: float
    name: str = field(default="the regularizer", kw_only=True)

    @abstractmethod
    def cost(self, x: Tensor) -> float:
        """Return weight·R(x)."""

    def loss(self, x: Tensor) -> Tensor:
        """Return the `cost` as a tensor that autograd follows."""
        if not (self.offers("gradient") or self.offers("majorizer")):
            raise InputError(f"{self.name} has no gradient, and so is no loss: give it `loss`.")
        fixed = (x := as_tensor(x)).detach()
        slope = self.gradient(fixed) if self.offers("gradient") else self.majorizer(fixed)[0]
        return self.cost(fixed) + inner(slope.detach().to(x.dtype), x - fixed)

    @property
    def coupled_axes(self) -> int | None:
        """The number of last axes that R couples, if known. It is a sum over any others."""
        return None

    def monitored(self, x: Tensor) -> float:
        """Return what a run's history counts as the cost, at every iteration."""
        return self.cost(x)

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Return the z that minimizes ½‖z − x‖² + step·weight·R(z)."""
        raise NotImplementedError(f"{self.name} has no proximal map.")

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of weight·R at x. It goes with `lipschitz`."""
        raise NotImplementedError(f"{self.name} has no gradient.")

    @property
    def lipschitz(self) -> float | None:
        """A Lipschitz constant of `gradient`."""
        return None

    def majorizer(self, x: Tensor) -> tuple[Tensor, float]:
        """Return g and c such that cost(z) ≤ cost(x) + Re⟨g, z − x⟩ + (c/2)·‖z − x‖² for all z."""
        raise NotImplementedError(f"{self.name} has no majorizer.")

    def offers(self, method: Offer) -> bool:
        """Tell whether a solver may call a method. By default, it may if the subclass has it."""
        own = getattr(type(self), method) is not getattr(Regularizer, method)
        return own and (method != "gradient" or self.lipschitz is not None)

    def diagnostics(self, x: Tensor) -> dict[str, Tensor | float]:
        """Return arrays and numbers about a solution that a run should save."""
        return {}

    def maps(self) -> dict[str, Tensor]:
        """Return parameter maps of the solution, which a run shows and exports as such."""
        return {}

    def units(self) -> dict[str, str]:
        """Return the units of those maps."""
        return {}

    def chosen(self) -> dict[str, float]:
        """Return the settings that were taken from the data during the solve."""
        return {}


@dataclass
class Term(Regularizer):
    """weight·Σ emphasis·ψ(|Tx|): any transform under any potential.

    `emphasis` holds optional, non-negative weights that broadcast against the magnitudes.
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

    def compiled_strides(self, x: Tensor) -> list[tuple[int, int]] | None:
        """Return the length and the stride of each axis, if `variation` can serve this term."""
        C = self.transform
        plain = self.potential == L1() and self.emphasis is None
        if not (plain and isinstance(C, Differences) and variation.serves(x)):
            return None
        if C.periodic or any(sorted(o)[-1] != 1 or sum(map(abs, o)) != 1 for o in C.offsets):
            return None
        axes = [offset.index(1) for offset in C.offsets]
        return [(C.in_shape[axis], math.prod(C.in_shape[axis + 1 :])) for axis in axes]

    def compiled_levels(self, x: Tensor) -> int:
        """Return the levels of its Haar transform if `haar` can serve this term, or else 0."""
        W, plain = self.transform, self.potential == L1() and self.emphasis is None
        if not (plain and isinstance(W, UndecimatedHaar) and W.in_shape == x.shape):
            return 0
        return W.levels * haar.serves(x)

    def cost(self, x: Tensor) -> float:
        if (strides := self.compiled_strides(x := as_tensor(x))) is not None:
            return self.weight * variation.total(x, strides)
        if levels := self.compiled_levels(x):
            return self.weight * haar.total(x, levels)
        return float(self.loss(x).detach())

    def loss(self, x: Tensor) -> Tensor:
        values = self.potential.value(self.potential.magnitude(self.transform(x)))
        return (self.weights(values) * values).sum()

    @property
    def coupled_axes(self) -> int | None:
        T, emphasis = self.transform, 0 if self.emphasis is None else self.emphasis.ndim
        beyond = max(-(self.potential.group or 0), emphasis) - len(T.out_shape)
        return len(T.in_shape) + max(beyond, 0)

    def gradient(self, x: Tensor) -> Tensor:
        z = self.transform(x)
        return self.transform.adjoint(self.weights(z) * self.potential.gradient(z))

    def prox(self, x: Tensor, step: float) -> Tensor:
        if not self.offers("prox"):
            return super().prox(x, step)
        return self.transform.adjoint(self.shrink(self.transform(x), step))

    def offers(self, method: Offer) -> bool:
        return self.transform.unitary if method == "prox" else method == "gradient" and self.smooth

    def shrink(self, coefficients: Tensor, step: Tensor | float) -> Tensor:
        """Return the proximal point of step·weight·ψ, in the domain of the coefficients."""
        return self.potential.prox(coefficients, step * self.weights(coefficients))
