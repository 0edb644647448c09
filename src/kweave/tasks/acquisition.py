"""Measured or simulated k-space, with what is known about it."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from kweave.calibration.compression import mix_coils
from kweave.errors import InputError
from kweave.operators.base import Operator, Shape
from kweave.operators.coils import Coils
from kweave.operators.grid import Grid
from kweave.sampling.pattern import Pattern
from kweave.tasks.budget import check_simulation
from kweave.tasks.job import Job
from kweave.tasks.settings import FieldOfView

Lengths = tuple[float, ...]


@dataclass(frozen=True)
class Acquisition:
    """The input of a reconstruction.

    Attributes
    ----------
    kspace
        (coil, *frames, *samples). Cartesian data fill the grid, with zeros where not sampled.
    grid, fov
        The image's axes, and the length of each spatial one in metres, if known.
    truth, maps
        The object and the coil maps of a simulation.
    coil_images
        The images of a fully sampled scan, (coil, *image).
    extras
        What only some stages need, such as the time of each frame.
    """

    kspace: Tensor
    pattern: Pattern
    grid: Grid
    fov: Lengths | None = None
    truth: Tensor | None = None
    maps: Tensor | None = None
    coil_images: Tensor | None = None
    extras: dict[str, Any] = field(default_factory=dict)

    def mixed(self, matrix: Tensor) -> "Acquisition":
        """Return the acquisition as the virtual coils of a (virtual, coil) matrix see it."""
        maps, images = (
            None if stack is None else mix_coils(matrix, stack)
            for stack in (self.maps, self.coil_images)
        )
        return replace(self, kspace=mix_coils(matrix, self.kspace), maps=maps, coil_images=images)

    def reference(self, maps: Tensor | None) -> Tensor | None:
        """Return the image that a perfect reconstruction with these maps would give.

        Maps fix an image's phase only up to a convention, so the reference has the root sum of
        squares as its magnitude, and takes its phase from the maps.
        """
        if self.truth is not None and maps is self.maps:
            return self.truth
        images = self.coil_images
        if self.truth is not None and self.maps is not None:
            images = Coils(self.maps, self.truth.shape)(self.truth)
        if images is None or maps is None:
            return images if images is None else images.squeeze(0)
        peak, coils = images.abs().max(), Coils(maps / maps.abs().max(), self.grid.shape)
        gain = torch.where(coils.energy > 0, coils.energy, coils.energy.max()).sqrt()
        magnitude = peak * (images / peak).abs().square().sum(0).sqrt() / (gain * maps.abs().max())
        return torch.polar(magnitude, coils.adjoint(images / peak).angle())


class Source(Protocol):
    """What an option of the ``data`` group returns."""

    def acquire(self, job: Job) -> Acquisition: ...


def choose_pattern(job: Job, grid: Grid, fov: Lengths | None, scan: Source | None) -> Pattern:
    """Build the job's sampling. Its component may ask for any of these, and for ``shape``."""
    if scan is None:  # a scan is checked before it is read
        check_simulation(job, grid)
    pattern: Pattern = job.build("sampling", shape=grid.spatial, grid=grid, fov=fov, scan=scan)
    timing = job.settings.sampling
    if pattern.dwell is None:
        pattern = replace(pattern, dwell=timing.dwell)
    return replace(pattern, echo_time=timing.echo_time).to(job.device, job.dtype)


def fourier_operator(job: Job, pattern: Pattern, simulated: bool = False) -> Operator:
    """Return the pattern's operator on the job's back end, with the job's field map.

    `simulated` asks for what the scanner does, rather than what the reconstruction assumes.
    """
    fourier = pattern.fourier(job.settings.fourier.backend, job.settings.fourier.tolerance)
    field_map = job.build("field")
    return fourier if field_map is None else field_map.apply(fourier, pattern, simulated)


def lengths(fov: FieldOfView | None, shape: Shape) -> Lengths | None:
    """Return ``data.fov`` with an entry for each spatial axis."""
    if isinstance(fov, tuple) and len(fov) != len(shape):
        raise InputError(f"data.fov has {len(fov)} lengths, but the image has {len(shape)} axes.")
    return fov if fov is None or isinstance(fov, tuple) else (fov,) * len(shape)
