"""A measured scan in memory, and how a job's sampling applies to it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Shape
from kweave.operators.fft import ifft
from kweave.operators.grid import Grid
from kweave.sampling.pattern import Pattern
from kweave.tasks.acquisition import Acquisition, Lengths, choose_pattern, fourier_operator
from kweave.tasks.job import Job

# A full scan stored as integers has a few samples that are exactly zero.
_FULL = 0.98


@dataclass(frozen=True)
class Shots:
    """The trajectory that a raw file stores, in units that it does not state.

    Attributes
    ----------
    columns
        (shot, readout, column): kx, ky, and then kz or a density weight.
    partitions
        Each shot's Cartesian step along kz, for a stack of stars or spirals.
    oversampling
        How many times the image's field of view the readout covers.
    """

    columns: Tensor
    partitions: Tensor | None = None
    oversampling: float = 1.0


@dataclass(frozen=True)
class Scan:
    """k-space as (coil, *frames, *samples).

    Attributes
    ----------
    file_axes
        The letters of the frames and samples in the file's order, which a mask or a trajectory from
        a file shares.
    file_shape
        The grid in the file, if the readout's oversampling has been removed since.
    frame_of_shot
        If frames differ in their shots, they are joined along the shots and have no axis.
    padded
        Whether a border of zeros may be the scanner's padding, not undersampling.
    extras
        Passed on to the acquisition: ``noise`` samples, and a separate ``calibration`` scan.
    """

    kspace: Tensor
    grid: Grid
    fov: Lengths | None
    file_axes: str
    path: Path
    file_shape: Shape | None = None
    shots: Shots | None = None
    frame_of_shot: Tensor | None = None
    dwell: float | None = None
    padded: bool = False
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def cartesian(self) -> bool:
        return "r" not in self.file_axes

    @property
    def measured(self) -> Tensor:
        """Where a Cartesian scan has data."""
        return (self.kspace != 0).any(0)

    @property
    def full(self) -> bool:
        """Whether the scan is Cartesian and lacks nothing, and so can be its own reference."""
        if not self.cartesian:
            return False
        share = float((measured := self.measured).float().mean())
        return share >= _FULL or (self.padded and _fills_centre(measured, self.grid.ndim))

    def acquire(self, job: Job) -> Acquisition:
        pattern = choose_pattern(job, self.grid, self.fov, self)
        kspace, sampling = self.kspace.to(job.device), job.components["sampling"].name
        extras = {name: values.to(job.device) for name, values in self.extras.items()}
        if not self.cartesian:
            self._check_shots(pattern, sampling)
            return Acquisition(kspace, pattern, self.grid, self.fov, extras=extras)
        measured = self.measured.to(job.device)
        share = float(measured.float().mean())
        images = ifft(kspace, self.grid.ndim) if self.full else None
        if pattern.mask is not None:
            if images is None and sampling not in ("acquired", "full"):
                job.note("the scan is not fully sampled: only what it has of the mask is used.")
            if share < _FULL and sampling != "acquired":
                pattern = pattern.within(measured)
            kspace = kspace * pattern.samples
        elif images is None:
            raise InputError(
                f"sampling={sampling} needs a fully sampled scan to resample, but this one has "
                f"{share:.0%} of its grid."
            )
        else:
            kspace = fourier_operator(job, pattern, simulated=True)(images)
        return Acquisition(kspace, pattern, self.grid, self.fov, coil_images=images, extras=extras)

    def _check_shots(self, pattern: Pattern, sampling: str) -> None:
        """A trajectory has the shots of one frame, or those of all."""
        shots, readout = self.kspace.shape[-2:]
        fitting = ((shots, readout), (self.kspace[0].numel() // readout, readout))
        if pattern.mask is not None or pattern.samples.shape[:-1] not in fitting:
            raise InputError(
                f"sampling={sampling} does not give the scan's {shots} shots of {readout} samples: "
                "use sampling=acquired or sampling=trajectory."
            )


def _fills_centre(measured: Tensor, ndim: int) -> bool:
    """Tell whether the samples fill a block that is symmetric about the centre, and not small."""
    for axis in range(-ndim, 0):
        n = measured.shape[axis]
        used = measured.movedim(axis, 0).flatten(1).any(1).nonzero()
        first, last = int(used[0]), int(used[-1])
        if abs(first + last + 1 - n) > 2 or last - first < n // 2:
            return False
        measured = measured.narrow(axis, first, last + 1 - first)
    return float(measured.float().mean()) >= _FULL
