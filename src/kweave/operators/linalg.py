"""Inner products and norms of complex tensors and operators."""

from collections.abc import Callable

import torch
from torch import Tensor


def as_complex(x: Tensor) -> Tensor:
    """Return x as a complex tensor of the same precision."""
    return x.to(torch.promote_types(x.dtype, torch.complex64))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product Re⟨a, b⟩."""
    return torch.dot(_reals(a), _reals(b))


def norm(x: Tensor) -> float:
    """Return the Euclidean norm."""
    return float(inner(x.detach(), x.detach())) ** 0.5


def squared_magnitude(x: Tensor) -> Tensor:
    """Return |x|² elementwise, several times faster than squaring ``abs``."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def extent(x: Tensor) -> float:
    """Return the largest real or imaginary part in size: a scale that is quick to find."""
    least, most = torch.aminmax(_reals(x.detach()))
    return max(float(most), -float(least))


def root_sum_of_squares(x: Tensor) -> Tensor:
    """Return the norm along the first axis, for values whose squares may be out of range."""
    peak = float(x.detach().abs().max()) or 1.0
    return peak * squared_magnitude(x / peak).sum(0).sqrt()


def largest_eigenvalue(
    apply: Callable[[Tensor], Tensor], like: Tensor, tolerance: float = 1e-3, max_iter: int = 50
) -> float:
    """Estimate the top eigenvalue of a positive semidefinite map, from below (Lanczos 1950).

    The start holds a constant, near which the top eigenvector of an MRI encoding lies, and fixed
    noise for every other operator.
    """
    noise = torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(0))
    vector = (1 + noise).to(like.device)
    vector, previous = vector / norm(vector), torch.zeros_like(vector)
    tridiagonal = torch.zeros(max_iter + 1, max_iter + 1, dtype=torch.float64, device="cpu")
    coupling = estimate = 0.0
    for k in range(max_iter):
        with torch.no_grad():
            image = apply(vector)
        tridiagonal[k, k] = diagonal = float(inner(vector, image))
        image = image - diagonal * vector - coupling * previous
        tridiagonal[k + 1, k] = coupling = norm(image)
        last, estimate = estimate, float(torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1])
        if coupling <= 1e-6 * estimate or (k >= 4 and estimate - last <= tolerance * estimate):
            break
        previous, vector = vector, image / coupling
    return estimate


def _reals(x: Tensor) -> Tensor:
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).reshape(-1)
