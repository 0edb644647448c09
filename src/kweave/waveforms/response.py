"""The gradient system's measured response: where a scanner really goes (Vannesjo et al. 2013)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kweave.errors import InputError, dimensions

# Seconds over which a shot is continued at each end. A response has died away by then.
_MARGIN = 1e-3
# Hz: a frequency that any gradient system follows, and the range in which its gain first halves.
_SLOW, _BANDWIDTHS = 100.0, (1e3, 1e5)
_HIGHEST, _LONGEST_DELAY, _GAIN_ERROR = 5e6, 2e-4, 0.1
# A static gain this near 1 is within the error of its measurement.
_CALIBRATED = 2e-3


@dataclass(frozen=True, eq=False)
class GradientResponse:
    """The transfer function H of each gradient axis. A delay τ is exp(−2πi·f·τ).

    Attributes
    ----------
    frequency
        In Hz. The response to a real gradient is real, so H(−f)* is averaged with H(f).
    response
        (x y z, frequency). Beyond the last frequency, its gain and its delay stay as they are.
    """

    frequency: np.ndarray
    response: np.ndarray

    def __post_init__(self) -> None:
        frequency, response = self.frequency, self.response
        if frequency.ndim != 1 or response.shape != (3, len(frequency)):
            raise InputError(
                f"the response is {dimensions(response.shape)}, but must be (x y z, frequency): "
                f"3 x {frequency.size}."
            )
        if not (np.isfinite(frequency).all() and np.isfinite(response).all()):
            raise InputError("the frequency or the response holds NaN or infinite values.")
        if (frequency > 0).sum() < 2:
            raise InputError("the response needs at least two frequencies above 0 Hz.")
        if not _BANDWIDTHS[0] < (top := frequency.max()) < _HIGHEST:
            raise InputError(
                f"the frequency ends at {top:.4g} Hz, where a response spans 10 to 500 kHz. Its "
                f"unit must be Hz{', not kHz' if top <= _BANDWIDTHS[0] else ''}."
            )
        grid = np.sort(frequency[frequency > 0])
        for name, slow, gains in zip("xyz", self.at(_SLOW), np.abs(self.at(grid)), strict=True):
            if abs(slow.real - 1) > _GAIN_ERROR:
                raise InputError(
                    f"the gain along {name} is {slow.real:.3g} at {_SLOW:g} Hz, but a scanner's is "
                    "near 1. The response is the measured gradient over the nominal one."
                )
            halved = grid[gains < 0.5][:1]
            if halved.size and not _BANDWIDTHS[0] < halved[0] < _BANDWIDTHS[1]:
                raise InputError(
                    f"the gain along {name} halves at {halved[0]:.4g} Hz, where a scanner's does "
                    "at 5 to 50 kHz. The unit of frequency must be Hz, not kHz or rad/s."
                )
            if abs(delay := -np.angle(slow) / (math.tau * _SLOW)) > _LONGEST_DELAY:
                raise InputError(
                    f"the delay along {name} is {1e6 * delay:.4g} µs, where a scanner's is a few. "
                    "The unit of frequency must be Hz."
                )

    @classmethod
    def typical(cls) -> "GradientResponse":
        """Return a stand-in for a measurement: a delay of 7 µs, and a gain of 0.8 at 10 kHz."""
        frequency = np.linspace(0, 1e5, 1001)
        response = np.exp(-1j * math.tau * 7e-6 * frequency) / np.hypot(1, 0.75 * frequency / 1e4)
        return cls(frequency, np.stack([response] * 3))

    def at(self, frequency: np.ndarray | float) -> np.ndarray:
        """Return (x y z, *frequency), interpolated in gain and phase.

        A measurement divides by its test pulses' spectrum, so far out it is noise, with spikes of
        any height. Once the gain has halved, it is therefore not let to rise again.
        """
        order = self.frequency.argsort()
        given, response = self.frequency[order], self.response[:, order]
        known, values = given[given > 0], response[:, given > 0]
        mirrored = np.array([np.interp(-known, given, axis).conj() for axis in response])
        values = np.where(-known >= given[0], (values + mirrored) / 2, values)
        least = np.minimum.accumulate(np.abs(values), 1)
        gains = [
            np.interp(frequency, known, g) for g in np.where(least < 0.5, least, np.abs(values))
        ]
        phases = [
            np.interp(frequency, np.r_[0, known], np.unwrap(np.angle(np.r_[1, axis])))
            for axis in values
        ]
        beyond = np.maximum(frequency / known[-1], 1)
        return np.asarray(np.array(gains) * np.exp(1j * np.array(phases) * beyond))

    def played(self, points: Tensor, dwell: float) -> Tensor:
        """Return where (shot, sample, axis) really are, in their own unit, with x last.

        k is the integral of the gradient, so it passes through the same filter. What was played
        around a readout is not known: a shot that starts at the centre of its plane starts from
        rest, and any other is on its way at constant gradient. Autograd follows the points.
        """
        k, count, margin = points.double(), points.shape[-2], math.ceil(_MARGIN / dwell)
        if count < 2:
            return points
        first, last = k[..., 1:2, :] - k[..., :1, :], k[..., -1:, :] - k[..., -2:-1, :]
        moving = k[..., :1, -2:].norm(dim=-1) > first[..., -2:].norm(dim=-1)
        steps = torch.arange(1, margin + 1).to(k)[:, None]
        start = k[..., :1, :]
        # Both continuations fade out smoothly, since the transform joins them.
        fade = torch.cos(math.pi / 2 * (2 * steps / margin - 1).clamp_min(0)).square()
        before = (-steps * first * moving[..., None] * fade).flip(-2)
        after = (k[..., -1:, :] - start + steps * last) * fade
        whole = torch.cat([before, k - start, after], -2)
        length = whole.shape[-2]
        gains = self.at(np.fft.rfftfreq(length, dwell))[: k.shape[-1]][::-1].T.copy()
        spectrum = torch.fft.rfft(whole, dim=-2) * torch.from_numpy(gains).to(k.device)
        moved = torch.fft.irfft(spectrum, length, dim=-2)[..., margin : margin + count, :]
        static = np.where(np.abs(gains[0] - 1) > _CALIBRATED, gains[0].real, 1)
        return (start * torch.from_numpy(static).to(k) + moved).to(points)
