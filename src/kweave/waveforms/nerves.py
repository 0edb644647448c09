"""Peripheral nerve stimulation, by the convolution model of IEC 60601-2-33.

On each axis, p[n] = Σ h[n − m]·s[m] / s₀ over m ≤ n, for the slew rate s. The kernel is
h[n] = Δt·c / (c + (n + ½)·Δt)², with the chronaxie c. s₀ is the rheobase over the coil's effective
length. The axes add as a root sum of squares, and 1 is the threshold.

The kernel is log-convex and sums to at most 1, so p[n] is a weighted mean of s[n]/s₀, of earlier
values of p, and of zero (Kaluza 1928). A slew rate under L·s₀ therefore never takes p over L,
whatever came before.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Nerves:
    """The `chronaxie` in s, the slew rate s₀ in T/m/s, and the share `limit` that is allowed."""

    chronaxie: float
    threshold: float
    limit: float

    @property
    def safe_slew(self) -> float:
        """The slew rate in T/m/s that keeps to the limit for any length of time."""
        return self.limit * self.threshold

    def kernel(self, count: int, dt: float) -> np.ndarray:
        step = dt / self.chronaxie
        return step / (1 + (np.arange(count) + 0.5) * step) ** 2

    def response(self, slew: np.ndarray, dt: float) -> np.ndarray:
        """Return p on each axis, for slew rates of (..., time, axis) in T/m/s."""
        return convolve(self.kernel(slew.shape[-2], dt), slew) / self.threshold

    def exponentials(self, count: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a few weights w and decays a, for which Σ w·aⁿ is within 2e-5 of h in sum.

        1/(1 + t)² is ∫ r·exp(−r)·exp(−r·t) dr. A fine quadrature of that is a linear system with
        many states, which balanced truncation reduces.
        """
        step, rates = dt / self.chronaxie, np.geomspace(1e-5, 30, 120)
        gains = rates * np.sqrt(np.exp(-rates) * np.log(rates[1] / rates[0]))
        gramian = np.outer(gains, gains) / (rates[:, None] + rates + 1 / (count * step))
        states, kernel = np.linalg.eigh(gramian)[1], self.kernel(count, dt)
        for order in range(2, 17):
            kept = states[:, -order:]
            modes, shapes = np.linalg.eigh(kept.T * rates @ kept)
            decays = np.exp(-step * modes)
            weights = step * np.sqrt(decays) * (gains @ kept @ shapes) ** 2
            if np.abs(decays ** np.arange(count)[:, None] @ weights - kernel).sum() < 2e-5:
                break
        return weights, decays


def convolve(kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Filter (..., time, axis) causally, with a kernel of the same length."""
    size = 2 << (len(kernel) - 1).bit_length()
    spectrum = np.fft.rfft(kernel, size)[:, None] * np.fft.rfft(values, size, -2)
    return np.fft.irfft(spectrum, size, -2)[..., : len(kernel), :]
