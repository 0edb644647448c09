"""Trajectory units. They are never guessed in silence, and points are never wrapped."""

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
        advice = advise_units(reach, shape, fov)
        if units == "per_meter" and fov is not None:
            needed = shape_for(reach * reach.new_tensor(fov))
            found = advice if fitting_units(reach, shape, fov) else ""
            advice = f"In this field of view it needs {needed}. {found}".strip()
        raise InputError(
            f"the trajectory reaches {reach[worst]:.4g}, but sampling.units={units} allows at most "
            f"{limit[worst]:.3g}.\n{advice}"
        )
    return points * (math.pi / limit)


def fitting_units(
    reach: Tensor, shape: Sequence[int], fov: Sequence[float] | None
) -> dict[Units, float]:
    """Return the share of k-space that is filled in each plausible unit, the best first."""
    candidates: list[Units] = ["radians", "cycles_per_pixel", "cycles_per_fov"]
    if fov is not None:
        candidates.append("per_meter")
    filled = {units: float((reach / edge(units, shape, fov)).max()) for units in candidates}
    ranked = sorted(filled.items(), key=lambda item: -item[1])
    return {units: share for units, share in ranked if 0.25 < share <= 1 + 1e-5}


def advise_units(reach: Tensor, shape: Sequence[int], fov: Sequence[float] | None) -> str:
    """Name the units in which a trajectory of this reach comes nearest to filling k-space."""
    if fitting := list(fitting_units(reach, shape, fov)):
        return f"It fits a {dimensions(shape)} image: try sampling.units={fitting[0]}."
    advice = f"No units fit a {dimensions(shape)} image."
    if reach.max() > math.pi:
        advice += f" In cycles_per_fov it needs {shape_for(reach)}."
    return f"{advice} For 1/m, set sampling.units=per_meter and data.fov."


def shape_for(cycles: Tensor) -> str:
    """Return the setting of the smallest even image that holds a reach in cycles per FOV."""
    sizes = (2 * max(1, math.ceil(n * (1 - 1e-5))) for n in cycles.clamp_max(1e9).tolist())
    return f"data.shape=[{','.join(map(str, sizes))}]"
