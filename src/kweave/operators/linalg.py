"""Inner products and norms of complex tensors and operators."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_LARGE = 2**19


def as_complex(x: Tensor) -> Tensor:
    """Return x as a complex tensor of the same precision."""
    return x.to(torch.promote_types(x.dtype, torch.complex64))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product Re⟨a, b⟩."""
    return torch.dot(_reals(a), _reals(b))


def norm(x: Tensor) -> float:
    """Return the Euclidean norm."""
    # One long sum in single precision would lose its small terms.
    parts = _reals(x.detach()).split(_LARGE)
    return sum(float(torch.dot(part, part)) for part in parts) ** 0.5


def between(a: Tensor, b: Tensor, share: float) -> Tensor:
    """Return a + share·(b − a), in one pass."""
    if a.shape != b.shape or a.dtype != b.dtype or not a.is_complex():
        return torch.add(a, b - a, alpha=share)
    return torch.view_as_complex(torch.lerp(_reals(a), _reals(b), share).view(*a.shape, 2))


def squared_magnitude(x: Tensor) -> Tensor:
    """Return |x|² elementwise, several times faster than squaring ``abs``."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def extent(x: Tensor) -> float:
    """Return the largest real or imaginary part in size: a scale that is quick to find."""
    least, most = torch.aminmax(_reals(x.detach()))
    return max(float(most), -float(least))


def largest(x: Tensor) -> float:
    """Return the largest magnitude, several times faster than ``abs`` would."""
    if not is_large(x) or not 0 < (size := extent(x)) < math.inf:
        return float(x.detach().abs().max())
    parts = x.reshape(-1).split(_LARGE)
    return size * max(float(squared_magnitude(part * (1 / size)).max()) for part in parts) ** 0.5


def is_large(*tensors: Tensor, size: int = _LARGE) -> bool:
    """Tell whether to work a part at a time, so that no large array is held only in passing."""
    tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return not tracked and any(x.is_cpu and x.numel() > size for x in tensors)


def sum_of_squares(x: Tensor, gain: float = 1.0) -> Tensor:
    """Return Σ|gain·x|² along the first axis."""
    if not is_large(x):
        return squared_magnitude(x if gain == 1 else gain * x).sum(0)
    total = torch.zeros_like(x[0]) if not x.is_complex() else x.real.new_zeros(*x.shape[1:], 2)
    for part in x:
        part = _reals(part if gain == 1 else gain * part).view(total.shape)
        total.addcmul_(part, part)
    return total[..., 0] + total[..., 1] if x.is_complex() else total


def root_sum_of_squares(x: Tensor) -> Tensor:
    """Return the norm along the first axis, for values whose squares may be out of range."""
    peak = extent(x) or 1.0
    peak = 1.0 if 1e-3 < peak < 1e3 else peak
    return peak * sum_of_squares(x, 1 / peak).sqrt()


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
