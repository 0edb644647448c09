"""A scanner: its gradient system, and the rules of its receiver and its interpreter."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from kweave.errors import InputError
from kweave.waveforms.hardware import Hardware

Raster = Annotated[float, Field(ge=1e-7, le=1e-3)]
_MOST_SEGMENTS = 128


@dataclass(frozen=True)
class Adc:
    """`count` samples, each in the middle of its `dwell` seconds, in segments of `segment`."""

    dwell: float
    count: int
    segment: int

    def times(self, dt: float) -> Tensor:
        """Return when the samples are taken, in steps of the gradient raster."""
        return (torch.arange(self.count, dtype=torch.float64) + 0.5) * (self.dwell / dt)


@dataclass(frozen=True, kw_only=True)
class Scanner(Hardware):
    """conf/hardware/mr750.yaml says what each attribute means."""

    dwell: Raster | None = None
    adc_raster: Raster = 1e-7
    adc_multiple: PositiveInt = 4
    adc_segment: PositiveInt | None = None
    rf_raster: Raster = 1e-6
    ramp_slew: PositiveFloat | None = None
    segment_labels: bool = False
    asc: str | None = None
    forbidden_bands: tuple[tuple[NonNegativeFloat, PositiveFloat], ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, raster in (("dt", "adc_raster"), ("dt", "rf_raster"), ("dwell", "adc_raster")):
            time, step = getattr(self, name), getattr(self, raster)
            if time and not math.isclose(time / step, round(time / step)):
                raise InputError(
                    f"hardware.{name}={time:g} is not a multiple of hardware.{raster}={step:g}."
                )
        if any(low >= high for low, high in self.forbidden_bands):
            raise InputError("each of hardware.forbidden_bands is [lowest, highest], in Hz.")

    def dwell_for(self, step: float, fov: float) -> float:
        """Return the longest dwell time that divides the raster, and keeps samples 1/fov apart.

        `step` is the longest distance between two points of the trajectory, in 1/m.
        """
        ticks = round(self.dt / self.adc_raster)
        parts = (n for n in range(1, ticks) if ticks % n == 0 and step * fov <= n)
        return self.dwell or round(self.dt / next(parts, ticks), 12)

    def adc(self, points: int, dwell: float) -> Adc:
        """Return the ADC of a readout. Its segments are equal, and end on the gradient raster.

        Its length is rounded up if the readout ends at rest, and else down.
        """
        raster, ticks = (round(time / self.adc_raster) for time in (self.dt, dwell))
        unit = math.lcm(self.adc_multiple, raster // math.gcd(raster, ticks))
        units = (points - 1) * raster / (ticks * unit)
        most = math.inf if self.adc_segment is None else self.adc_segment // unit
        if units > _MOST_SEGMENTS * most:
            raise InputError(
                f"{units * unit:.0f} samples do not fit into {_MOST_SEGMENTS} segments of "
                f"hardware.adc_segment={self.adc_segment}, in multiples of {unit}."
            )
        segments = max(1, math.ceil(units / most))
        each = max(1, (math.ceil if self.ends == "rest" else math.floor)(units / segments))
        return Adc(dwell, segments * each * unit, each * unit)


def positions(points: Tensor, times: Tensor, at_rest: bool) -> Tensor:
    """Return where (shot, readout, axis) is at `times`, in raster steps from its first point.

    A scanner joins gradient samples by straight lines, so k is the quadratic B-spline of the
    points. Outside the readout it stands still, or goes straight on. `times` is (sample,), or
    (sample, axis).
    """
    times = times.to(points).reshape(len(times), -1).expand(-1, points.shape[-1])
    last, nearest = points.shape[1] - 1, times.round()
    u, axes = times - nearest, torch.arange(points.shape[-1], device=points.device)

    def at(index: Tensor) -> Tensor:
        inside = index.clamp(0, last if at_rest else last - 1).long()
        if at_rest:
            return points[:, inside, axes]
        return torch.lerp(points[:, inside, axes], points[:, inside + 1, axes], index - inside)

    weights = {-1: (0.5 - u) ** 2 / 2, 1: (0.5 + u) ** 2 / 2}
    middle = at(nearest)
    return middle + sum(weight * (at(nearest + side) - middle) for side, weight in weights.items())
