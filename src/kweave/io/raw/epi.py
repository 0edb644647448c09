"""Echo-planar readouts: regridding their ramps, and aligning their two directions."""

from collections.abc import Sequence

import numpy as np
import scipy

# The largest shift of an echo that is searched, in samples of the grid.
_LARGEST_SHIFT = 4
_RIDGE = 1e-4


def regridding(places: np.ndarray, size: int) -> np.ndarray:
    """Return the (sample, size) matrix from samples at `places`, in steps from k = 0, to the grid.

    It fits the projection by least squares, and leaves zero what the readout does not cover.
    """
    grid = np.arange(size) - size // 2
    waves = np.exp(-2j * np.pi * np.outer(places, grid) / size)
    normal = waves.conj().T @ waves + _RIDGE * size * np.eye(size)
    fourier = np.exp(-2j * np.pi * np.outer(grid, grid) / size)
    covered = (grid >= places.min() - 0.51) & (grid <= places.max() + 0.51)
    return (covered[:, None] * fourier @ np.linalg.solve(normal, waves.conj().T)).T


def misalignment(forwards: np.ndarray, backwards: np.ndarray) -> tuple[float, float]:
    """Return how many steps late a forward readout lies, and its phase. Backward ones mirror both.

    The two are (coil, ..., readout) k-space with the lines of one direction each. A ghost spreads
    the image, so the values are those that minimize its ℓ1 norm (after Clare 2003).
    """
    axes = range(1, forwards.ndim)
    first, second = (
        np.fft.fftshift(np.fft.ifftn(k.astype(complex), axes=axes), axes)
        for k in (forwards, backwards)
    )
    power = (np.abs(first) ** 2 + np.abs(second) ** 2).sum(0)
    if not power.any():
        return 0.0, 0.0
    power, cross = power / power.max(), 2 * (first * second.conj()).sum(0) / power.max()
    x = np.fft.fftshift(np.fft.fftfreq(power.shape[-1]))

    def image(values: Sequence[float]) -> np.ndarray:
        turn = np.exp(2j * (2 * np.pi * values[0] * x - values[1]))
        return np.sqrt((power + (cross * turn).real).clip(0))

    def cost(values: Sequence[float]) -> float:
        return float(image(values).mean())

    shifts = np.arange(-_LARGEST_SHIFT, _LARGEST_SHIFT + 0.1, 0.25)
    start = min(((s, p) for s in shifts for p in np.arange(-4, 4) * np.pi / 8), key=cost)
    simplex = np.array(start) + 0.1 * np.eye(3, 2)
    options = {"initial_simplex": simplex, "xatol": 1e-4}
    best = tuple(scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)
    # A quarter turn more swaps the image with its ghost, half a field of view away.
    swapped = (best[0], best[1] + np.pi / 2)
    middle = np.hanning(power.shape[-2])[:, None]
    if cost(swapped) < 1.01 * cost(best):
        best = max(best, swapped, key=lambda values: (middle * image(values) ** 2).sum())
    return float(best[0]), float((best[1] + np.pi / 2) % np.pi - np.pi / 2)
