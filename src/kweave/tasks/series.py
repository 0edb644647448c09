"""The stages of a dynamic reconstruction: ``gating=soft`` and the options of ``basis``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.operators.base import Diagonal, Shape
from kweave.operators.basis import Basis, BasisFFT, BasisNUFFT, b_splines
from kweave.operators.coils import Coils
from kweave.operators.fft import FFT
from kweave.operators.frames import FramedNUFFT
from kweave.operators.grid import Grid
from kweave.operators.nufft import NUFFT
from kweave.sampling.gating import soft_weights
from kweave.sampling.sharing import Sharing
from kweave.solvers.problem import Problem
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.files import companion
from kweave.tasks.job import Job
from kweave.tasks.model import Model

_Step = Callable[[Tensor], Tensor]


def soft_gating(
    job: Job,
    model: Model,
    acquisition: Acquisition,
    *,
    path: str | None,
    key: str | None,
    rest: Literal["low", "high", "median"] | float,
    threshold: Annotated[float, Field(ge=0, le=1)],
    decay: Annotated[NonNegativeFloat, Field(le=30)],
) -> Model:
    """Weigh each sample by how far the body was from rest (Le 2017, eq. 5.89)."""
    position, mask = acquisition.extras.get("position"), acquisition.pattern.mask
    samples = acquisition.kspace.shape[1:]
    if path is not None or key is not None or position is None:
        trace = read_array(companion(job, "gating", path, key), key, "gating")
        position = _aligned(torch.from_numpy(trace.real.squeeze().astype(float)), samples, mask)
        position = position[acquisition.extras.get("order", slice(None))]
    position = position.to(model.y.real)
    # A trace has arbitrary values where nothing was sampled.
    taken = position if mask is None else position.expand(samples)[mask.expand(samples)]
    levels = {"low": taken.min(), "high": taken.max(), "median": taken.median()}
    displacement = position.clamp(taken.min(), taken.max()) - levels.get(str(rest), rest)
    weights = soft_weights(displacement, threshold, decay)
    if isinstance(model.fourier, FFT) and mask is not None:
        gated = replace(model, fourier=FFT(mask.shape[-model.grid.ndim :], mask * weights))
    else:
        gated = replace(model, gating=Diagonal(weights, samples))
    start = model.sharing
    guess = None if start is None else replace(start, before=lambda y: y / weights)
    return replace(gated, y=weights * model.y, guess=guess)


def _aligned(trace: Tensor, samples: Shape, mask: Tensor | None) -> Tensor:
    """Match a trace to the leading axes of the samples, or to the shots in their order."""
    if trace.ndim and trace.shape == samples[: trace.ndim]:
        return trace.reshape(*trace.shape, *[1] * (len(samples) - trace.ndim))
    if mask is None and trace.numel() == torch.Size(samples[:-1]).numel() and trace.ndim == 1:
        return trace.reshape(*samples[:-1], 1)
    raise InputError(
        f"the breathing trace is {dimensions(trace.shape)}, but the samples are "
        f"{dimensions(samples)}. It needs a position for each readout: {dimensions(samples[:-1])}."
    )


def spline(
    model: Model,
    *,
    order: Annotated[int, Field(ge=0, le=9)],
    spacing: Annotated[float, Field(ge=1)],
    offset: float,
) -> Model:
    """Solve for the coefficients of B-splines in time."""
    grid = model.grid
    if "t" not in grid.axes:
        raise InputError(
            f"a time basis needs a series, but the image has the axes {grid.axes}. Name a time "
            "axis in data.axes, sort shots with binning=time, or simulate lesion=moderate."
        )
    if abs(offset) > spacing / 2:
        raise InputError(f"basis.offset={offset:g} must lie within half of basis.spacing.")
    axis = grid.axes.index("t")
    matrix = b_splines(grid.shape[axis], spacing, order, offset).to(model.y.real)
    basis = Basis(matrix, grid.spatial)
    unknown = Grid((*grid.shape[:axis], *basis.in_shape), grid.axes)
    start, framewise = model.guess or model.sharing, model.operator
    if isinstance(start, Sharing):
        start = replace(start, after=_chain(start.after, basis.project))
    else:
        start = _chain(start or (lambda y: Problem(framewise, y).first_image), basis.project)
    model = replace(model, grid=unknown, synthesis=(*model.synthesis, basis), guess=start)
    fused = _fused(model, matrix) if model.motion is None and "b" not in grid.axes else None
    if fused is None:
        return replace(model, basis=basis)
    coils = Coils(model.coils.maps, unknown.shape) if isinstance(model.coils, Coils) else None
    return replace(fused, coils=coils)


def rect(model: Model, *, spacing: PositiveInt, offset: int) -> Model:
    """Solve for one image in each run of `spacing` frames."""
    return spline(model, order=0, spacing=spacing, offset=offset)


def _fused(model: Model, matrix: Tensor) -> Model | None:
    """Move the basis behind the Fourier transform, where it mixes samples and not images."""
    fourier, gating, guess = model.fourier, model.gating, model.guess
    assert guess is not None
    if isinstance(fourier, FFT) and fourier.mask is not None and gating is None:
        mask = fourier.mask.expand(len(matrix), *model.grid.spatial)
        sampling = BasisFFT(matrix, mask)
        if isinstance(guess, Sharing):
            guess = replace(guess, before=_chain(sampling.unpack, guess.before))
        else:
            guess = _chain(sampling.unpack, guess)
        return replace(model, y=model.y[..., mask != 0], fourier=sampling, guess=guess)
    if isinstance(fourier, FramedNUFFT) and (gating is None or isinstance(gating, Diagonal)):
        weights = None if gating is None else gating.weights
        return replace(model, fourier=BasisNUFFT(matrix, fourier, weights), gating=None)
    if isinstance(fourier, NUFFT):
        return replace(model, fourier=Basis(matrix, fourier.out_shape) @ fourier)
    return None


def _chain(first: _Step, second: _Step) -> _Step:
    return lambda values: second(first(values))
