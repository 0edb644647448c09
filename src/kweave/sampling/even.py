"""Masks that follow a density as evenly as the grid allows, with an exact number of readouts."""

import torch
from torch import Tensor

from kweave.sampling.trajectories import GOLDEN_RATIO

# Its first two negative powers are the steps that spread points most evenly over a plane.
_PLASTIC_NUMBER = 1.324717957244746


def probabilities(log_density: Tensor, fixed: Tensor, count: int) -> Tensor:
    """Scale each row of a density to the sum `count`, with 1 where `fixed` and nowhere more.

    Examples
    --------
    >>> probabilities(torch.tensor([8.0, 1, 3]).log(), torch.tensor([False] * 3), 2)
    tensor([1.0000, 0.2500, 0.7500])
    """
    full = fixed.expand(log_density.shape)
    while True:
        shares = log_density.masked_fill(full, -1e4).softmax(-1)
        chances = (count - full.sum(-1, True)) * shares
        if not (chances > 1).any():
            return chances.masked_fill(full, 1)
        full = full | (chances > 1)


def evenly(chances: Tensor, offset: float = 0.5) -> Tensor:
    """Take each of (frame, *encodes) with its chance. A frame takes as many as they add up to.

    A line is taken whenever the running sum of the chances passes a whole number. In a series the
    sum runs over the frames, which then fill each other's gaps. There, and in a plane, the sums
    start from a quasi-periodic pattern that keeps neighbours apart. `offset` is added to all.
    """
    chances = chances.detach().double()
    counts = chances.flatten(1).sum(1).round()
    place = torch.meshgrid(*(torch.arange(n).to(chances) for n in chances.shape[1:]), indexing="ij")
    if len(place) == 2:
        sums = chances.cumsum(0) + place[0] / _PLASTIC_NUMBER + place[1] / _PLASTIC_NUMBER**2
    else:
        sums = (
            chances.cumsum(0) + place[0] / GOLDEN_RATIO if len(chances) > 1 else chances.cumsum(1)
        )
    # A sum has just passed a whole number where its fraction is under the last chance.
    due = chances / ((sums + offset) % 1 + 1e-12)
    return highest(due.masked_fill(chances >= 1, torch.inf), counts)


def highest(scores: Tensor, counts: Tensor | int) -> Tensor:
    """Return where each frame of (frame, *encodes) has its so many highest scores."""
    ranks = scores.flatten(1).argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    return (ranks < torch.as_tensor(counts, device=scores.device).reshape(-1, 1)).view_as(scores)
