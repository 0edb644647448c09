"""The centre of k-space on a Cartesian grid, from any sampling."""

import math

import torch
from torch import Tensor

from kweave.operators.base import trailing
from kweave.operators.fourier.backends import BackendName
from kweave.operators.fourier.fft import centre, fft, resize
from kweave.operators.fourier.nufft import NUFFT
from kweave.sampling.pattern import Pattern
from kweave.solvers.cg import cg
from kweave.solvers.driver import solve
from kweave.solvers.problem import Problem


def calibration_region(
    kspace: Tensor, pattern: Pattern, width: int, backend: BackendName = "auto"
) -> Tensor:
    """Return the fully known centre of (coil, ...) data, at most `width` wide and of peak 1.

    Frames are averaged. The block is empty if the very centre was not sampled.
    """
    kspace = kspace / kspace.abs().max()
    if pattern.mask is None:
        return _regridded(kspace, pattern, width, backend)
    frames = kspace.reshape(len(kspace), -1, *pattern.shape)
    visits = pattern.mask.expand(kspace.shape[1:]).reshape(-1, *pattern.shape).sum(0)
    block = centre(pattern.shape, _full_extent(visits > 0, width))
    return frames[trailing(*block)].sum(1) / visits[block]


def _full_extent(sampled: Tensor, width: int) -> list[int]:
    """Grow a centred block, an axis at a time, for as long as all of it is sampled."""
    size = [1] * sampled.ndim
    if not sampled[centre(sampled.shape, size)].all():
        return [0] * sampled.ndim
    for _ in range(width - 1):
        for axis, length in enumerate(sampled.shape):
            grown = [n + (k == axis) for k, n in enumerate(size)]
            if grown[axis] <= length and sampled[centre(sampled.shape, grown)].all():
                size = grown
    return size


def _regridded(kspace: Tensor, pattern: Pattern, width: int, backend: BackendName) -> Tensor:
    """Fit small coil images to the samples near the centre, and return their spectra."""
    small = [min(n, width + 8) for n in pattern.shape]
    zoom = pattern.samples.new_tensor([n / m for n, m in zip(pattern.shape, small, strict=True)])
    points = (pattern.samples * zoom).reshape(-1, len(small))
    near = (points.abs() <= math.pi).all(-1)
    if not near.any():
        return kspace.new_zeros(len(kspace), *[0] * len(small))
    samples = kspace.reshape(len(kspace), -1, len(points)).mean(1)[:, near]
    problem = Problem(NUFFT(small, points[near], backend=backend), samples)
    with torch.no_grad():
        images = solve(problem, cg, problem.gridding, max_iter=15).x
    return resize(fft(images, len(small)), [min(n, width) for n in small])
