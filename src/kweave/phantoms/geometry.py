"""Coordinates, shapes and textures that do not depend on the grid they are drawn on."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kweave.operators.base import Shape


def coordinates(shape: Shape) -> list[Tensor]:
    """Return each axis's pixel positions, from −1 to 1 over the field of view, set to broadcast."""
    return [
        (2 * (torch.arange(n) - n // 2) / n).reshape(-1, *[1] * (len(shape) - 1 - axis))
        for axis, n in enumerate(shape)
    ]


def ellipsoid(points: Sequence[Tensor], centre: Sequence[float], radii: Sequence[float]) -> Tensor:
    """Return a distance from `centre` that is 1 on the surface."""
    squares = (((p - c) / r) ** 2 for p, c, r in zip(points, centre, radii, strict=True))
    return torch.as_tensor(sum(squares)).sqrt()


def random_field(
    points: Sequence[Tensor], rng: np.random.Generator, high: float, low: float = 0.0
) -> Tensor:
    """Return smooth noise of variance 1, with `low` to `high` cycles over the field of view."""
    # Steps of half a cycle keep opposite borders independent.
    cycles = np.arange(-math.ceil(2 * high), math.ceil(2 * high) + 1) / 2
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*[cycles] * len(points), sparse=True)))
    band = (low <= radius) & (radius <= high)
    spectrum = np.zeros(band.shape, np.complex64)
    spectrum[band] = rng.normal(size=(band.sum(), 2)) @ [1, 1j] / math.sqrt(band.sum())
    field = torch.from_numpy(spectrum)
    for positions in points:
        waves = torch.outer(torch.from_numpy(cycles).float(), positions.flatten())
        field = torch.tensordot(field, torch.exp(1j * math.pi * waves), dims=([0], [0]))
    return field.real


def resample(image: Tensor, shape: Shape) -> Tensor:
    """Bring the trailing axes to `shape` with a tent filter, keeping the origin in place."""
    image = image if image.is_complex() or image.is_floating_point() else image.float()
    for axis, new in enumerate(shape, -len(shape)):
        if (old := image.shape[axis]) != new:
            targets = ((torch.arange(new) - new // 2) * old / new + old // 2).clamp(0, old - 1)
            tent = (1 - (torch.arange(old)[:, None] - targets).abs() / max(1, old / new)).relu()
            image = (image.movedim(axis, -1) @ (tent / tent.sum(0)).to(image)).movedim(-1, axis)
    return image


def nearest(labels: Tensor, shape: Shape) -> Tensor:
    """Bring the trailing axes to `shape` without mixing values."""
    for axis, new in enumerate(shape, -len(shape)):
        old = labels.shape[axis]
        index = ((torch.arange(new) - new // 2) * old / new).round().long() + old // 2
        labels = labels.index_select(axis, index.clamp(0, old - 1))
    return labels
