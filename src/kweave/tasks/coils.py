"""The options of ``coils``. Each gives maps to simulate with, and maps to reconstruct with."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from kweave.calibration.compression import mix_coils, principal_coils
from kweave.calibration.espirit import espirit
from kweave.calibration.region import calibration_region
from kweave.calibration.whitening import whitening
from kweave.errors import InputError, dimensions
from kweave.io.arrays import BART, file_format, read_array
from kweave.io.axes import guess_axes, in_order, label_axes
from kweave.operators.base import Shape
from kweave.operators.linalg import squared_magnitude
from kweave.phantoms.geometry import resample
from kweave.phantoms.physics import birdcage
from kweave.sampling.pattern import Pattern
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.files import companion
from kweave.tasks.job import Job

Share = Annotated[float, Field(ge=0, lt=1)]


def calibrate(job: Job, acquisition: Acquisition) -> tuple[Acquisition, Tensor | None]:
    """Whiten and compress the channels, and return the acquisition with its maps, if any."""
    channels = len(acquisition.kspace)
    if job.components["coils"].name == "auto":
        job.decide("coils", "espirit" if channels > 1 else "none")
    coils = job.build("coils")
    if acquisition.truth is None and coils.known:
        acquisition = _with_maps(job, acquisition, coils.simulate(acquisition.grid.spatial))
    mixing = None if isinstance(coils, NoMaps) else _whitening(job, acquisition)
    unmixing = None if mixing is None else torch.linalg.inv(mixing)
    if mixing is not None:
        acquisition = _mixed(acquisition, mixing)
    if (count := job.settings.coils.compress) is not None and count < channels:
        mixing = principal_coils(acquisition.kspace, count)
        acquisition = _mixed(acquisition, mixing)
        unmixing = None if unmixing is None else unmixing @ mixing.mH.to(unmixing)
    maps = acquisition.maps if coils.known else coils.estimate(acquisition)
    if maps is not None and unmixing is not None and not coils.known:
        # Unit norm over the real channels: whitening then lowers the noise, but shades nothing.
        norms = squared_magnitude(mix_coils(unmixing, maps)).sum(0).sqrt()
        maps = maps / torch.where(norms > 0, norms, 1)
    return acquisition, maps


def _whitening(job: Job, acquisition: Acquisition) -> Tensor | None:
    noise = acquisition.extras.get("noise")
    if noise is None or len(noise) == 1:
        return None
    matrix = whitening(noise)
    if matrix is None:
        job.note("the noise scan is too short or has silent channels, so nothing is whitened.")
    else:
        job.note(f"the channels are whitened with {noise.shape[1]:,} noise samples each.")
    return matrix


def _mixed(acquisition: Acquisition, matrix: Tensor) -> Acquisition:
    extras = {
        name: mix_coils(matrix, value) if name in ("noise", "calibration") else value
        for name, value in acquisition.extras.items()
    }
    return replace(acquisition.mixed(matrix), extras=extras)


class NoMaps:
    """Each channel is an image of its own."""

    known = False

    def simulate(self, shape: Shape) -> None:
        return None

    def estimate(self, acquisition: Acquisition) -> None:
        return None


@dataclass(kw_only=True)
class Birdcage:
    count: PositiveInt
    known = True

    def simulate(self, shape: Shape) -> Tensor:
        return birdcage(shape, self.count)


@dataclass
class Espirit:
    job: Job
    _: KW_ONLY
    count: PositiveInt
    calibration: Annotated[int, Field(ge=6)]
    kernel: Annotated[int, Field(ge=2)]
    threshold: Share
    crop: Share
    known = False

    def simulate(self, shape: Shape) -> Tensor:
        return birdcage(shape, self.count)

    def estimate(self, acquisition: Acquisition) -> Tensor:
        kspace, pattern = acquisition.kspace, acquisition.pattern
        if (separate := acquisition.extras.get("calibration")) is not None and separate.any():
            kspace, pattern = separate, Pattern(pattern.shape, (separate != 0).any(0))
        backend = self.job.settings.fourier.backend
        region = calibration_region(kspace, pattern, self.calibration, backend)
        return espirit(region, pattern.shape, self.kernel, self.threshold, self.crop)


@dataclass
class FromFile:
    job: Job
    _: KW_ONLY
    path: str | None
    key: str | None
    axes: str | None
    known = True

    def simulate(self, shape: Shape) -> Tensor:
        file = companion(self.job, "coils", self.path, self.key)
        array, axes = read_array(file, self.key, "coils"), self.axes
        if axes is None:
            axes = self._axes(array.squeeze().shape, shape) or guess_axes(
                array.shape, file_format(file) is BART, setting="coils"
            )
            self.job.note(f"{file.name} is {dimensions(array.shape)}: assuming coils.axes={axes}.")
        array, axes = in_order(*label_axes(array, axes, "coils"))
        array = array.astype(np.result_type(array, np.complex64))
        maps = torch.from_numpy(array if "c" in axes else array[None])
        if not maps.any():
            raise InputError(f"the coil maps in {file.name} are zero everywhere.")
        refine = self.job.settings.simulation.refine
        if shape not in (maps.shape[1:], tuple(refine * n for n in maps.shape[1:])):
            raise InputError(
                f"the coil maps are {dimensions(maps.shape[1:])}, but the image is "
                f"{dimensions(shape)}. Check coils.axes."
            )
        return resample(maps, shape)

    def _axes(self, found: Shape, shape: Shape) -> str | None:
        """Return the scan's own order if it is Cartesian, or else the one that the sizes leave."""
        own = self.job.config["data"].get("axes") or ""
        if "c" in own and "r" not in own and len(own := re.sub("[lt]", "", own)) == len(found):
            order = sorted(own, key="czyx".index)
            if tuple(found[own.index(axis)] for axis in order[1:]) == shape:
                return own
        letters = "zyx"[-len(shape) :]
        first, last = found[1:] == shape, found[:-1] == shape
        return None if first == last else "c" + letters if first else letters + "c"


def _with_maps(job: Job, acquisition: Acquisition, maps: Tensor) -> Acquisition:
    if len(maps) != len(acquisition.kspace):
        raise InputError(
            f"there are {len(maps)} coil maps, but the scan has {len(acquisition.kspace)} channels."
        )
    return replace(acquisition, maps=job.tensor(maps))
