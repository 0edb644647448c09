"""The level of the noise, from the data themselves.

Neighbouring samples of all coils are close to a subspace, because the coils see one object, and
because it does not fill the field of view. Noise fills every direction alike. So the small
eigenvalues of the samples' covariance are those of the noise (compare Veraart et al. 2016).
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from kweave.calibration.region import calibration_region
from kweave.operators.linalg import extent
from kweave.sampling.pattern import Pattern

_MOST_VECTORS, _LONGEST_VECTOR = 8192, 128
# The share of the eigenvalues that is taken to hold no signal.
_QUANTILE = 0.25


def noise_level(kspace: Tensor, pattern: Pattern) -> float:
    """Return the deviation of the complex noise in a sample of (coil, ...) data.

    Signal can only raise an estimate, so the least of several is taken.
    """
    kspace = kspace.detach()
    peak = extent(kspace)
    if peak == 0:
        return 0.0
    radius, taken = _squared_radii(kspace, pattern)
    outer = taken & (radius >= radius[taken].median())
    axes = [-1] if pattern.mask is None else range(-len(pattern.shape), 0)
    levels = [_at_rim(kspace, radius, taken), *map(_floor, _runs(kspace, outer, axes))]
    if pattern.mask is not None and len(kspace) < 4 and kspace.ndim == len(pattern.shape) + 1:
        levels.append(peak * _at_centre(calibration_region(kspace, pattern, 24)))
    return min(*levels, peak)


def _at_centre(region: Tensor) -> float:
    """Return the noise that the object's background leaves in the patches of a region.

    Few coils leave no direction free of signal, and scattered samples have no neighbours but here.
    """
    width = min(region.shape[-2:]) * 5 // 12
    if width < 5:
        return math.inf
    channel = region[region.abs().flatten(1).sum(1).argmax()].to(torch.complex128)
    patches = channel.unfold(-2, width, 1).unfold(-2, width, 1).reshape(-1, width**2)
    # For pure noise, the smallest singular value of such patches is about 0.55 of its deviation.
    return float(torch.linalg.svdvals(patches)[-1]) / math.sqrt(len(patches)) / 0.55


def _squared_radii(kspace: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor]:
    """Return each sample's squared distance from the centre, and whether it was measured."""
    if pattern.mask is None:
        radius = pattern.samples.detach().square().sum(-1)
    else:
        radius = kspace.real.new_zeros(())
        for n in pattern.shape:
            radius = radius[..., None] + ((torch.arange(n).to(radius) - n // 2) / n) ** 2
    taken = next(channel != 0 for channel in kspace if channel.any())  # zeros are padding
    return radius.expand(taken.shape), taken


def _at_rim(kspace: Tensor, radius: Tensor, taken: Tensor) -> float:
    """Return the noise in the outermost samples, where there is least signal.

    A single coil leaves no direction free of signal. There, the part of the power that falls
    with the distance, as that of edges does, is taken off.
    """
    radii = radius[taken]
    edge = radii.kthvalue(max(len(radii) * 15 // 16, 1)).values
    rim, ring = taken & (radius >= edge), taken & (radius > 0.4 * edge) & (radius < 0.7 * edge)
    vectors = kspace[:, rim].T
    if len(vectors) < 8 * len(kspace):
        return math.inf
    level = _floor(vectors[:: len(vectors) // _MOST_VECTORS + 1])
    if len(kspace) > 1 or not ring.any():
        return level
    decay = float(radius[ring].mean() / radius[rim].mean()) ** 1.5
    flat = (1 - decay * (_floor(kspace[:, ring].T) / level) ** 2) / (1 - decay)
    return level * math.sqrt(min(max(flat, 1 / 9), 1))


def _runs(kspace: Tensor, outer: Tensor, axes: Iterable[int]) -> list[Tensor]:
    """Return for each axis a (run, coil·length) matrix of consecutive samples among `outer`."""
    found = []
    for axis in axes:
        for length in (32, 8, 2, 1):
            size = length * len(kspace)
            if length > outer.shape[axis] or (length > 1 and size > _LONGEST_VECTOR):
                continue
            *frames, places = _run_starts(outer.movedim(axis, -1), length).T
            if len(places) >= 4 * size or (length == 1 and len(places) > 0):
                index = [f[:, None] for f in frames] + [
                    places[:, None] + torch.arange(length).to(places)
                ]
                runs = kspace.movedim(axis, -1)[(slice(None), *index)]
                found.append(runs.movedim(0, 1).flatten(1))
                break
    return found


def _run_starts(taken: Tensor, length: int) -> Tensor:
    """Return indices, evenly thinned, at which so many samples in a row are taken."""
    stride = max(1, length // 4)
    starts = taken.unfold(-1, length, stride).all(-1).nonzero()
    starts[:, -1] *= stride
    return starts[:: len(starts) // _MOST_VECTORS + 1]


def _floor(vectors: Tensor) -> float:
    """Return the deviation of the noise whose covariance has the same low eigenvalues."""
    count, size = vectors.shape
    peak = extent(vectors) or 1.0
    vectors = vectors.to(torch.complex128) * (1 / peak)
    values = torch.linalg.eigvalsh(vectors.mH @ vectors / count)
    values = values[values > 1e-13 * values[-1]]  # without silent or repeated channels
    if len(values) == 0:
        return math.inf
    # The lower quartile of the law of Marchenko and Pastur (1967), to first order.
    shrinkage = 1 - 0.8 * math.sqrt(min(size / count, 1.0))
    return peak * math.sqrt(float(values[int(_QUANTILE * (len(values) - 1))]) / shrinkage)
