"""Hardware limits and the edge of k-space, for trajectories in radians per pixel."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kweave.waveforms.hardware import Hardware
from kweave.waveforms.projection import project


@dataclass(frozen=True)
class Limits:
    """`edge` is the largest |k| along each axis, in 1/m."""

    hardware: Hardware
    edge: Tensor

    def per_meter(self, trajectory: Tensor) -> Tensor:
        return trajectory * (self.edge.to(trajectory) / math.pi)

    def project(self, trajectory: Tensor, spacing: float = 1.0) -> Tensor:
        """Return the nearest playable curve, for points that are `spacing` samples apart."""
        hardware = replace(self.hardware, dt=spacing * self.hardware.dt)
        playable = project(self.per_meter(trajectory), hardware, bound=self.edge)
        return playable * (math.pi / self.edge.to(playable))

    def excess(self, trajectory: Tensor) -> tuple[Tensor, Tensor]:
        """Return Σ max(|Dω| − limit, 0) for the first and the second difference, in radians."""
        hardware, steps = self.hardware, self.per_meter(trajectory).diff(dim=-2)
        padded = torch.nn.functional.pad(steps, (0, 0, 1, 1)) if hardware.ends == "rest" else steps
        radians = math.pi / float(self.edge.mean())
        return (
            radians * (hardware.size(steps) - hardware.max_step).relu().sum(),
            radians * (hardware.size(padded.diff(dim=-2)) - hardware.max_bend).relu().sum(),
        )
