"""Smooth images on a coarse grid, and maps that are fitted to them."""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from kweave.calibration.compression import mix_coils, principal_coils
from kweave.calibration.region import require_centre
from kweave.operators.base import Shape
from kweave.operators.differences import Differences
from kweave.operators.fourier.fft import ifft, resize
from kweave.operators.linalg import is_large, root_sum_of_squares, squared_magnitude
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.majorizers import cosine_filter

_STEPS = 60


def coarser(shape: Sequence[int], pixels: int | None) -> Shape:
    """Return a grid of at most so many pixels, by shortening the longest axes.

    Examples
    --------
    >>> coarser((10, 200, 300), 4000)
    (10, 20, 20)
    """
    width = max(shape)
    while pixels is not None and math.prod(min(n, width) for n in shape) > pixels:
        width -= 1
    return tuple(min(n, width) for n in shape)


def blurred_images(region: Tensor, shape: Sequence[int]) -> tuple[Tensor, float]:
    """Return the images of the centre of k-space without ringing, and the gain of their noise."""
    window = region.real.new_ones(())
    for n in region.shape[1:]:
        k = (torch.arange(n).to(window) - n // 2) / (n // 2 + 1)
        window = window[..., None] * torch.cos(math.pi / 2 * k) ** 2
    gain = math.sqrt(float(resize(window, shape).square().mean()))
    return ifft(resize(region * window, shape), len(shape)), gain


def interpolated(values: Tensor, shape: Sequence[int], periodic: bool = True) -> Tensor:
    """Bring the last axes to `shape` by cubic convolution (Keys 1981), with N//2 as the origin."""
    if is_large(values, values.new_empty(()).expand(shape)) and values.ndim > len(shape):
        result = values.new_empty(*values.shape[: -len(shape)], *shape)
        for part, whole in zip(values, result, strict=True):
            whole.copy_(interpolated(part, shape, periodic))
        return result
    for axis in range(-1, -len(shape) - 1, -1):  # the last pass, the largest, has the longest rows
        if (old := values.shape[axis]) == (new := shape[axis]):
            continue
        places = (torch.arange(new, dtype=torch.float64) - new // 2) * old / new + old // 2
        taps = places.floor()[:, None] + torch.arange(-1, 3)
        d = (taps - places[:, None]).abs()
        weights = torch.where(d < 1, 1 + d * d * (1.5 * d - 2.5), (1 - d) * (2 - d) ** 2 / 2)
        taps = taps.long() % old if periodic else taps.long().clamp(0, old - 1)
        matrix = weights.new_zeros(new, old).scatter_add(1, taps, weights)
        if axis == -1:
            values = values @ matrix.T.to(values)
            continue
        lead, tail = values.shape[:axis], values.shape[axis + 1 :]
        rows = values.reshape(-1, old, math.prod(tail))
        reals = torch.view_as_real(rows).flatten(-2) if rows.is_complex() else rows
        values = (matrix.to(reals) @ reals).view(rows.dtype).reshape(*lead, new, *tail)
    return values.contiguous()


def regularized_maps(
    region: Tensor, shape: Shape, body: Tensor | None, weight: float, threshold: float
) -> Tensor:
    """Minimize ½‖z − y·s‖²_W + (weight/2)·‖Rs‖² for each coil (Allison, Ramani and Fessler 2013).

    z is the coil's image from the (coil, ...) centre of k-space, and y that of a `body` coil's
    centre, scaled to a peak of 1. Without one, y is the root sum of squares, and the maps get unit
    norm. W keeps the pixels where |y| exceeds `threshold`. R is the Laplacian, on a grid twice as
    fine as the region, so the maps go on smoothly past the object.
    """
    require_centre(region, shape)
    grid = [min(n, 2 * m) for n, m in zip(shape, region.shape[1:], strict=True)]
    images = blurred_images(region, grid)[0]
    if body is None:
        phase = mix_coils(principal_coils(region, 1), images)[0].sgn()
        reference = root_sum_of_squares(images) * phase
    else:
        reference = blurred_images(body[None], grid)[0][0]
    reference = reference / reference.abs().max()
    reference = reference * (reference.abs() > threshold)
    energy, C = squared_magnitude(reference), Differences(grid)
    gains = 1 / (0.1 * energy.mean() + weight * C.spectrum(cosine=True).to(energy) ** 2)
    iterates = conjugate_gradients(
        lambda s: energy * s + weight * C.gram(C.gram(s)),
        reference.conj() * images,
        torch.zeros_like(images),
        lambda residual: cosine_filter(gains, residual),
    )
    maps = interpolated(next(islice(iterates, _STEPS, None)), shape, periodic=False)
    norms = root_sum_of_squares(maps)
    return maps / (norms.clamp_min(1e-6 * norms.max()) if body is None else norms.max())
