"""``data=kspace``: a measured scan."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.io.axes import guess_axes, in_order, label_axes
from kweave.operators.base import Shape
from kweave.operators.fft import ifft
from kweave.operators.grid import Grid
from kweave.sampling.pattern import Pattern
from kweave.tasks.acquisition import Acquisition, Lengths, choose_pattern, fourier_operator, lengths
from kweave.tasks.job import Job
from kweave.tasks.settings import FieldOfView, ImageShape

# A full scan stored as integers has a few samples that are exactly zero.
_FULL = 0.98


@dataclass(frozen=True)
class Scan:
    """k-space as (coil, *frames, *samples).

    `file_axes` keeps the letters of the frames and samples in the file's order, which a mask or a
    trajectory from a file shares.
    """

    kspace: Tensor
    grid: Grid
    fov: Lengths | None
    file_axes: str
    path: Path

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
        if not self.cartesian:
            return Acquisition(kspace, pattern, self.grid, self.fov)
        measured, sampling = self.measured.to(job.device), job.components["sampling"].name
        full = float(measured.float().mean()) >= _FULL
        images = ifft(kspace, self.grid.ndim) if full else None
        if pattern.mask is not None:
            if not full and sampling not in ("acquired", "full"):
                job.note("the scan is not fully sampled: only what it has of the mask is used.")
                pattern = pattern.within(measured)
            kspace = kspace * pattern.samples
        elif images is None:
            raise InputError(
                f"sampling={sampling} needs a fully sampled scan to resample, but this one has "
                f"{measured.float().mean():.0%} of its grid."
            )
        else:
            kspace = fourier_operator(job, pattern)(images)
        return Acquisition(kspace, pattern, self.grid, self.fov, coil_images=images)


def kspace(
    job: Job,
    *,
    path: str,
    key: str | None,
    axes: str | None,
    shape: ImageShape | None,
    fov: FieldOfView | None,
) -> Scan:
    file = job.input(path, "data.path")
    array = read_array(file, key)
    if not array.any():
        raise InputError(f"the k-space in {file.name} is zero everywhere.")
    if not np.iscomplexobj(array):
        raise InputError(
            f"{file.name} holds real values, but k-space is complex. For an image, use data=image."
        )
    has_trajectory = job.components["sampling"].name == "trajectory"
    if axes is None:
        axes = guess_axes(array.shape, not has_trajectory, file.suffix in (".cfl", ".hdr"))
        job.note(f"{file.name} is {dimensions(array.shape)}: assuming data.axes={axes}.")
        job.config["data"]["axes"] = axes
    array, file_axes = label_axes(array, axes)
    array, ordered = in_order(array, file_axes)
    values = job.tensor(array if "c" in ordered else array[None]).cpu()
    if not torch.isfinite(values).all() or not values.any():
        raise InputError(f"the values in {file.name} are out of range: use precision=double.")
    frames = {"t": values.shape[1]} if "t" in ordered else {}
    samples = ordered.lstrip("ct")
    if samples in ("sr", "r"):
        values = values if samples == "sr" else values.unsqueeze(-2)
        shape = _gridded_shape(shape, has_trajectory)
    elif len(samples) > 1 and set(samples) <= set("zyx"):
        shape = _cartesian_shape(shape, tuple(values.shape[-len(samples) :]))
    else:
        raise InputError(
            f"data.axes={axes} needs two or three of z, y and x, or else s (shot) and r (readout), "
            "each longer than 1."
        )
    grid = Grid.of(shape, **frames)
    return Scan(values, grid, lengths(fov, shape), file_axes.replace("c", ""), file)


def acquired(scan: Scan | None) -> Pattern:
    """``sampling=acquired``: what the scan holds."""
    if scan is None:
        raise InputError("sampling=acquired needs a measured scan: use data=kspace.")
    measured = scan.measured
    if "t" in scan.grid.axes and bool((measured == measured[0]).all()):
        measured = measured[0]
    return Pattern(scan.grid.spatial, measured)


def _gridded_shape(shape: Shape | None, has_trajectory: bool) -> Shape:
    if not has_trajectory:
        raise InputError(
            "a scan of shots and readouts needs its trajectory: add sampling=trajectory, with "
            "sampling.path or sampling.key, and sampling.units."
        )
    if shape is None:
        raise InputError("a non-Cartesian scan needs the image's size, as in data.shape=[256,256].")
    return shape


def _cartesian_shape(wanted: Shape | None, found: Shape) -> Shape:
    if wanted not in (None, found):
        raise InputError(
            f"data.shape is {dimensions(wanted or ())}, but the k-space is {dimensions(found)}. "
            "Leave data.shape out, or check data.axes."
        )
    return found
