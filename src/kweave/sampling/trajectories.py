"""Radial and spiral trajectories, as (shot, readout, axis) in radians per pixel."""

import math
from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from kweave.operators.base import Shape
from kweave.sampling.pattern import Pattern

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The two golden means that spread 3D spokes evenly over any window of time (Chan et al. 2009).
_GOLDEN_MEANS = (0.46557123187676802, 0.68232780382801933)


def radial(
    shape: Shape,
    *,
    acceleration: PositiveFloat = 4.0,
    shots: PositiveInt | None = None,
    samples: PositiveInt | None = None,
    order: Literal["uniform", "golden"] = "uniform",
) -> Pattern:
    """Spokes through the centre of k-space, in the plane or over the sphere.

    Without `shots`, there are `acceleration` times fewer than the Nyquist rate asks at the edge.
    """
    size = max(shape)
    shots = shots or math.ceil(math.pi / 2 * size ** (len(shape) - 1) / acceleration)
    samples = samples or 2 * size
    index = torch.arange(shots, dtype=torch.float64)
    if len(shape) == 2:
        angle = math.pi * index / (shots if order == "uniform" else GOLDEN_RATIO)
        directions = torch.stack([angle.sin(), angle.cos()], -1)
    else:
        uniform = order == "uniform"
        height = (index + 0.5) / shots if uniform else index * _GOLDEN_MEANS[0] % 1
        angle = 2 * math.pi * index * (1 / GOLDEN_RATIO if uniform else _GOLDEN_MEANS[1])
        ring = (1 - height**2).sqrt()
        directions = torch.stack([height, ring * angle.sin(), ring * angle.cos()], -1)
    radius = 2 * math.pi / samples * (torch.arange(samples, dtype=torch.float64) - samples // 2)
    return Pattern(shape, trajectory=radius[:, None] * directions[:, None, :])


def spiral(
    shape: Shape,
    *,
    acceleration: PositiveFloat = 3.0,
    shots: PositiveInt = 16,
    samples: PositiveInt | None = None,
    power: PositiveFloat = 1.5,
) -> Pattern:
    """Interleaved spirals from the centre outward, stacked along z in 3D.

    The radius grows as angle^power, so a power above 1 is denser at the centre. On average, the
    turns lie `acceleration` times further apart than the Nyquist rate asks. Samples are evenly
    spaced along the curve.
    """
    size = max(shape[-2:])
    turns = size / (2 * shots * acceleration)
    progress = torch.linspace(0, 1, 16384, dtype=torch.float64)

    def curve(progress: Tensor) -> Tensor:
        return math.pi * progress**power * torch.exp(2j * math.pi * turns * progress)

    length = torch.cat([progress[:1], curve(progress).diff().abs().cumsum(0)])
    samples = samples or max(2, math.ceil(float(length[-1]) * size / math.pi))
    wanted = torch.arange(samples, dtype=torch.float64) * length[-1] / samples
    after = torch.searchsorted(length, wanted, right=True)
    within = (wanted - length[after - 1]) / (length[after] - length[after - 1])
    leaf = curve(torch.lerp(progress[after - 1], progress[after], within))
    turn = torch.exp(2j * math.pi * torch.arange(shots, dtype=torch.float64) / shots)
    plane = torch.view_as_real(turn[:, None] * leaf)
    return Pattern(shape, trajectory=plane if len(shape) == 2 else stack(plane, shape[0]))


def stack(plane: Tensor, depth: int) -> Tensor:
    """Repeat 2D shots at each of `depth` Cartesian positions along z, which varies slowest."""
    kz = 2 * math.pi / depth * (torch.arange(depth).to(plane) - depth // 2)
    heights = kz.reshape(-1, 1, 1, 1).expand(depth, *plane.shape[:2], 1)
    return torch.cat([heights, plane.expand(depth, *plane.shape)], -1).flatten(0, 1)
