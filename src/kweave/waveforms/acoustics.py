"""The spectrum of a sequence's gradients, for comparison with a coil's acoustic resonances."""

from collections.abc import Sequence

import numpy as np

_RESOLUTION = 10.0  # Hz
_HIGHEST = 5e3


def spectrum(gradients: np.ndarray, dt: float) -> np.ndarray:
    """Return rows of frequencies in Hz, and of the share of the energy at each.

    `gradients` are (shot, time, axis). The energies of the repetitions and of the axes are added,
    so this is the envelope of the lines that a steady repetition gives.
    """
    size = max(gradients.shape[1], round(1 / (_RESOLUTION * dt)))
    energy = np.zeros(size // 2 + 1)
    for shot in gradients:
        energy += np.square(np.abs(np.fft.rfft(shot, size, 0))).sum(1)
    energy[1:] *= 2  # the negative frequencies
    return np.stack([np.fft.rfftfreq(size, dt), energy / (energy.sum() or 1.0)])


def share_in(rows: np.ndarray, bands: Sequence[tuple[float, float]]) -> float:
    """Return the share of a `spectrum` that lies in any of the bands."""
    frequencies, energy = rows
    inside = [(low <= frequencies) & (frequencies <= high) for low, high in bands]
    return float(energy[np.any(inside, 0)].sum())


def audible(rows: np.ndarray, bands: Sequence[tuple[float, float]]) -> np.ndarray:
    """Return the low end of a `spectrum`, with all the bands."""
    return rows[:, rows[0] <= max(_HIGHEST, *(1.2 * high for _, high in bands))]
