"""Spirals that use the gradient limits well, and a quick search for the best of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kweave.learning.limits import Limits
from kweave.sampling.trajectories import radial

_CHOICES: dict[str, tuple[Any, ...]] = {
    "in_out": (False, True),
    "reach": (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    "power": (1.0, 1.25, 1.5, 2.0, 2.5, 3.0),
    "pace": (0.2, 0.3, 0.45, 0.6, 0.8, 1.0),
}


@dataclass(frozen=True)
class Spiral:
    """Interleaves from the centre, to the share `reach` of the edge of k-space.

    The radius grows as angle^power. There are as many turns as the gradient and slew limits allow
    in the share `pace` of the readout. In 3D, each shot lies in a plane of its own.

    An `in_out` shot comes in along one arm and leaves along the opposite one. It then has the same
    velocity at k and at −k, so a delay changes the phase of a real image more than its magnitude.
    """

    reach: float = 0.7
    power: float = 1.5
    pace: float = 1.0
    in_out: bool = False

    def shots(self, limits: Limits, count: int, samples: int) -> Tensor:
        """Return playable (shot, readout, axis) in radians per pixel."""
        hardware, progress = limits.hardware, np.linspace(0, 1, 1025)
        middle, edge = (progress[1:] + progress[:-1]) / 2, self.reach * float(limits.edge.max())
        radius, growth = edge * middle**self.power, edge * self.power * middle ** (self.power - 1)

        def clock(angle: float) -> np.ndarray:
            """Return the raster steps to each point, where the tighter limit sets the speed."""
            speed = np.hypot(growth, angle * radius) / hardware.max_step
            bend = np.hypot(angle**2 * radius, 2 * angle * growth) / hardware.max_bend
            return np.append(0, np.maximum(speed, np.sqrt(bend)).cumsum() / len(middle))

        arms = 1 + self.in_out
        low, high, duration = 0.0, math.pi * samples, self.pace * samples / arms
        for _ in range(30):
            angle = (low + high) / 2
            low, high = (angle, high) if clock(angle)[-1] < duration else (low, angle)
        time = clock(angle)
        when = np.linspace(-time[-1] * self.in_out, time[-1], samples)
        along = np.interp(np.abs(when), time, progress)
        leaf = np.sign(when) * along**self.power * np.exp(1j * angle * along)
        turns = np.exp(2j * math.pi * np.arange(count) / (arms * count))[:, None]
        plane = torch.view_as_real(torch.from_numpy(math.pi * self.reach * turns * leaf))
        return limits.project(plane if len(limits.edge) == 2 else plane @ _planes(count))


def best_spiral(score: Callable[[Spiral], float], **fixed: Any) -> Spiral:
    """Climb to the highest score, one parameter at a time. It takes 6 to 20 trials."""
    score, best, previous = cache(score), Spiral(**fixed), None
    while best != previous:
        previous = best
        for name, values in ((k, v) for k, v in _CHOICES.items() if k not in fixed):
            index = values.index(getattr(best, name))
            for onward in (values[:index][::-1], values[index + 1 :]):
                for value in onward:
                    if not score(trial := replace(best, **{name: value})) > score(best):
                        break
                    best = trial
    return best


def _planes(count: int) -> Tensor:
    """Return two unit vectors across each of `count` directions that spread over the sphere."""
    normals = radial((2, 2, 2), shots=count, samples=2).samples[:, :1]
    return torch.linalg.svd(normals).Vh[:, 1:]
