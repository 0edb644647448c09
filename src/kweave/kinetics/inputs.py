"""Input functions: the concentration in the plasma that feeds a tissue."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kweave.errors import InputError

MINUTE = 60.0
# Seconds between the samples of a formula. The narrowest bolus has a deviation of 3.3 s.
_STEP = 0.1


def population(time: Tensor) -> Tensor:
    """Return the aorta's plasma concentration, `time` s after arrival (Le 2017, eq. 5.83)."""
    t = time / MINUTE
    first = 7.5527 * torch.exp(-((t - 0.171) ** 2) / 0.00605)
    second = 1.003 * torch.exp(-((t - 0.364) ** 2) / 0.035912)
    washout = 1.064 * torch.exp(-0.083 * t) * torch.sigmoid(37.772 * (t - 0.482))
    return torch.where(t >= 0, first + second + washout, 0)


def parker(time: Tensor, hematocrit: float = 0.0) -> Tensor:
    """Return the concentration in blood (Parker et al. 2006), or in plasma given a `hematocrit`."""
    t = time / MINUTE
    blood = 1.050 * torch.exp(-0.1685 * t) * torch.sigmoid(38.078 * (t - 0.483))
    for area, centre, width in ((0.809, 0.17046, 0.0563), (0.330, 0.365, 0.132)):
        peak = area / (width * math.sqrt(2 * math.pi))
        blood = blood + peak * torch.exp(-(((t - centre) / width) ** 2) / 2)
    return torch.where(t >= 0, blood / (1 - hematocrit), 0)


@dataclass(frozen=True)
class Input:
    """A concentration: zero before its first sample, linear between samples, and level after.

    Examples
    --------
    >>> step = Input(torch.tensor([0.0, 60.0]), torch.ones(2))
    >>> round(float(step.convolved(1.0, torch.tensor([60.0]))), 4)  # 1 − 1/e
    0.6321
    """

    time: Tensor
    values: Tensor

    def __post_init__(self) -> None:
        for name in ("time", "values"):
            samples = torch.as_tensor(getattr(self, name), dtype=torch.float64)
            object.__setattr__(self, name, samples.contiguous())
        if self.time.ndim != 1 or self.time.shape != self.values.shape or len(self.time) < 2:
            raise InputError("an input function needs two or more times, with a value for each.")
        if not (self.values.isfinite().all() and (self.time.diff() > 0).all()):
            raise InputError("an input function needs finite values at increasing times.")

    @classmethod
    def of(cls, formula: Callable[[Tensor], Tensor], end: float, arrival: float = 0.0) -> "Input":
        """Sample a formula such as `population`, from the bolus's `arrival` until `end`."""
        count = max(2, math.ceil((end - arrival) / _STEP) + 1)
        since = _STEP * torch.arange(count, dtype=torch.float64)
        return cls(arrival + since, formula(since))

    def __call__(self, time: Tensor) -> Tensor:
        time = time.to(self.time)
        index = (torch.searchsorted(self.time, time.contiguous()) - 1).clamp(0, len(self.time) - 2)
        share = (time - self.time[index]) / self.time.diff()[index]
        between = torch.lerp(self.values[index], self.values[index + 1], share.clamp(max=1))
        return torch.where(time >= self.time[0], between, 0)

    def convolved(self, rate: Tensor | float, time: Tensor) -> Tensor:
        """Return ∫ c(s)·exp(−rate·(t − s)) ds in mM·min, exactly.

        The leading axes of `time` broadcast against the axes of `rate`.
        """
        rate = torch.as_tensor(rate, dtype=torch.float64).to(self.time)[..., None] / MINUTE
        time, steps = time.to(self.time), self.time.diff()
        gains = _piece(rate, steps, self.values[:-1], self.values[1:]).movedim(-1, 0)
        decays = torch.exp(-rate * steps).movedim(-1, 0)
        totals = [torch.zeros_like(gains[0])]
        for gain, decay in zip(gains, decays, strict=True):
            totals.append(torch.addcmul(gain, decay, totals[-1]))
        index = (torch.searchsorted(self.time, time.contiguous(), right=True) - 1).clamp_min(0)
        since = (time - self.time[index]).clamp_min(0)
        leading = torch.broadcast_shapes(rate.shape[:-1], time.shape[:-1])
        before = torch.stack(totals, -1).expand(*leading, -1).gather(-1, index.expand(*leading, -1))
        latest = _piece(rate, since, self.values[index], self(time))
        return (before * torch.exp(-rate * since) + latest) / MINUTE

    def transported(self, transit: float, delay: float = 0.0) -> "Input":
        """Return the input downstream: convolved with exp(−(t − delay)/transit)/transit."""
        if transit == 0:
            return Input(self.time + delay, self.values)
        time = Input.of(torch.zeros_like, float(self.time[-1]), float(self.time[0])).time
        return Input(time + delay, MINUTE / transit * self.convolved(MINUTE / transit, time))


def _piece(rate: Tensor, length: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Integrate a straight piece against an exponential that ends at 1."""
    x = rate * length
    small = x < 1e-4  # where the closed form cancels
    safe = torch.where(small, 1, x)
    mean = torch.where(small, 1 - x / 2 + x**2 / 6, -torch.expm1(-safe) / safe)
    ramp = torch.where(small, 1 / 2 - x / 6 + x**2 / 24, (1 - mean) / safe)
    return length * (first * mean + (last - first) * ramp)
