"""How far the samples of a trajectory are from a target density, or from a path."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.stats import qmc

from kweave.sampling.curves import arc_length
from kweave.sampling.densities import draw

_POINTS, _CLUSTERS = 2**16, 2**10


def representatives(density: np.ndarray) -> np.ndarray:
    """Return evenly spread points of a density, in radians per pixel. They are not random."""
    uniform = qmc.Sobol(1 + density.ndim, scramble=False).random(4 * _POINTS)
    return draw(density, uniform + 0.5 / len(uniform))


def wasserstein(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Wasserstein-2 distance between two sets of (point, axis), in their units.

    Each set is reduced to 1,024 clusters of equal mass, whose centres are matched exactly.
    """
    a, b = _clusters(first), _clusters(second)
    # Scaling either set leaves the best matching as it is, and like spreads find it much sooner.
    like_a, like_b = ((x - x.mean(0)) / (x.std(0).max() or 1) for x in (a, b))
    cost = np.square(like_a[:, None] - like_b).sum(-1)
    return float(np.sqrt(np.square(a - b[linear_sum_assignment(cost)[1]]).sum(1).mean()))


def histogram(points: np.ndarray, bins: int) -> np.ndarray:
    """Return the share of (point, axis), in radians per pixel, in each bin of k-space."""
    limits = [(-np.pi * (1 + 1e-9), np.pi * (1 + 1e-9))] * points.shape[1]
    return np.histogramdd(points, bins, limits)[0] / len(points)


def total_variation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of one histogram that is not in the other, from 0 to 1."""
    return max(0.0, 1 - float(np.minimum(first, second).sum()))


def deviation(points: np.ndarray, path: np.ndarray) -> float:
    """Return how far the furthest of (point, axis) is from a polygon of (vertex, axis)."""
    length = arc_length(path)
    cuts = np.union1d(length, np.linspace(0, length[-1], 4 * len(points)))
    vertices = np.stack([np.interp(cuts, length, coordinate) for coordinate in path.T], -1)
    edges = np.diff(vertices, axis=0, append=vertices[-1:])

    def to_edges(points: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        offset, edge = points[..., None, :] - vertices[chosen], edges[chosen]
        share = (offset * edge).sum(-1) / np.square(edge).sum(-1).clip(1e-300)
        return np.linalg.norm(offset - share.clip(0, 1)[..., None] * edge, axis=-1).min(-1)

    # With edges cut short, the nearest one begins at a near vertex, except where many cross.
    near = KDTree(vertices).query(points, range(1, 1 + min(8, len(vertices))))[1]
    bounds, furthest = to_edges(points, near), 0.0
    for index in np.argsort(-bounds):
        if bounds[index] <= furthest + 1e-9 * length[-1]:
            break
        furthest = max(furthest, float(to_edges(points[index], slice(None))))
    return furthest


def _clusters(points: np.ndarray) -> np.ndarray:
    """Halve the points again and again, along each axis in turn, and return the centres."""
    count = _POINTS * -(-len(points) // _POINTS)
    groups = points[np.arange(count) * len(points) // count][None]
    for level in range(_CLUSTERS.bit_length() - 1):
        order = groups[..., level % points.shape[1]].argpartition(groups.shape[1] // 2, axis=1)
        groups = np.take_along_axis(groups, order[..., None], 1)
        groups = groups.reshape(2 * len(groups), -1, points.shape[1])
    return groups.mean(1)
