"""The options of ``sampling`` that depend on the job: ``auto``, and those read from a file."""

from pathlib import Path

import numpy as np
import torch

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.io.axes import in_order
from kweave.operators.base import Shape
from kweave.operators.grid import Grid
from kweave.sampling.masks import Acceleration
from kweave.sampling.pattern import Pattern
from kweave.sampling.units import Units, advise_units, to_radians
from kweave.tasks.acquisition import Lengths
from kweave.tasks.job import Job
from kweave.tasks.scans import Scan


def auto(
    job: Job, shape: Shape, scan: Scan | None, *, acceleration: Acceleration | None
) -> Pattern:
    if acceleration is not None:
        job.decide("sampling", "poisson", acceleration=acceleration)
    else:
        job.decide("sampling", "poisson" if scan is None else "acquired")
    pattern: Pattern = job.build("sampling", shape=shape, scan=scan)
    return pattern


def mask(job: Job, grid: Grid, scan: Scan | None, *, path: str | None, key: str | None) -> Pattern:
    file = _file(job, path, key)
    values = read_array(file, key, "sampling").squeeze()
    if not np.isin(values, (0, 1, 255)).all():
        raise InputError(f"the mask in {file.name} holds values other than 0 and 1.")
    axes = grid.axes if scan is None else scan.file_axes
    axes = axes if values.ndim == len(axes) else axes.replace("t", "")
    lengths = dict(zip(sorted(axes, key="tzyx".index), grid.shape[-len(axes) :], strict=True))
    if values.shape != (expected := tuple(lengths[axis] for axis in axes)):
        raise InputError(
            f"the mask is {dimensions(values.shape)}, but k-space is {dimensions(expected)}. "
            "A mask has the axes of its k-space, in the same order."
        )
    return Pattern(grid.spatial, torch.from_numpy(in_order(values != 0, axes)[0]))


def trajectory(
    job: Job,
    shape: Shape,
    fov: Lengths | None,
    scan: Scan | None,
    *,
    path: str | None,
    key: str | None,
    units: Units | None,
) -> Pattern:
    file = _file(job, path, key)
    points = _coordinates(read_array(file, key, "sampling"), file, len(shape))
    if scan is not None and not scan.cartesian:
        points = _like_scan(points, scan)
    elif points.ndim > 3:
        raise InputError(
            f"the trajectory is {dimensions(points.shape)}, not (shot, readout, axis)."
        )
    stated = torch.from_numpy(points.astype(float)).reshape(-1, *points.shape[-2:])
    radians = to_radians(stated, units, shape, fov)
    if (share := float(radians.abs().max()) / np.pi) < 0.25:
        advice = advise_units(stated.abs().amax((0, 1)), shape, fov)
        job.note(f"as sampling.units={units}, the samples span {share:.1%} of k-space. {advice}")
    return Pattern(shape, trajectory=radians)


def _file(job: Job, path: str | None, key: str | None) -> Path:
    """A key alone refers to the data's own file."""
    own = job.config["data"].get("path") if key is not None else None
    return job.input(path or own, "sampling.path")


def _coordinates(array: np.ndarray, file: Path, ndim: int) -> np.ndarray:
    """Return (*samples, axis), without sample axes of length 1."""
    if file.suffix in (".cfl", ".hdr") and len(array) == 3 and not array.imag.any():
        array = np.moveaxis(array.real, 0, -1)  # BART has three coordinates, in its first axis
        while array.shape[-1] > ndim and (unused := ~array.reshape(-1, 3).any(0)).any():
            array = np.delete(array, np.flatnonzero(unused)[-1], -1)
    elif np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    if array.ndim < 2 or array.shape[-1] != ndim:
        raise InputError(
            f"the trajectory in {file.name} is {dimensions(array.shape)}, but a {ndim}D image "
            f"needs {ndim} coordinates in its last axis."
        )
    return np.atleast_2d(array.squeeze())


def _like_scan(points: np.ndarray, scan: Scan) -> np.ndarray:
    axes = scan.file_axes.replace("t", "")
    lengths = dict(zip("sr", scan.kspace.shape[-2:], strict=True))
    if points.shape[:-1] != (expected := tuple(lengths[axis] for axis in axes)):
        raise InputError(
            f"the trajectory has {dimensions(points.shape[:-1])} points, but the k-space has "
            f"{dimensions(expected)} samples. Both have the same axes, in the same order."
        )
    return in_order(points, axes)[0]
