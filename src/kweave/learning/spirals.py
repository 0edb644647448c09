"""Hand designs that use the gradient limits well, and a quick search for the best of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kweave.learning.limits import Limits
from kweave.sampling.trajectories import GOLDEN_RATIO, radial

#: How shots fill a volume. The first is the only one of a 2D image.
LAYOUTS = ("planes", "stack", "cones", "spokes")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "in_out": (False, True),
    "reach": (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    "power": (1.0, 1.25, 1.5, 2.0, 2.5, 3.0),
    "pace": (0.2, 0.3, 0.45, 0.6, 0.8, 1.0),
    "falloff": (1.0, 1.5, 2.0, 3.0, 4.0, 6.0),
    "taper": (0.0, 0.5, 1.0, 2.0, 4.0),
}
# The share of the radius from which the spacing widens.
_CENTRE = 0.3


@dataclass(frozen=True)
class Spiral:
    """Interleaves from the centre, to the share `reach` of the edge of k-space.

    The radius grows as angle^power. Outside the centre, the turns' spacing widens further, to
    `falloff` times. There are as many turns as the gradient and slew limits allow in the share
    `pace` of the readout.

    An `in_out` shot comes in along one arm and leaves along the opposite one. It then has the same
    velocity at k and at −k, so a delay changes the phase of a real image more than its magnitude.

    In 3D, the `layout` puts each shot into one of the ``planes`` through the centre, onto one of
    the ``cones`` about z, or into a ``stack`` of the grid's planes within a ball. The stack's shots
    have the density (1 − z²)^taper. ``spokes`` do not turn at all.
    """

    reach: float = 0.7
    power: float = 1.5
    pace: float = 1.0
    in_out: bool = False
    layout: str = "planes"
    taper: float = 1.0
    falloff: float = 1.0

    def shots(self, limits: Limits, count: int, samples: int) -> Tensor:
        """Return playable (shot, readout, axis) in radians per pixel."""
        arms, order = 1 + self.in_out, np.arange(count)
        if self.layout == "planes":
            turns = np.exp(2j * math.pi * order / (arms * count))[:, None]
            plane = _points(turns * self._leaf(limits, samples, self.reach)[0])
            return limits.project(plane if len(limits.edge) == 2 else plane @ _planes(count))
        if self.layout == "stack":
            heights, turns = self._heights(limits, count)
            radii = np.sqrt(np.maximum(self.reach**2 - heights**2, self.reach**2 / 16))
        else:
            heights = self.reach * (1 - (order + 0.5) / count * 2 / arms)
            radii, turns = np.sqrt(self.reach**2 - heights**2), order / GOLDEN_RATIO * arms
        shots = []
        for height, radius, turn in zip(heights, radii, turns, strict=True):
            flat = self.layout == "stack"
            leaf, along = self._leaf(limits, samples, radius, 0.0 if flat else height)
            z = torch.from_numpy(math.pi * height * (np.ones(samples) if flat else along))
            shots.append(
                torch.cat([z[:, None], _points(np.exp(2j * math.pi * turn / arms) * leaf)], 1)
            )
        return limits.project(torch.stack(shots))

    def _leaf(
        self, limits: Limits, samples: int, reach: float, rise: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a shot in the complex plane, and the signed share of its radius at each sample.

        It leaves the gradient that it needs to `rise` along z as well.
        """
        hardware, progress, edge = (
            limits.hardware,
            np.linspace(0, 1, 1025),
            float(limits.edge.max()),
        )
        middle = (progress[1:] + progress[:-1]) / 2
        radius, growth = edge * middle**self.power, edge * self.power * middle ** (self.power - 1)
        outside = np.clip((middle**self.power - _CENTRE) / (1 - _CENTRE), 0, 1)
        winding = 1 / (1 + (self.falloff - 1) * outside)

        def clock(angle: float) -> np.ndarray:
            """Return the raster steps to each point, where the tighter limit sets the speed."""
            outward, rate = math.hypot(reach, rise) * growth, angle * winding
            speed = np.hypot(outward, rate * reach * radius) / hardware.max_step
            bend = reach * np.hypot(rate**2 * radius, 2 * rate * growth) / hardware.max_bend
            return np.append(0, np.maximum(speed, np.sqrt(bend)).cumsum() / len(middle))

        low, duration = 0.0, self.pace * samples / (1 + self.in_out)
        high = 0.0 if self.layout == "spokes" else math.pi * samples
        for _ in range(30):
            angle = (low + high) / 2
            low, high = (angle, high) if clock(angle)[-1] < duration else (low, angle)
        time = progress if self.layout == "spokes" else clock(angle)
        when = np.linspace(-time[-1] * self.in_out, time[-1], samples)
        along = np.interp(np.abs(when), time, progress)
        signed = np.sign(when) * along**self.power
        turned = np.interp(along, progress, np.append(0, winding.cumsum() / len(middle)))
        return math.pi * reach * signed * np.exp(1j * angle * turned), signed

    def _heights(self, limits: Limits, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the z of each shot of a stack as a share of the edge, and its turn in cycles."""
        z = np.linspace(-1, 1, 1025)
        mass = ((1 - z**2) ** self.taper).cumsum()
        wanted = self.reach * np.interp((np.arange(count) + 0.5) / count, mass / mass[-1], z)
        half = (limits.planes or count) / 2
        planes, first, owner, sizes = np.unique(np.round(wanted * half), True, True, True)
        turns = (np.arange(count) - first[owner]) / sizes[owner] + planes[owner] / GOLDEN_RATIO
        return (planes[owner] / half).clip(-1, 1), turns


def best_spiral(score: Callable[[Spiral], float], first: Spiral = Spiral(), **fixed: Any) -> Spiral:
    """Climb to the highest score, one parameter at a time. It takes 6 to 20 trials."""
    score, best, previous = cache(score), replace(first, **fixed), None
    idle = ["taper"] * (best.layout != "stack") + ["pace", "falloff"] * (best.layout == "spokes")
    while best != previous:
        previous = best
        for name, values in ((k, v) for k, v in _CHOICES.items() if k not in [*fixed, *idle]):
            index = values.index(getattr(best, name))
            for onward in (values[:index][::-1], values[index + 1 :]):
                for value in onward:
                    if not score(trial := replace(best, **{name: value})) > score(best):
                        break
                    best = trial
    return best


def best_design(score: Callable[[Spiral], float], **fixed: Any) -> Spiral:
    """Search from a dense centre and from an even one: a climb seldom leads between them."""
    found = best_spiral(score := cache(score), **fixed, falloff=1.0)
    reach = next((r for r in _CHOICES.get("reach", ()) if r > found.reach), found.reach)
    even = replace(found, reach=reach, power=1.0, falloff=3.0)
    if found.layout == "spokes":
        return found
    return max(found, best_spiral(score, even, **fixed), key=score)


def _points(plane: np.ndarray) -> Tensor:
    return torch.view_as_real(torch.from_numpy(plane))


def _planes(count: int) -> Tensor:
    """Return two unit vectors across each of `count` directions that spread over the sphere."""
    normals = radial((2, 2, 2), shots=count, samples=2).samples[:, :1]
    return torch.linalg.svd(normals).Vh[:, 1:]
