"""Cartesian sampling that changes from frame to frame."""

import math

import numpy as np
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt
from scipy.spatial import KDTree

from kweave.errors import InputError
from kweave.operators.grid import Grid
from kweave.sampling.masks import Acceleration, poisson
from kweave.sampling.pattern import Pattern
from kweave.traits import declares


@declares("cartesian")
def subframes(
    grid: Grid,
    rng: np.random.Generator,
    *,
    acceleration: Acceleration,
    group: PositiveInt = 3,
    calibration: NonNegativeInt | None = None,
    decay: NonNegativeFloat = 4.0,
) -> Pattern:
    """A new Poisson disc for each `group` of subframes, dealt out among them (Le 2017, 5.4.1).

    A group covers the centre of k-space once, and takes no location twice. So it has at most
    `acceleration` subframes.
    """
    if grid.axes[: -grid.ndim] != "t":
        raise InputError(
            f"sampling=subframes needs a series in time, but the image has the axes {grid.axes}. "
            "Try lesion=moderate or data=pincat."
        )
    group = min(group, int(acceleration))
    frames, plane = grid.shape[0], grid.spatial[:2]
    masks = np.zeros((math.ceil(frames / group), group, *plane), bool)
    for mask in masks:
        disc = poisson(
            plane, rng, acceleration=acceleration / group, calibration=calibration, decay=decay
        )
        points = rng.permutation(np.argwhere(disc.samples.numpy()))
        mask[rng.permutation(group)[_deal(points, group)], *points.T] = True
    planes = torch.from_numpy(masks).flatten(0, 1)[:frames]
    planes = planes if grid.ndim == 2 else planes[..., None].repeat(1, 1, 1, grid.shape[-1])
    return Pattern(grid.spatial, planes)


def _deal(points: np.ndarray, hands: int) -> np.ndarray:
    """Give each point in turn to the hand whose points lie farthest from it, up to equal shares."""
    _, nearest = KDTree(points).query(points, range(1, min(4 * hands, len(points)) + 1))
    dealt = [-1] * len(points)
    room = [len(range(hand, len(points), hands)) for hand in range(hands)]
    for point, neighbours in enumerate(nearest.tolist()):
        free = [hand for hand in range(hands) if room[hand]]
        for neighbour in neighbours:
            if len(free) > 1 and dealt[neighbour] in free:
                free.remove(dealt[neighbour])
        dealt[point] = max(free, key=room.__getitem__)
        room[dealt[point]] -= 1
    return np.array(dealt)
