"""The undecimated Haar transform of a complex64 plane, fused with the step of its dual."""

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import Native, verified
from kweave.operators.linalg import is_large
from kweave.operators.wavelets import UndecimatedHaar

# Up to so many pixels, loading these kernels takes longer than they save.
_WORTH = 16_000
_analyse, _synthesize, _add_up = (
    Native(f"kweave.operators.kernels.native.haar:{name}")
    for name in ("analyse", "synthesize", "add_up")
)


def serves(x: Tensor) -> bool:
    """Tell whether these kernels can take an image, and are worth it."""
    return x.ndim == 2 and x.dtype == torch.complex64 and is_large(x, size=_WORTH) and _sound()


@verified
def _sound() -> bool:
    seed = torch.Generator().manual_seed(0)
    x = torch.randn(5, 7, dtype=torch.complex64, generator=seed, device="cpu")
    W = UndecimatedHaar(x.shape)
    plain = 3 * W.H(W(x) / (2 * W(x).abs()).clamp_min(1))
    agrees = torch.allclose(force(x, x.new_zeros(W.out_shape), 0.5, 1.0, 3.0), plain, atol=1e-4)
    return agrees and abs(total(x, W.levels) - float(W(x).abs().sum())) < 1e-2


def total(x: Tensor, levels: int) -> float:
    """Return ‖Wx‖₁."""
    (image, spare, work), found = _arrays(x), np.zeros(1)
    for level in range(levels):
        _add_up(image, spare[0], found, work, 2**level)
        image, spare = spare[0], spare[::-1]
    return float(found[0])


def force(x: Tensor, dual: Tensor, threshold: float, relaxation: float, penalty: float) -> Tensor:
    """Move the (band, y, x) `dual` q towards q + Wx, clipped at `threshold`; give penalty·W′q."""
    image, spare, work = _arrays(x)
    levels = dual.numpy().view(np.float32).reshape(-1, 3, *image.shape)
    for level, duals in enumerate(levels):
        _analyse(image, spare[0], duals, work, 2**level, float(threshold), float(relaxation))
        image, spare = spare[0], spare[::-1]
    image.fill(0)  # the last coarse band has no penalty
    for level in reversed(range(len(levels))):
        _synthesize(
            image, spare[0], levels[level], work, 2**level, 1.0 if level else float(penalty)
        )
        image, spare = spare[0], spare[::-1]
    return torch.from_numpy(image.view(np.complex64))


def _arrays(x: Tensor) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Return an image's floats, two more images for the coarse bands, and four rows."""
    image = x.contiguous().numpy(force=True).view(np.float32)
    rows = np.empty((4, image.shape[1]), np.float32)
    return image, [np.empty_like(image), np.empty_like(image)], rows
