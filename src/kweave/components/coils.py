"""The options of ``coils``. Each gives maps to simulate with, and maps to reconstruct with."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from kweave.calibration.espirit import espirit
from kweave.calibration.region import calibration_region
from kweave.calibration.whitening import whitening
from kweave.components.files import Share, companion, read_slice
from kweave.errors import InputError, dimensions
from kweave.io.arrays.axes import guess_axes
from kweave.io.arrays.formats import BART, choose_array, file_format, list_arrays
from kweave.operators.base import Shape
from kweave.phantoms.geometry import resample
from kweave.phantoms.physics import birdcage
from kweave.pipeline import Acquisition, Findings, Job, Truth
from kweave.pipeline.acquisition import SliceIndex
from kweave.pipeline.calibrate import calibrate
from kweave.sampling.pattern import Pattern


def calibrated(
    job: Job, acquisition: Acquisition, truth: Truth | None, findings: Findings
) -> Acquisition:
    """Whiten and compress the channels, and give the acquisition its maps, if it is to have any."""
    automatic = job.components["coils"].automatic
    if automatic and acquisition.maps is None:
        job.decide("coils", "espirit" if len(acquisition.kspace) > 1 else "none")
    coils, maps = job.build("coils"), None
    if automatic:
        maps = acquisition.maps
    elif coils.known and truth is not None and truth.maps is not None:
        maps = truth.maps
        findings.used("coil maps")
    elif coils.known:
        maps = job.tensor(coils.given(acquisition, findings))
    matrix = None if isinstance(coils, NoMaps) else _whitening(job, acquisition.noise)
    acquisition = replace(acquisition, maps=maps)
    return calibrate(acquisition, matrix, job.settings.coils.compress, lambda a: coils.estimate(a))


def _whitening(job: Job, noise: Tensor | None) -> Tensor | None:
    if noise is None or len(noise) == 1:
        return None
    matrix = whitening(noise)
    if matrix is None:
        job.note("the noise scan is too short or has silent channels, so nothing is whitened.")
    else:
        job.note(f"the channels are whitened with {noise.shape[1]:,} noise samples each.")
    return matrix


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

    def given(self, acquisition: Acquisition, findings: Findings) -> Tensor:
        findings.warnings.append(
            "coils=birdcage are simulated coils, whose maps a measured scan does not have. "
            "Use coils=espirit or coils=file."
        )
        return self.simulate(acquisition.grid.spatial)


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
        if (separate := acquisition.calibration) is not None and separate.any():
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

    def given(self, acquisition: Acquisition, findings: Findings) -> Tensor:
        return self.simulate(acquisition.grid.spatial, acquisition.place)

    def simulate(self, shape: Shape, place: SliceIndex = SliceIndex()) -> Tensor:
        file, axes = companion(self.job, "coils", self.path, self.key), self.axes
        if axes is None:
            arrays = list_arrays(file)
            stored = arrays[choose_array(file, arrays, self.key, "coils")]
            axes = self._axes(stored.lengths, shape, place.count) or guess_axes(
                stored.shape, file_format(file) is BART, setting="coils"
            )
            self.job.note(f"{file.name} is {dimensions(stored.shape)}: assuming coils.axes={axes}.")
        array, axes = read_slice(file, self.key, "coils", axes, len(shape), place)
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

    def _axes(self, found: Shape, shape: Shape, slices: int) -> str | None:
        """Return the scan's own order if it is Cartesian, or else the one that the sizes leave."""
        own = self.job.config["data"].get("axes") or ""
        letters = "zyx"[-len(shape) :]
        if "c" in own and "r" not in own:
            for axes in (re.sub("[lt]", "", own), own.replace("t", "")):
                order = sorted(set(axes) - set("lc"), key="zyx".index)
                if len(axes) == len(found) and tuple(found[axes.index(a)] for a in order) == shape:
                    return axes
        if slices > 1 and found[:1] == (slices,) and found[2:] == shape:
            return "lc" + letters
        first, last = found[1:] == shape, found[:-1] == shape
        return None if first == last else "c" + letters if first else letters + "c"
