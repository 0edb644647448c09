"""The options of ``registration``: where the motion between breathing states comes from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import ndimage
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.motion.registration import correlation, match_patches, optical_flow, pulled, relative
from kweave.operators.base import Operator
from kweave.operators.coils import Coils
from kweave.operators.grid import Grid
from kweave.regularizers.spatial import tv
from kweave.sampling.views import Views
from kweave.solvers.admm import admm
from kweave.solvers.driver import solve
from kweave.solvers.problem import Problem
from kweave.solvers.scaling import normalized
from kweave.tasks.acquisition import Acquisition, fourier_operator
from kweave.tasks.job import Job
from kweave.tasks.model import Model

Images = Literal["data", "truth"]
Pairs = Sequence[tuple[int, int]]
# The deviation of the blur that leaves only the smooth phase, as a share of the field of view.
_PHASE_BLUR = 0.02


@dataclass(frozen=True)
class Motion:
    """`between(target, source)` is the d for which state[target](r) ≈ state[source](r + d(r))."""

    between: Callable[[int, int], np.ndarray]
    gain: float
    images: np.ndarray | None = None

    def confidence(self, pairs: Pairs, fields: Tensor, patch: int = 7) -> Tensor | None:
        """Return how well the patches of each pair agree after their warp, from 0 to 1."""
        if self.images is None:
            return None
        scores = [
            correlation(self.images[target], pulled(self.images[source], field), patch)
            for (target, source), field in zip(pairs, fields.numpy(force=True), strict=True)
        ]
        return torch.from_numpy(np.stack(scores)).clamp_min(0).to(fields)


def motion_fields(
    job: Job, model: Model, acquisition: Acquisition, pairs: Pairs
) -> tuple[Motion, Tensor]:
    """Return the job's motion, and (pair, axis, *spatial) displacements, which the run saves."""
    if job.components["registration"].name == "auto":
        job.decide("registration", "flow")
    if "motion" not in acquisition.extras:
        acquisition.extras["motion"] = job.build(
            "registration", model=model, acquisition=acquisition
        )
    motion: Motion = acquisition.extras["motion"]
    still = np.zeros((acquisition.grid.ndim, *acquisition.grid.spatial), np.float32)
    fields = motion.gain * np.stack([still if a == b else motion.between(a, b) for a, b in pairs])
    job.save(motion_fields=fields.astype(np.float32))
    job.result.info["motion_pairs"] = [list(pair) for pair in pairs]
    return motion, torch.from_numpy(fields).to(job.device, job.dtype.to_real())


def scanner_phase(job: Job, model: Model, acquisition: Acquisition) -> Tensor | None:
    """Return a blurred image of all views. Its phase comes from coils and fields, not tissue."""
    if model.coils is None and len(acquisition.kspace) > 1:
        return None  # each channel has its own
    views = acquisition.extras["bins"].views
    A = _encoding(job, model, views, np.zeros(len(views), int), 1)
    y = acquisition.kspace / acquisition.kspace.abs().max()
    image = Problem(A, y).gridding.reshape(views.shape)
    blurred = ndimage.gaussian_filter(image.numpy(force=True), _PHASE_BLUR * np.array(views.shape))
    return job.tensor(blurred)


def patches(
    job: Job,
    model: Model,
    acquisition: Acquisition,
    *,
    images: Images,
    gain: float,
    patch: PositiveInt,
    reach: PositiveInt,
    bias: NonNegativeFloat,
) -> Motion:
    method = partial(match_patches, patch=patch, reach=reach, bias=bias)
    return _registered(_state_images(job, model, acquisition, images), method, gain)


def flow(
    job: Job,
    model: Model,
    acquisition: Acquisition,
    *,
    images: Images,
    gain: float,
    smoothness: PositiveFloat,
    detail: PositiveFloat | None,
) -> Motion:
    method = partial(optical_flow, smoothness=smoothness, detail=detail)
    return _registered(_state_images(job, model, acquisition, images), method, gain)


def from_file(
    job: Job,
    acquisition: Acquisition,
    *,
    path: str,
    key: str | None,
    units: Literal["pixels", "meters"],
    gain: float,
) -> Motion:
    file, grid = job.input(path, "registration.path"), acquisition.grid
    fields = read_array(file, key, "registration")
    if np.iscomplexobj(fields) or fields.shape != (
        expected := (grid.shape[0], grid.ndim, *grid.spatial)
    ):
        raise InputError(
            f"{file.name} holds {dimensions(fields.shape)} of {fields.dtype}, but the fields are "
            f"real and (state, axis, *image) = {dimensions(expected)}."
        )
    if units == "meters":
        if acquisition.fov is None:
            raise InputError("registration.units=meters needs the field of view: set data.fov (m).")
        fields = fields * np.divide(grid.spatial, acquisition.fov).reshape(-1, *[1] * grid.ndim)
    if (longest := float(np.abs(fields).max())) > max(grid.spatial):
        raise InputError(
            f"the fields reach {longest:.3g} pixels, beyond the image. Check registration.units."
        )
    if 0 < longest < 0.05:
        job.note(f"as registration.units={units}, no pixel moves by more than {longest:.2g}.")
    fields = fields.astype(np.float32)
    return Motion(lambda target, source: relative(fields[target], fields[source]), gain)


def _registered(images: np.ndarray, method: Callable[..., np.ndarray], gain: float) -> Motion:
    return Motion(lambda target, source: method(images[target], images[source]), gain, images)


def _state_images(job: Job, model: Model, acquisition: Acquisition, images: Images) -> np.ndarray:
    """Return a magnitude image of each state: the true first frame, or one from all its views."""
    if images == "truth" and acquisition.truth is None:
        raise InputError("a measured scan has no truth to register: use registration.images=data.")
    if images == "truth" and acquisition.truth is not None:
        states = acquisition.truth[:, 0].abs()
    else:
        states = _pooled(job, model, acquisition)
    result = (states / states.max()).float().numpy(force=True)
    job.save(motion_images=result)
    return result


def _pooled(job: Job, model: Model, acquisition: Acquisition) -> Tensor:
    bins, grid = (
        acquisition.extras["bins"],
        Grid.of(acquisition.grid.spatial, b=acquisition.grid.shape[0]),
    )
    if empty := sorted(set(range(grid.shape[0])) - set(bins.state.tolist())):
        raise InputError(
            f"no view fell into state {empty[0]}, so its motion cannot be estimated. Lower "
            "binning.states, set binning.spacing=count, or use registration=file."
        )
    A = _encoding(job, model, bins.views, bins.state, grid.shape[0])
    problem, _ = normalized(Problem(A, acquisition.kspace, [tv(grid, weight=0.02)]))
    states = solve(problem, admm, problem.first_image, max_iter=25).x.abs()
    return states if model.coils else states.square().sum(0).sqrt()


def _encoding(job: Job, model: Model, views: Views, owners: np.ndarray, count: int) -> Operator:
    """Return the forward model of `count` images, each seen by its own views."""
    A = fourier_operator(job, views.pattern((count,), torch.from_numpy(owners)))
    return A @ Coils(model.coils.maps, A.in_shape) if isinstance(model.coils, Coils) else A
