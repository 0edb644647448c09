"""The density weights of a large volume's or series' trajectory, without a Fourier transform."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from kweave.operators.base import Shape

#: With more voxels, a volume takes the forms that save most on its costly transforms.
LARGE_VOLUME = 2**17
# Tents on a grid so much finer than k-space's blur about as much as the kernel of `NUFFT.density`.
_FINER = 1.25
_STEPS = 5


@torch.enable_grad()
def tent_weights(points: Tensor, shape: Shape) -> Tensor:
    """Divide each weight by the weighted density around its sample (Pipe and Menon 1999).

    The density is spread onto a grid and read back, both linearly. Along an axis on which all
    samples lie on the image's grid, as in a stack, that grid is taken.
    """
    cells = points.detach().float().reshape(-1, len(shape))
    cells = cells * cells.new_tensor(shape) / math.tau
    finer = torch.where((cells - cells.round()).abs().amax(0) < 1e-3, 1.0, _FINER)
    halves = (finer * cells.new_tensor(shape) / 2).ceil() + 1
    places = (cells * finer / halves).flip(-1)[(None,) * len(shape)]

    def read(grid: Tensor) -> Tensor:
        return grid_sample(grid, places, align_corners=True)

    blank = cells.new_zeros(1, 1, *(2 * halves.long() + 1).tolist(), requires_grad=True)
    weights = torch.ones_like(values := read(blank))
    for _ in range(_STEPS):
        (spread,) = torch.autograd.grad(values, blank, weights, retain_graph=True)
        weights = weights / (finer.prod() * read(spread))
    return weights.reshape(points.shape[:-1])
