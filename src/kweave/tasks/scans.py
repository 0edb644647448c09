"""A measured scan in memory, and how a job's sampling applies to it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Shape
from kweave.operators.fft import ifft
from kweave.operators.grid import Grid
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

    def acquire(self, job: Job) -> Acquisition:
        pattern = choose_pattern(job, self.grid, self.fov, self)
        kspace = self.kspace.to(job.device)
        extras = {name: values.to(job.device) for name, values in self.extras.items()}
        acquisition = Acquisition(kspace, pattern, self.grid, self.fov, extras=extras)
        if not self.cartesian:
            return self._along_shots(job, acquisition)
        measured, sampling = self.measured.to(job.device), job.components["sampling"].name
        share = float(measured.float().mean())
        full = share >= _FULL or (self.padded and _fills_centre(measured, self.grid.ndim))
        images = ifft(kspace, self.grid.ndim) if full else None
        if pattern.mask is not None:
            if not full and sampling not in ("acquired", "full"):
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
            kspace = fourier_operator(job, pattern)(images)
        return replace(acquisition, kspace=kspace, pattern=pattern, coil_images=images)

    def _along_shots(self, job: Job, acquisition: Acquisition) -> Acquisition:
        pattern, kspace = acquisition.pattern, acquisition.kspace
        if pattern.frame_of_shot is not None and kspace.ndim == 4:
            kspace = kspace.flatten(1, 2)
        if pattern.mask is not None or pattern.samples.shape[:-1] != kspace.shape[-2:]:
            raise InputError(
                f"sampling={job.components['sampling'].name} does not fit a scan of shots and "
                "readouts, which takes sampling=acquired or sampling=trajectory."
            )
        return replace(acquisition, kspace=kspace)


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
