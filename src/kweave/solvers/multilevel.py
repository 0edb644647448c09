"""A preconditioner for unknowns that are coupled within each voxel, and smoothed across voxels."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

# Each level joins this many cells of the one before along each axis.
_FACTOR = 3


def widths(shape: tuple[int, ...]) -> list[int]:
    """Return the side of a cell on each level, from one voxel to about the whole image."""
    return [_FACTOR**level for level in range(max(1, math.ceil(math.log(max(shape), _FACTOR))))]


def spread(cells: Tensor, width: int, shape: tuple[int, ...]) -> Tensor:
    """Give each voxel of `shape` the value of its cell."""
    for axis, n in enumerate(shape, -len(shape)):
        cells = cells.index_select(axis, torch.arange(n, device=cells.device) // width)
    return cells


def multilevel(
    blocks: Tensor, gains: list[float], penalty: Tensor, damping: float, ndim: int
) -> Callable[[Tensor], Tensor]:
    """Return about the inverse of gain·blocks + penalty + damping (Bramble, Pasciak and Xu 1990).

    It sums the inverse blocks of single voxels and of ever larger cells, which also join the
    states. Without the cells, a heavy penalty would hold a map's mean where it started.

    Parameters
    ----------
    blocks
        (*states, unknown, unknown, *space).
    gains
        For each of `widths`, the factor on the blocks of an image that is constant in each cell.
    penalty
        (*states, unknown, *space), the diagonal of a penalty on differences. Only those across a
        cell's border count for the cell.
    """
    axis, inverses = -ndim - 1, []
    count = torch.ones_like(penalty)
    for level, gain in enumerate(gains):
        if level:
            blocks, count = _pooled(blocks, ndim, 2), _pooled(count, ndim, 1)
            penalty = _pooled(penalty, ndim, 1) / _FACTOR
        diagonal = torch.diag_embed((penalty + damping * count).movedim(axis, -1))
        inverse = torch.linalg.inv(gain * blocks.movedim((axis - 1, axis), (-2, -1)) + diagonal)
        inverses.append(inverse.movedim((-2, -1), (axis - 1, axis)).contiguous())

    def apply(r: Tensor, level: int = 0) -> Tensor:
        z = (inverses[level] * r.unsqueeze(axis - 1)).sum(axis)
        if level + 1 < len(inverses):
            z += spread(apply(_pooled(r, ndim, 1), level + 1), _FACTOR, r.shape[-ndim:])
        return z

    return apply


def _pooled(values: Tensor, ndim: int, own: int) -> Tensor:
    """Sum over the states, which precede `own` axes, and over each cell of the next level."""
    values = values.reshape(-1, *values.shape[-ndim - own :]).sum(0)
    for axis in range(-ndim, 0):
        padded = pad(values, [0, 0] * (-1 - axis) + [0, -values.shape[axis] % _FACTOR])
        values = padded.unflatten(axis, (-1, _FACTOR)).sum(axis)
    return values
