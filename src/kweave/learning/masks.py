"""A smooth density over the phase encodes and the frames, and the hand designs to beat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from kweave.learning.training import Learnable
from kweave.operators.base import Shape
from kweave.operators.grid import Grid
from kweave.sampling import masks, series
from kweave.sampling.even import evenly, highest, probabilities

_RADIAL_KNOTS, _MOST_TIME_KNOTS = 7, 16
#: Of the variable densities that are tried, as in ``sampling.decay``.
DECAYS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
# The steps of the regular patterns that are tried, over the acceleration.
_STEPS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0)


@dataclass(frozen=True)
class Budget:
    """Each frame of a `grid` takes `count` of the `encodes`, and among them a centre so wide."""

    grid: Grid
    encodes: Shape
    count: int
    calibration: int | None

    @property
    def frames(self) -> int:
        return math.prod(self.grid.shape[: -self.grid.ndim])

    @property
    def acceleration(self) -> float:
        return math.prod(self.encodes) / self.count

    @cached_property
    def centre(self) -> Tensor:
        return torch.from_numpy(masks.calibration_block(self.encodes, self.calibration, self.count))

    @cached_property
    def places(self) -> Tensor:
        """The (axis, *encodes) coordinates, with the edge of k-space at 1."""
        axes = ((torch.arange(n).double() - n // 2) / (n / 2) for n in self.encodes)
        return torch.stack(torch.meshgrid(*axes, indexing="ij"))

    def on_grid(self, values: Tensor) -> Tensor:
        """Repeat (frame, *encodes) along the readout."""
        shape, lead = self.grid.shape, self.grid.shape[: -self.grid.ndim]
        readout = [1] * (self.grid.ndim - len(self.encodes))
        return values.reshape(*lead, *self.encodes, *readout).expand(shape).contiguous()

    def hand_designs(self, rng: np.random.Generator) -> Iterator[tuple[str, Tensor]]:
        """Yield regular and random variable-density masks, each with its name.

        What a regular one leaves of the budget goes to the centre.
        """
        lines, plane = len(self.encodes) == 1, (*self.encodes, 1)
        for step in sorted({math.ceil(factor * self.acceleration) for factor in _STEPS}):
            if self.frames > 1:
                lattice = Grid.of(plane[:2], t=self.frames)
                taken = series.lattice(lattice, acceleration=step, lines=lines).samples
            else:
                taken = masks.regular(plane, acceleration=step, calibration=0).samples
            taken = taken.reshape(self.frames, *self.encodes) | self.centre
            if taken.flatten(1).sum(1).max() <= self.count:
                yield f"regular, every {step}", self._filled(taken)
        draw, keys = masks.lines if lines else masks.poisson, {"calibration": self.calibration}
        for decay in DECAYS:
            each = [
                draw(plane, rng, acceleration=self.acceleration, decay=decay, **keys).samples
                for _ in range(self.frames)
            ]
            name = "random lines" if lines else "Poisson disc"
            yield f"{name}, decay {decay:g}", self._filled(torch.stack(each)[..., 0])

    def _filled(self, taken: Tensor) -> Tensor:
        return self.on_grid(highest(2.0 * taken - self.places.norm(dim=0), self.count))


class Density(Learnable):
    """A density whose logarithm is piecewise linear in √|k|, tilted and curved along each axis.

    It starts as (1 + decay·|k|)⁻². With `in_time`, it is piecewise linear from frame to frame too,
    and has no tilt: a bound takes the phase for known, and would leave half of k-space empty.
    """

    def __init__(self, budget: Budget, decay: float, in_time: bool = False) -> None:
        super().__init__()
        self.budget, places = budget, budget.places
        radius = places.norm(dim=0)
        self._first = -2 * torch.log1p(decay * radius)
        bends = [*places.square()[1:], *([] if in_time else places)]
        radial = _tents((radius / radius.max()).sqrt(), _RADIAL_KNOTS)
        self._space = torch.stack([*radial, *bends]).flatten(1)
        knots = min(budget.frames, _MOST_TIME_KNOTS) if in_time else 1
        self._time = _tents(torch.linspace(0, 1, budget.frames).double(), knots).T
        self.control = nn.Parameter(torch.zeros(knots, len(self._space), dtype=torch.float64))

    def forward(self) -> Tensor:
        return self.control

    def chances(self, control: Tensor) -> Tensor:
        """Return the probability of each of (frame, *encodes)."""
        logarithm, budget = self._first.flatten() + self._time @ control @ self._space, self.budget
        chances = probabilities(logarithm, budget.centre.flatten(), budget.count)
        return chances.view(-1, *budget.encodes)

    def mask(self, control: Tensor, offset: float = 0.5) -> Tensor:
        return self.budget.on_grid(evenly(self.chances(control), offset))

    def playable(self) -> Tensor:
        return self.mask(self.control)


def _tents(values: Tensor, count: int) -> Tensor:
    """Return the (knot, ...) weights of linear interpolation between even knots from 0 to 1."""
    knots = torch.arange(count).reshape(-1, *[1] * values.ndim)
    return (1 - ((count - 1) * values - knots).abs()).clamp_min(0)
