"""Hardware limits, constraints and the edge of k-space, for trajectories in radians per pixel."""

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from torch import Tensor

from kweave.errors import InputError, SolverError
from kweave.learning.splines import Spline
from kweave.waveforms.constraints import Affine, Constraints
from kweave.waveforms.hardware import Hardware, as_shots
from kweave.waveforms.projection import Projector, project


@dataclass(frozen=True)
class Limits:
    """`edge` is the largest |k| along each axis in 1/m. The grid has so many `planes` along z."""

    hardware: Hardware
    edge: Tensor
    constraints: Constraints = field(default_factory=Constraints)
    planes: int | None = None

    @property
    def isotropic(self) -> bool:
        """Whether a rotated shot keeps to the same limits and constraints."""
        ends = (self.constraints.start, self.constraints.end)
        central = all(end is None or isinstance(end, str) for end in ends)
        square = bool(self.edge.max() < 1.001 * self.edge.min())
        return square and central and self.hardware.norm == "euclidean"

    def per_meter(self, trajectory: Tensor) -> Tensor:
        return trajectory * (self.edge.to(trajectory) / math.pi)

    def radians(self, k: Tensor) -> Tensor:
        return k * (math.pi / self.edge.to(k))

    def project(self, trajectory: Tensor) -> Tensor:
        """Return the nearest playable curve."""
        k = project(self.per_meter(trajectory), self.hardware, self.constraints, bound=self.edge)
        return self.radians(k)

    def excess(self, trajectory: Tensor) -> tuple[Tensor, Tensor]:
        """Return Σ max(|Dω| − limit, 0) for the first and the second difference, in radians."""
        hardware, steps = self.hardware, self.per_meter(trajectory).diff(dim=-2)
        padded = torch.nn.functional.pad(steps, (0, 0, 1, 1)) if hardware.ends == "rest" else steps
        radians = math.pi / float(self.edge.mean())
        return (
            radians * (hardware.size(steps) - hardware.max_step).relu().sum(),
            radians * (hardware.size(padded.diff(dim=-2)) - hardware.max_bend).relu().sum(),
        )


class ControlLimits:
    """The same for control points, whose polygon is played `spline.spacing` times slower.

    Constraints that refer to the input take it from `start`.
    """

    def __init__(self, limits: Limits, spline: Spline, start: Tensor) -> None:
        dt, basis = limits.hardware.dt, spline.basis.numpy()
        gradients = {key.name: getattr(limits.hardware, key.name) for key in fields(Hardware)}
        slow = replace(Hardware(**gradients), dt=spline.spacing * dt)
        self.limits, self.projector = limits, Projector(slow, Constraints(), limits.edge)
        shots = as_shots(limits.per_meter(start))
        self.affine = [Affine(shot, limits.constraints, dt).through(basis) for shot in shots]

    def project(
        self, control: Tensor, within_limits: bool = True, weights: Tensor | None = None
    ) -> Tensor:
        """Return the nearest control points whose curve meets the constraints, and the limits.

        The distance counts each point as its (shot, kernel) `weights` say.
        """
        shots = as_shots(self.limits.per_meter(control))
        each = [None] * len(shots) if weights is None else list(weights.numpy(force=True))
        try:
            nearest = [
                self.projector(shot, 0.0, affine, own) if within_limits else affine.nearest(shot)
                for shot, affine, own in zip(shots, self.affine, each, strict=True)
            ]
        except SolverError as error:
            if self.limits.constraints == Constraints():
                raise
            raise InputError(
                "no spline meets the constraints within the limits: raise task.kernels."
            ) from error
        return self.limits.radians(torch.from_numpy(np.stack(nearest)).to(control.device))
