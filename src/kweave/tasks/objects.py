"""The options of ``data`` that are simulated."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeInt
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.io.axes import in_order, label_axes
from kweave.io.brainweb import read_raw_labels
from kweave.io.download import cached
from kweave.operators.base import Shape
from kweave.operators.fft import resize
from kweave.operators.grid import Grid
from kweave.phantoms.brain import brain as draw_brain
from kweave.phantoms.geometry import resample
from kweave.phantoms.shepp_logan import shepp_logan as draw_shepp_logan
from kweave.phantoms.tissues import Contrast, Tissue, spin_echo
from kweave.tasks.acquisition import lengths
from kweave.tasks.job import Job
from kweave.tasks.settings import FieldOfView, ImageShape
from kweave.tasks.simulate import Phantom

Slice = NonNegativeInt | Literal["middle", "all"]


def shepp_logan(*, shape: ImageShape, fov: FieldOfView) -> Phantom:
    return Phantom(Grid.of(shape), lengths(fov, shape), draw_shepp_logan)


def brain(
    job: Job,
    *,
    shape: ImageShape,
    fov: FieldOfView,
    contrast: Contrast,
    height: Annotated[float, Field(ge=-0.6, le=0.6)],
) -> Phantom:
    draw = partial(draw_brain, seed=job.settings.seed, contrast=contrast, height=height)
    return Phantom(Grid.of(shape), lengths(fov, shape), draw)


def brainweb(
    job: Job,
    *,
    path: str | None,
    url: str,
    key: str | None,
    axes: str | None,
    shape: ImageShape | None,
    fov: FieldOfView | None,
    contrast: Contrast,
    slice: Slice,
) -> Phantom:
    volume = brainweb_volume(job, path, url, key, axes)
    voxel = 0.217 / max(volume.shape)
    if not is_labelled(volume):
        job.note("the volume holds intensities, not tissue labels, so data.contrast has no effect.")
        picture = _sliced(volume.float() / volume.max(), slice, shape)
    else:
        picture = spin_echo(_sliced(volume, slice, shape), contrast)
    return _stored(picture, "zyx"[-picture.ndim :], shape, fov, voxel)


def brainweb_volume(
    job: Job, path: str | None, url: str, key: str | None, axes: str | None
) -> Tensor:
    """Return BrainWeb as (z, y, x) with the face at the top: bytes if labels, else intensities."""
    name = "phantom_1.0mm_normal_crisp.rawb.gz"
    file = job.input(path or cached(url, name, read_raw_labels), "data.path")
    if file.name.lower().endswith((".mat", ".npy", ".npz", ".nii", ".nii.gz")):
        array = read_array(file, key)
        # MATLAB and NIfTI put x first, as the raw file does; NumPy's order has it last.
        axes = axes or ("zyx" if file.suffix in (".npy", ".npz") else "xyz")
        array, found = in_order(*label_axes(array, axes))
        if found != "zyx" or np.iscomplexobj(array):
            raise InputError(
                f"{file.name} holds {dimensions(array.shape)} values, not a real volume. "
                "For a single picture, use data=image."
            )
    elif file.suffix.lower() in (".png", ".jpg", ".jpeg", ".gif"):
        raise InputError(f"{file.name} is a picture, not a BrainWeb volume: use data=image.")
    else:
        array = read_raw_labels(file)
    whole = array.dtype.kind in "ui" or bool((array == array.round()).all())
    labels = whole and array.min() >= 0 and array.max() <= max(Tissue)
    return torch.from_numpy(array.astype(np.uint8 if labels else np.float32)).flip(1)


def is_labelled(volume: Tensor) -> bool:
    """Tell whether `brainweb_volume` found tissue labels."""
    return volume.dtype == torch.uint8


def pincat(
    job: Job,
    *,
    path: str | None,
    url: str,
    key: str | None,
    axes: str,
    shape: ImageShape | None,
    fov: FieldOfView,
    frame: NonNegativeInt | None,
) -> Phantom:
    file = path or cached(url, "aperiodic_pincat.mat", partial(read_array, key=None))
    series, found = _read_image(job.input(file, "data.path"), key, axes)
    if found != "tyx":
        raise InputError(f"PINCAT is a series of 2D frames, but data.axes={axes} is not.")
    series = series / series.abs().max()
    if frame is None:
        return _stored(series, found, shape, fov)
    return _stored(series[_index(frame, len(series), "data.frame")], "yx", shape, fov)


def image(
    job: Job,
    *,
    path: str,
    key: str | None,
    axes: str | None,
    shape: ImageShape | None,
    fov: FieldOfView | None,
    slice: Slice,
) -> Phantom:
    picture, found = _read_image(job.input(path, "data.path"), key, axes)
    if "z" in found:
        planes = _sliced(picture.movedim(-3, 0), slice, shape)
        if planes.ndim < picture.ndim:
            picture, found = planes, found.replace("z", "")
    return _stored(picture, found, shape, fov)


def _read_image(file: Path, key: str | None, axes: str | None) -> tuple[Tensor, str]:
    array = read_array(file, key)
    if axes is None and array.squeeze().ndim not in (2, 3):
        raise InputError(f"{file.name} is {dimensions(array.shape)}: name its axes with data.axes.")
    array, found = in_order(*label_axes(array, axes or "zyx"[-array.squeeze().ndim :]))
    if found.removeprefix("t") not in ("yx", "zyx"):
        raise InputError(f"an image has the axes y and x, and perhaps z and t, but not {axes}.")
    if not array.any():
        raise InputError(f"the image in {file.name} is zero everywhere.")
    return torch.from_numpy(array if array.dtype.kind in "fc" else array.astype("f4")), found


def _sliced(volume: Tensor, choice: Slice, shape: Shape | None) -> Tensor:
    if choice == "all" or (choice == "middle" and shape is not None and len(shape) == 3):
        return volume
    index = len(volume) // 2 if choice == "middle" else choice
    return volume[_index(index, len(volume), "data.slice")]


def _index(index: int, count: int, setting: str) -> int:
    if index >= count:
        raise InputError(f"{setting}={index} is out of range: choose from 0 to {count - 1}.")
    return index


def _stored(
    picture: Tensor,
    axes: str,
    shape: Shape | None,
    fov: FieldOfView | None,
    voxel: float | None = None,
) -> Phantom:
    """Make a phantom of an array. It is padded to the proportions of `shape`, never stretched."""
    native = Grid(tuple(picture.shape), axes).spatial
    shape = shape or native
    if len(shape) != len(native):
        raise InputError(
            f"data.shape has {len(shape)} axes, but the image is {dimensions(native)}. "
            "data.slice chooses between a plane and a volume."
        )
    zoom = max(old / new for old, new in zip(native, shape, strict=True))
    padded = resize(picture, [round(zoom * n) for n in shape])
    if fov is None and voxel is not None:
        fov = tuple(voxel * zoom * n for n in shape)
    grid = Grid((*picture.shape[: -len(shape)], *shape), axes)
    return Phantom(grid, lengths(fov, shape), partial(resample, padded))
