"""Regularizers across breathing states, and temporal weights that follow the contrast agent."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kweave.operators.differences import Differences
from kweave.operators.grid import Grid
from kweave.operators.warp import Warp, WarpedDifferences
from kweave.regularizers.potentials import Potential
from kweave.regularizers.term import Term


def across_states(grid: Grid, weight: float, potential: Potential, cycle: bool) -> Term:
    """weight·Σ ψ(|x[b + 1] − x[b]|), the term of XD-GRASP (Feng et al. 2016)."""
    offset = tuple(int(axis == "b") for axis in grid.axes)
    return Term(weight, Differences(grid.shape, cycle, [offset]), potential)


def motion_informed(
    grid: Grid,
    weight: float,
    potential: Potential,
    pairs: Sequence[tuple[int, int]],
    displacements: Tensor,
    confidence: Tensor | None = None,
    phase: Tensor | None = None,
) -> Term:
    """(weight/2)·Σ confidence·ψ(|x[target] − W x[source]|) over the pairs (Le 2017, eq. 6.8).

    Each pair has a displacement, (axis, *spatial) in pixels, and a confidence for each pixel.
    Tissue that has left the image has none. The half is there because pairs come in both
    directions: without motion, this is `across_states`. For `phase`, see `Warp`.
    """
    warps = [Warp(displacement, phase) for displacement in displacements]
    weights = torch.stack([warp.inside for warp in warps]) / 2
    weights = weights if confidence is None else weights * confidence
    shape = grid.shape[grid.axes.index("b") :]
    weights = weights.reshape(len(pairs), *[1] * (len(shape) - 1 - grid.ndim), *grid.spatial)
    return Term(weight, WarpedDifferences(shape, pairs, warps), potential, weights)


def temporal_weights(first: Tensor, grid: Grid, bolus: float, spatial: float) -> Tensor:
    """Return weights β(t)·λ(r) for the steps in time, from a first series (Le 2017, 7.17, 7.19).

    β falls to 1/(1 + bolus) where the total magnetization changes fastest. λ falls to
    1/(1 + spatial) in the pixels that vary most.
    """
    frames = first.abs().movedim(grid.axes.index("t"), 0)
    frames = frames.reshape(len(frames), -1, *grid.spatial).mean(1)
    total = frames.flatten(1).sum(1)
    change = total.diff(append=total[-1:]).abs().reshape(-1, *[1] * grid.ndim)
    variation = frames.std(0, correction=0)
    for axis in range(grid.ndim):  # streaks and noise vary too, but not smoothly
        variation = (variation.roll(1, axis) + 2 * variation + variation.roll(-1, axis)) / 4
    high = variation.flatten().topk(variation.numel() // 100 + 1).values[-1]
    in_time = 1 + bolus * change / (float(change.max()) or 1.0)
    return 1 / (in_time * (1 + spatial * (variation / (float(high) or 1.0)).clamp_max(1)))
