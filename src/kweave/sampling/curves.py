"""Rosettes, spirals and tours: paths through k-space, sampled evenly along their length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np
import scipy
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from kweave.clock import late_import
from kweave.errors import InputError
from kweave.operators.base import Shape
from kweave.sampling import densities
from kweave.sampling.pattern import Pattern

Samples = Annotated[int, Field(ge=2)] | None
_MOST_POINTS = 50_000_000


@dataclass(frozen=True)
class Curve(Pattern):
    """A trajectory that keeps the `paths` on which its samples lie, for a designer to follow.

    Each path is (vertex, axis) in radians per pixel. Those of a `polygon` are straight between
    their vertices; the others are smooth curves through them.
    """

    paths: tuple[np.ndarray, ...] = ()
    polygon: bool = False


def rosette(
    shape: Shape,
    *,
    acceleration: PositiveFloat = 2.0,
    shots: PositiveInt | None = None,
    samples: Samples = None,
    petals: Annotated[int, Field(ge=1, le=4096)] = 8,
    ratio: Annotated[float, Field(gt=0, le=16)] = 0.8233 / 1.419,
) -> Curve:
    """Rotated copies of kmax·sin(t)·exp(i·ratio·t) (Noll 1997), stacked along z in 3D."""
    time = np.linspace(0, math.pi * petals, 1024 * petals * math.ceil(ratio) + 1)
    leaf = math.pi * np.sin(time) * np.exp(1j * ratio * time)
    shots = shots or math.ceil(_length(shape[-2:], acceleration) / np.abs(np.diff(leaf)).sum())
    return _rotated(shape, leaf, shots, samples)


def spiral(
    shape: Shape, density: np.ndarray, acceleration: float, shots: int, samples: int | None
) -> Curve:
    """Spirals whose length in each ring follows the density's mass there, stacked along z in 3D.

    At constant speed, time per unit area goes as dθ/dρ, so the angle is the integral of the
    density along the radius ρ. A density that is not radial is averaged over each ring.
    """
    plane = density if density.ndim == 2 else density.sum(0)
    radius, around = np.linspace(0, math.pi, 2048), np.linspace(0, 2 * math.pi, 256, endpoint=False)
    rings = np.stack([np.outer(radius, np.cos(around)), np.outer(radius, np.sin(around))])
    cells = [ring * n / (2 * math.pi) + n // 2 for ring, n in zip(rings, plane.shape, strict=True)]
    profile = scipy.ndimage.map_coordinates(plane, cells, order=1, mode="grid-wrap").mean(1)
    if not (radius * profile).any():
        raise InputError("the density is zero inside the disc that a spiral covers.")
    # Smoothing over a cell takes out the grid's ripple, which would count as curvature.
    profile = scipy.ndimage.gaussian_filter1d(
        profile, 2 * len(radius) / min(plane.shape), mode="nearest"
    )
    mass = (radius * profile).cumsum()
    angle = _length(shape[-2:], acceleration) / shots * (profile.cumsum() - profile[0]) / mass[-1]
    # Beyond nearly all of the mass, the curve would only run straight out to the edge.
    end = int(np.searchsorted(mass, 0.9995 * mass[-1])) + 1
    progress = angle[:end] + 4 * radius[:end]
    fine = np.linspace(0, progress[-1], math.ceil(100 * progress[-1]) + 2)
    distance, turn = scipy.interpolate.CubicSpline(progress, np.stack([radius, angle], -1)[:end])(
        fine
    ).T
    return _rotated(shape, distance.clip(0, math.pi) * np.exp(1j * turn), shots, samples)


def tour(
    density: np.ndarray, rng: np.random.Generator, cities: int, shots: int = 1
) -> list[np.ndarray]:
    """Return a short path from the centre through random cities, cut into equally long shots.

    A tour's length per volume grows as (cities per volume)^((d − 1)/d), so the cities are drawn
    from density^(d/(d − 1)) (Chauffert et al. 2014, appendix A).
    """
    ndim = density.ndim
    points = densities.draw(density ** (ndim / (ndim - 1)), rng.random((cities, 1 + ndim)))
    points[0] = 0
    path = points[late_import("kweave.sampling.tours").shortest_tour(points)]
    if np.linalg.norm(path[1]) > np.linalg.norm(path[-1]):  # leave out the longer way home
        path[1:] = path[:0:-1].copy()
    length, ends = arc_length(path), along(path, shots + 1)
    cuts = pairwise(np.linspace(0, length[-1], shots + 1))
    return [
        np.vstack([ends[shot], path[(length > start) & (length < stop)], ends[shot + 1]])
        for shot, (start, stop) in enumerate(cuts)
    ]


def cities_for(shape: Shape, density: np.ndarray, acceleration: float) -> int:
    """Return about how many cities make a tour as long as 1/acceleration of the grid's lines."""
    ndim, exponent = density.ndim, density.ndim / (density.ndim - 1)
    # n uniform cities in a unit volume have a tour of about 0.74·n^(1/exponent), in 2D and 3D.
    one_city = 0.74 * 2 * math.pi / density.size ** (1 / ndim)
    one_city /= float((density**exponent).sum()) ** (1 / exponent)
    return max(2, round((_length(shape, acceleration) / one_city) ** exponent))


def sampled(
    shape: Shape, paths: Sequence[np.ndarray], samples: int | None, polygon: bool = False
) -> Curve:
    """Put evenly spaced samples on each path: by default, half a cell apart on the longest."""
    points = traverse(paths, math.pi / max(shape), samples)
    return Curve(shape, trajectory=torch.from_numpy(points), paths=tuple(paths), polygon=polygon)


def traverse(paths: Sequence[np.ndarray], step: float, count: int | None = None) -> np.ndarray:
    """Return (shot, readout, axis) at constant speeds, with `count` points or at most this step."""
    count = count or max(2, math.ceil(max(arc_length(path)[-1] for path in paths) / step) + 1)
    if count * len(paths) > _MOST_POINTS:
        raise InputError(
            f"the trajectory would have {count * len(paths):.2g} points. Choose a shorter curve, "
            "or for task=design check task.speed, hardware.gmax (mT/m) and hardware.dt (s)."
        )
    return np.stack([along(path, count) for path in paths])


def along(path: np.ndarray, count: int) -> np.ndarray:
    """Return points that divide a (vertex, axis) polygon into equal lengths."""
    length = arc_length(path)
    wanted = np.linspace(0, length[-1], count)
    return np.stack([np.interp(wanted, length, coordinate) for coordinate in path.T], -1)


def arc_length(path: np.ndarray) -> np.ndarray:
    """Return the length of a polygon up to each vertex."""
    return np.concatenate([[0], np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()])


def _length(shape: Shape, acceleration: float) -> float:
    """Return the length of the Cartesian grid's lines over the acceleration, in radians."""
    return 2 * math.pi * math.prod(shape) / max(shape) / acceleration


def _rotated(shape: Shape, leaf: np.ndarray, shots: int, samples: int | None) -> Curve:
    leaves = np.exp(2j * math.pi * np.arange(shots) / shots)[:, None] * leaf
    paths = list(np.stack([leaves.real, leaves.imag], -1))
    if len(shape) == 3:
        heights = densities.frequencies(shape[0])
        paths = [np.insert(path, 0, height, axis=1) for height in heights for path in paths]
    return sampled(shape, paths, samples)
