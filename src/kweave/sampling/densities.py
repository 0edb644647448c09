"""Target sampling densities: arrays that sum to 1, on a grid over k-space that is centred as usual.

A density's grid spans k-space whatever its shape, which need not be the image's.
"""

import math
from functools import reduce

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from kweave.clock import late_import
from kweave.errors import InputError
from kweave.operators.base import Shape


def polynomial(shape: Shape, *, power: NonNegativeFloat = 3.0) -> np.ndarray:
    """(1 − |k|/kmax)^power inside the disc or ball (Lustig et al. 2007)."""
    fine = (255 if len(shape) == 2 else 95,) * len(shape)
    radius = radii(fine) / math.pi
    return normalized(np.where(radius < 1, np.abs(1 - radius) ** power, 0))


def wavelet(shape: Shape, *, family: str = "sym8", levels: PositiveInt = 4) -> np.ndarray:
    """The largest squared magnitude that any wavelet has at each frequency.

    This density needs the fewest samples to recover an image that is sparse in those wavelets
    (Chauffert et al. 2014, fig. 2a).
    """
    pywt = late_import("pywt")
    if family not in {name for f in ("haar", "db", "sym", "coif") for name in pywt.wavelist(f)}:
        raise InputError(f"{family} is not an orthogonal wavelet. Choose haar, dbN, symN or coifN.")
    filters = np.array(pywt.Wavelet(family).filter_bank[:2])
    coarse, density = [np.ones(n) for n in shape], np.zeros(shape)
    for level in range(levels):
        bands = []
        for axis, n in enumerate(shape):
            phases = np.outer(np.arange(filters.shape[1]), 2**level * frequencies(n))
            bands.append(coarse[axis] * np.abs(filters @ np.exp(-1j * phases)) ** 2)
        coarse = [low for low, _ in bands]
        for choice in list(np.ndindex((2,) * len(shape)))[level < levels - 1 :]:
            spectra = (band[high] for band, high in zip(bands, choice, strict=True))
            density = np.maximum(density, reduce(np.multiply.outer, spectra))
    return normalized(density)


def normalized(values: np.ndarray) -> np.ndarray:
    """Scale weights to a sum of 1."""
    if np.iscomplexobj(values) or values.min() < 0 or not values.any():
        raise InputError("a density is real, nowhere negative, and somewhere positive.")
    values = values.astype(float) / values.max()
    return values / values.sum()


def frequencies(count: int) -> np.ndarray:
    """Return the centres of the cells along one axis, in radians per pixel."""
    return 2 * math.pi / count * (np.arange(count) - count // 2)


def radii(shape: Shape) -> np.ndarray:
    """Return each cell's distance from the centre, in radians per pixel."""
    return np.sqrt(reduce(np.add.outer, (frequencies(n) ** 2 for n in shape)))


def draw(density: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Turn (point, 1 + axis) numbers that are uniform on [0, 1) into points of this density."""
    total = density.cumsum()
    cells = np.searchsorted(total, uniform[:, 0] * total[-1], side="right")
    shape = np.array(density.shape)
    position = np.stack(np.unravel_index(cells, density.shape), -1) + uniform[:, 1:] - 0.5
    points = 2 * math.pi / shape * (position - shape // 2)
    # On an even axis, half of the first cell lies beyond the edge, and so at the opposite one.
    return np.where(points < -math.pi, points + 2 * math.pi, points)
