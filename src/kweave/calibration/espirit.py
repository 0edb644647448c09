"""Coil maps as eigenvectors of a calibration operator (ESPIRiT; Uecker et al. 2014)."""

import itertools
import math

import torch
from torch import Tensor

from kweave.calibration.compression import principal_coils
from kweave.errors import InputError, dimensions
from kweave.operators.base import Shape, trailing
from kweave.operators.linalg import squared_magnitude

_SMALLEST_REGION = 6
# Entries of the per-pixel coil matrices that are held at once.
_BLOCK = 2**21


def espirit(
    region: Tensor, shape: Shape, kernel: int = 6, threshold: float = 0.02, crop: float = 0.8
) -> Tensor:
    """Estimate (coil, *shape) maps of unit norm from the (coil, ...) centre of k-space.

    Parameters
    ----------
    kernel
        The width of the k-space patches. It shrinks to suit a small region.
    threshold
        Singular values under this share of the largest count as noise.
    crop
        Maps are zero where the top eigenvalue, which is 1 inside the object, is under this.
    """
    size = region.shape[1:]
    if any(m < min(n, _SMALLEST_REGION) for m, n in zip(size, shape, strict=True)):
        raise InputError(
            f"ESPIRiT needs a fully sampled centre at least {_SMALLEST_REGION} wide, but found "
            f"{dimensions(size)}.\nRaise sampling.calibration, give maps with coils=file, or "
            "do without them with coils=none."
        )
    widths = [min(kernel, (m + 2) // 3 + (m < 16), m) for m in size]
    correlation = _patch_correlation(region, widths, threshold)
    first, *others = (_phases(n, w, region) for n, w in zip(shape, widths, strict=True))
    # The strongest virtual coil has no phase singularities to pass on to the image.
    anchor = principal_coils(region, 1)[0].conj()
    coils = len(region)
    maps = []
    for rows in first.split(max(1, _BLOCK // (coils**2 * math.prod(shape[1:])))):
        matrices = correlation
        for phases in (rows, *others):
            matrices = torch.tensordot(matrices, phases, dims=([2], [1]))
        vectors, values = _top_eigenvectors(matrices.flatten(2).permute(2, 0, 1), anchor)
        maps.append(vectors * (values > crop)[:, None])
    result = torch.cat(maps).T.reshape(coils, *shape).contiguous()
    if not result.any():
        raise InputError(
            "ESPIRiT found no consistent coil maps. Check data.axes, or lower coils.crop."
        )
    return result


def _patch_correlation(region: Tensor, widths: list[int], threshold: float) -> Tensor:
    """Project onto the span of the patches, and average over their positions.

    Returns (coil, coil, *lags): the k-space convolution that leaves consistent data unchanged.
    """
    coils, ndim = len(region), len(widths)
    patches = region
    for axis, width in enumerate(widths, 1):
        patches = patches.unfold(axis, width, 1)
    patches = patches.movedim(0, ndim).reshape(-1, coils * math.prod(widths))
    energies, vectors = torch.linalg.eigh(patches.T @ patches.conj())
    span = vectors[:, energies > threshold**2 * energies[-1]]
    projector = (span @ span.mH).reshape(coils, *widths, coils, *widths).movedim(ndim + 1, 1)
    correlation = region.new_zeros(coils, coils, *(2 * w - 1 for w in widths))
    for source in itertools.product(*map(range, widths)):
        lags = (slice(w - 1 - s, 2 * w - 1 - s) for w, s in zip(widths, source, strict=True))
        correlation[trailing(*lags)] += projector[trailing(*source)]
    return correlation / math.prod(widths)


def _phases(n: int, width: int, like: Tensor) -> Tensor:
    """Return the (pixel, lag) matrix that takes a short k-space kernel to the image domain."""
    pixels, lags = torch.arange(n) - n // 2, torch.arange(1 - width, width)
    return torch.exp(2j * math.pi / n * torch.outer(pixels, lags).double()).to(like)


def _top_eigenvectors(matrices: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """Iterate on the eighth power of each matrix. The result is in phase with `anchor`."""
    matrices = power = matrices.contiguous()
    for _ in range(3):
        power = power @ power
    vectors = anchor.expand(len(matrices), -1)
    for _ in range(6):
        vectors = (power * vectors[:, None, :]).sum(-1)
        vectors = vectors / squared_magnitude(vectors).sum(-1, keepdim=True).sqrt().clamp_min(1e-18)
    values = (vectors.conj() * (matrices * vectors[:, None, :]).sum(-1)).sum(-1).real
    return vectors, values
