"""Trajectory units. They are stated, never guessed, and points are never wrapped."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from kweave.errors import InputError, dimensions

Units = Literal["radians", "cycles_per_pixel", "cycles_per_fov", "per_meter"]


def edge(units: Units, shape: Sequence[int], fov: Sequence[float] | None) -> Tensor:
    """Return the coordinate of the edge of k-space along each axis."""
    size = torch.tensor(shape, dtype=torch.float64)
    if units == "per_meter":
        if fov is None:
            raise InputError("sampling.units=per_meter needs the field of view: set data.fov (m).")
        return size / (2 * size.new_tensor(fov))
    if units == "cycles_per_fov":
        return size / 2
    return torch.full_like(size, math.pi if units == "radians" else 0.5)


def to_radians(
    points: Tensor, units: Units | None, shape: Sequence[int], fov: Sequence[float] | None = None
) -> Tensor:
    """Convert (..., axis) coordinates to radians per pixel, or say which units would fit."""
    points = points.double()
    reach = points.abs().reshape(-1, len(shape)).amax(0)
    if units is None:
        raise InputError(
            f"the trajectory reaches {reach.max():.4g}, but sampling.units does not say in what.\n"
            + advise_units(reach, shape, fov)
        )
    limit = edge(units, shape, fov)
    worst = int((reach / limit).argmax())
    if reach[worst] > limit[worst] * (1 + 1e-5):
        raise InputError(
            f"the trajectory reaches {reach[worst]:.4g}, but sampling.units={units} allows at most "
            f"{limit[worst]:.3g}.\n" + advise_units(reach, shape, fov)
        )
    return points * (math.pi / limit)


def advise_units(reach: Tensor, shape: Sequence[int], fov: Sequence[float] | None) -> str:
    """Name the units in which a trajectory of this reach comes nearest to filling k-space."""
    candidates: list[Units] = ["radians", "cycles_per_pixel", "cycles_per_fov"]
    if fov is not None:
        candidates.append("per_meter")
    filled = {units: float((reach / edge(units, shape, fov)).max()) for units in candidates}
    fitting = [units for units in candidates if 0.25 < filled[units] <= 1 + 1e-5]
    if not fitting:
        return (
            f"No units fit a {dimensions(shape)} image: check data.shape, or for a trajectory in "
            "1/m set sampling.units=per_meter and data.fov."
        )
    best = max(fitting, key=filled.__getitem__)
    return f"It fits a {dimensions(shape)} image: try sampling.units={best}."
