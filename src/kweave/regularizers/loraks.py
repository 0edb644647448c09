"""The rank-excess penalty of LORAKS (Haldar 2014)."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from kweave.operators.fourier.fft import fft, ifft
from kweave.operators.lifted_products import LiftedProducts
from kweave.operators.liftings import Lifting
from kweave.operators.linalg import norm
from kweave.regularizers.term import Offer, Regularizer

# The effective rank counts the singular values above this share of the largest.
_NEGLIGIBLE = 0.01
# White noise adds the same to every σ². At this ratio to the smallest σ, the signal equals it.
_ABOVE_NOISE = 2**0.5


@dataclass
class Loraks(Regularizer):
    """weight/(2m)·Σ σᵢ² over the singular values of P(Fx) beyond `rank`: equation (32).

    m is the number of times that a sample enters the matrix, so that a weight of 1 gives the
    penalty the curvature of a fully sampled data term, at any radius.

    Attributes
    ----------
    rank
        None leaves it to the solver, which writes its choice here. Until then there is no excess.
    exact
        The limit of a vanishing weight, in which measured samples stay as they are. `weight` then
        only balances this penalty against others of its kind.
    """

    lifting: Lifting
    rank: int | None = None
    exact: bool = False
    _tables: dict[torch.dtype, LiftedProducts] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self._automatic = self.rank is None

    def chosen(self) -> dict[str, float]:
        return {"rank": self.rank} if self._automatic and self.rank is not None else {}

    def curvature(self, dtype: torch.dtype) -> Tensor:
        """Return the diagonal Hessian, in k-space, of the majorizer with a fixed low-rank part."""
        return self._gain * self.lifting.counts.to(dtype)

    def excess(self, kspace: Tensor) -> tuple[float, Tensor]:
        """Return the penalty and its gradient in k-space, from the small Gram matrix."""
        matrix = self._products(kspace.dtype).at(kspace)
        energies, vectors = torch.linalg.eigh(matrix.gram())
        gradient = matrix.project(vectors[:, : self._nullity])
        return self._gain * float(energies[: self._nullity].sum()) / 2, self._gain * gradient

    def excess_by_svd(self, kspace: Tensor) -> tuple[float, Tensor]:
        """Return the same from the tall matrix and its truncated SVD."""
        matrix, rank = self.lifting(kspace), self.lifting.columns - self._nullity
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        residual = matrix.addmm_(left[:, :rank], values[:rank, None] * right[:rank], alpha=-1)
        return self._gain * norm(values[rank:]) ** 2 / 2, self._gain * self.lifting.H(residual)

    def singular_values(self, kspace: Tensor) -> Tensor:
        """Return them largest first, in double precision, since squaring halves the digits."""
        gram = self._products(torch.complex128).at(kspace.to(torch.complex128)).gram()
        return torch.linalg.eigvalsh(gram).flip(0).clamp_min(0).sqrt()

    def count_above(self, cut: float, kspace: Tensor) -> int:
        """Return how many singular values exceed both the noise and `cut` times the largest."""
        values, columns = self.singular_values(kspace), self.lifting.columns
        # However many channels see an object, its rank stays within a few times one's columns.
        noise = float(values[: 3 * columns // self.lifting.channels][-1])
        level = max(cut * float(values[0]), _ABOVE_NOISE * noise)
        return max(1, int((values > level).sum()))

    def cost(self, x: Tensor) -> float:
        if self.rank is None:
            return 0.0
        values = self.singular_values(fft(x, self.lifting.grid.ndim))
        return self._gain * norm(values[self.rank :]) ** 2 / 2

    def majorizer(self, x: Tensor) -> tuple[Tensor, float]:
        ndim = self.lifting.grid.ndim
        return ifft(self.excess(fft(x, ndim))[1], ndim), self.weight

    def offers(self, method: Offer) -> bool:
        return method == "majorizer" and self.rank is not None and not self.exact

    def diagnostics(self, x: Tensor) -> dict[str, Tensor | float]:
        values = self.singular_values(fft(x, self.lifting.grid.ndim))
        values = values / (float(values[0]) or 1.0)
        facts: dict[str, Tensor | float] = {
            "singular_values": values,
            "effective_rank": int((values > _NEGLIGIBLE).sum()),
        }
        if self.rank is not None:
            facts |= {"rank": self.rank, "excess": norm(values[self.rank :]) / (norm(values) or 1)}
        return {f"loraks_{self.lifting.letter}_{name}": fact for name, fact in facts.items()}

    @property
    def _gain(self) -> float:
        return self.weight / self.lifting.multiplicity

    @property
    def _nullity(self) -> int:
        return 0 if self.rank is None else max(0, self.lifting.columns - self.rank)

    def _products(self, dtype: torch.dtype) -> LiftedProducts:
        if dtype not in self._tables:
            self._tables[dtype] = LiftedProducts(self.lifting, dtype)
        return self._tables[dtype]
