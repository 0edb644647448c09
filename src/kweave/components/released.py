"""Sources as release 0.1 described them: an object whose ``acquire(job)`` returns all it knows."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from kweave.components.scanner import choose_pattern, simulator
from kweave.io.geometry import Geometry, Lengths
from kweave.operators.base import Operator, Shape
from kweave.operators.grid import Grid
from kweave.pipeline import Job, Truth, acquisition
from kweave.sampling.pattern import Pattern

__all__ = ["Acquisition", "choose_pattern", "fourier_operator", "simulated_maps", "with_phase"]


def Acquisition(
    kspace: Tensor,
    pattern: Pattern,
    grid: Grid,
    fov: Lengths | None = None,
    truth: Tensor | None = None,
    maps: Tensor | None = None,
    coil_images: Tensor | None = None,
    extras: Mapping[str, Any] | None = None,
) -> tuple[acquisition.Acquisition, Truth | None]:
    known = {k: v for k, v in (extras or {}).items() if k in ("noise", "calibration", "exam")}
    found = acquisition.Acquisition(kspace, pattern, grid, Geometry(fov), **known)
    return found, None if truth is None and coil_images is None else Truth(truth, maps, coil_images)


def fourier_operator(job: Job, pattern: Pattern, simulated: bool = False) -> Operator:
    return simulator(job).fourier(pattern)


def simulated_maps(job: Job, shape: Shape) -> Tensor | None:
    return simulator(job).maps(shape)


def with_phase(job: Job, image: Tensor, shape: Shape) -> Tensor:
    return simulator(job).with_phase(image, shape)
