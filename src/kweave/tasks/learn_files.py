"""Training images from files: slices or volumes of images, of BrainWeb, or of full scans."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import DICOM, file_format
from kweave.operators.base import Shape
from kweave.operators.fft import fft, ifft, resize
from kweave.operators.grid import Grid
from kweave.operators.linalg import squared_magnitude
from kweave.phantoms.geometry import resample
from kweave.phantoms.tissues import Contrast, spin_echo
from kweave.sampling.pattern import Pattern
from kweave.tasks.acquisition import Acquisition, Lengths, lengths
from kweave.tasks.coils import calibrate
from kweave.tasks.job import Job
from kweave.tasks.objects import brainweb_volume, is_labelled

#: An image, and the coil maps that came with it.
Sample = tuple[Tensor, Tensor | None]
# A slice with less than this share of the fullest one's energy is mostly air.
_EMPTY = 0.1


def files_in(job: Job, folder: Path) -> list[Path]:
    """Return the data files under a folder. A folder of DICOM images counts as one file."""
    found, skipped = [], []
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if hidden or path.suffix == ".hdr" or not path.is_file():
            continue
        try:
            raw = job.components["data"].name == "brainweb" and ".raw" in path.name
            found.append(path.parent if not raw and file_format(path) is DICOM else path)
        except InputError:
            skipped.append(path.name)
    if not found:
        raise InputError(f"{folder} holds no file of a format that kweave reads.")
    if skipped:
        job.note(
            f"left out {len(skipped)} unreadable files of {folder.name}, such as {skipped[0]}."
        )
    return list(dict.fromkeys(found))


class Reader:
    """Reads files as the job's ``data`` would, and keeps the last few."""

    def __init__(self, job: Job, contrasts: Sequence[Contrast] | None) -> None:
        self.job, self.data = job, job.components["data"]
        self.contrasts = contrasts or [self.data.settings.get("contrast", "t1")]
        self.shape: Shape = self.data.settings["shape"] or ()
        self.scans = self.data.name == "kspace"
        self._stack = lru_cache(4)(self._read)
        self._calibrated = lru_cache(32)(self._calibrate)
        self._slices: dict[Path | None, list[int]] = {}

    def geometry(self, file: Path | None) -> tuple[Grid, Lengths]:
        """Return the grid and field of view. What the settings leave open, this file decides."""
        stack, fov = self._stack(file)
        native = tuple(stack.shape[-max(2, len(self.shape)) :])
        self.shape = self.shape or native
        if (stated := lengths(self.data.settings["fov"], self.shape)) is not None:
            return Grid.of(self.shape), stated
        if fov is None:
            raise InputError("the hardware limits need the field of view: set data.fov (m).")
        sizes = zip(fov[-len(native) :], _padded(native, self.shape), native, strict=True)
        return Grid.of(self.shape), tuple(length * new / old for length, new, old in sizes)

    def slices(self, file: Path | None) -> list[int]:
        """Return the indices of a file's images that show something."""
        if file not in self._slices:
            energy = torch.stack([squared_magnitude(1.0 * s).sum() for s in self._stack(file)[0]])
            self._slices[file] = (energy >= _EMPTY * energy.max()).nonzero().flatten().tolist()
        return self._slices[file]

    def sample(self, file: Path | None, index: int, rng: np.random.Generator) -> Sample:
        if self.scans:
            return self._calibrated(file, index)
        image = self._stack(file)[0][index]
        if is_labelled(image):
            image = spin_echo(image, self.contrasts[rng.integers(len(self.contrasts))])
        return resample(resize(image, _padded(image.shape, self.shape)), self.shape), None

    def _read(self, file: Path | None) -> tuple[Tensor, Lengths | None]:
        """Return (index, *image), or (index, coil, *image) of a scan, and the field of view."""
        settings: dict[str, Any] = self.data.settings | {"shape": None, "fov": None}
        settings["path"] = file and str(file)
        if self.data.name == "brainweb":
            names = ("path", "url", "key", "axes")
            volume = brainweb_volume(self.job, *(settings[name] for name in names))
            fov: Lengths | None = tuple(0.217 * n / max(volume.shape) for n in volume.shape)
        else:
            source = replace(self.data, settings=settings).build(job=self.job)
            if "t" in source.grid.axes:
                raise InputError(f"{file} is a series in time, but task=learn takes still images.")
            volume = _coil_images(source, file) if self.scans else source.draw(source.grid.shape)
            fov = source.fov
        if not is_labelled(volume):
            volume = volume / volume.abs().max()
        ndim = volume.ndim - self.scans
        if ndim < len(self.shape):
            raise InputError(f"data.shape is {dimensions(self.shape)}, but {file} is not a volume.")
        return volume.movedim(-3, 0) if ndim > max(2, len(self.shape)) else volume[None], fov

    def _calibrate(self, file: Path | None, index: int) -> Sample:
        """Cut a scan's k-space to the grid, and combine its channels with their maps."""
        images, grid = self._stack(file)[0][index], Grid.of(self.shape)
        images = resize(images, _padded(images.shape[1:], self.shape))
        kspace = self.job.tensor(resize(fft(images, grid.ndim), self.shape))
        full = Pattern(self.shape, torch.ones(self.shape, dtype=torch.bool, device=kspace.device))
        scan = Acquisition(kspace, full, grid, coil_images=ifft(kspace, grid.ndim))
        if len(kspace) == 1:
            return ifft(kspace[0], grid.ndim), torch.ones_like(kspace)
        scan, maps = calibrate(self.job, scan)
        if maps is None or scan.coil_images is None:
            raise InputError(f"{file} has {len(kspace)} channels, which need maps: coils=espirit.")
        return (maps.conj() * scan.coil_images).sum(0), maps


def _coil_images(scan: Any, file: Path | None) -> Tensor:
    if not scan.cartesian or float(scan.measured.float().mean()) < 0.98:
        raise InputError(f"task=learn needs fully sampled Cartesian scans, and {file} is not one.")
    return ifft(scan.kspace, scan.grid.ndim)


def _padded(native: Sequence[int], shape: Shape) -> list[int]:
    """Return the smallest size that holds `native` and has the proportions of `shape`."""
    zoom = max(old / new for old, new in zip(native, shape, strict=True))
    return [round(zoom * n) for n in shape]
