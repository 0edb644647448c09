"""Convex potentials ψ(|z|), summed over coefficients or over groups of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from kweave.operators.linalg import squared_magnitude


@dataclass(frozen=True, kw_only=True)
class Potential(ABC):
    """A function of magnitude. With `group`, that is the 2-norm along this negative axis."""

    group: int | None = None

    @property
    @abstractmethod
    def curvature(self) -> float | None:
        """The largest second derivative, or None where the potential has a corner."""

    @abstractmethod
    def value(self, t: Tensor) -> Tensor:
        """Return ψ(t)."""

    @abstractmethod
    def slope_ratio(self, t: Tensor) -> Tensor | float:
        """Return ψ′(t)/t, the curvature of the tightest quadratic majorizer at t."""

    @abstractmethod
    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor | float:
        """Return s/t, where s minimizes ½(s − t)² + step·ψ(s)."""

    def magnitude(self, z: Tensor) -> Tensor:
        """Return |z|, kept just above zero so that ratios and derivatives stay finite."""
        squares = squared_magnitude(z)
        if self.group is not None:
            squares = squares.sum(self.group, keepdim=True)
        return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()

    def gradient(self, z: Tensor) -> Tensor:
        return z * self.slope_ratio(self.magnitude(z))

    def prox(self, z: Tensor, step: Tensor | float) -> Tensor:
        return z * self.shrinkage(self.magnitude(z), step)


@dataclass(frozen=True)
class L1(Potential):
    """ψ(t) = t."""

    @property
    def curvature(self) -> None:
        return None

    def value(self, t: Tensor) -> Tensor:
        return t

    def slope_ratio(self, t: Tensor) -> Tensor:
        return 1 / t

    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor:
        return (t - step).clamp_min(0) / t


@dataclass(frozen=True)
class Quadratic(Potential):
    """ψ(t) = t²/2."""

    @property
    def curvature(self) -> float:
        return 1.0

    def value(self, t: Tensor) -> Tensor:
        return t.square() / 2

    def slope_ratio(self, t: Tensor) -> float:
        return 1.0

    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor | float:
        return 1 / (1 + step)

    def gradient(self, z: Tensor) -> Tensor:
        return z


@dataclass(frozen=True)
class _Rounded(Potential):
    """Quadratic well below `delta`, and of slope 1 well above it."""

    delta: float

    @property
    def curvature(self) -> float:
        return 1 / self.delta


class Huber(_Rounded):
    """ψ(t) = t²/(2δ) up to δ, and t − δ/2 beyond."""

    def value(self, t: Tensor) -> Tensor:
        return torch.where(t < self.delta, t.square() / (2 * self.delta), t - self.delta / 2)

    def slope_ratio(self, t: Tensor) -> Tensor:
        return 1 / t.clamp_min(self.delta)

    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor:
        return 1 - step / t.clamp_min(self.delta + step)


class Fair(_Rounded):
    """ψ(t) = t − δ·log(1 + t/δ)."""

    def value(self, t: Tensor) -> Tensor:
        return t - self.delta * torch.log1p(t / self.delta)

    def slope_ratio(self, t: Tensor) -> Tensor:
        return 1 / (t + self.delta)

    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor:
        # The positive root of s² − b·s − δt, in whichever form does not cancel.
        b = t - self.delta - step
        total = b.abs() + (b.square() + 4 * self.delta * t).sqrt()
        return torch.where(b > 0, total / (2 * t), 2 * self.delta / total)
