"""The options of ``basis``: a series as a few functions of time."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field, PositiveInt
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Diagonal
from kweave.operators.basis import Basis, BasisFFT, BasisNUFFT, b_splines
from kweave.operators.fourier.fft import FFT
from kweave.operators.fourier.frames import FramedNUFFT
from kweave.operators.fourier.nufft import NUFFT
from kweave.operators.grid import Grid
from kweave.pipeline import Model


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
    start = model.guess_through(after=basis.project)
    model = replace(model, grid=unknown, synthesis=(*model.synthesis, basis), guess=start)
    fused = _fused(model, matrix) if model.motion is None and "b" not in grid.axes else None
    if fused is None:
        return replace(model, basis=basis)
    return replace(fused, coils=model.coils and model.coils.on(unknown.shape))


def rect(model: Model, *, spacing: PositiveInt, offset: int) -> Model:
    """Solve for one image in each run of `spacing` frames."""
    return spline(model, order=0, spacing=spacing, offset=offset)


def _fused(model: Model, matrix: Tensor) -> Model | None:
    """Move the basis behind the Fourier transform, where it mixes samples and not images."""
    fourier, gating = model.fourier, model.gating
    if isinstance(fourier, FFT) and fourier.mask is not None and gating is None:
        mask = fourier.mask.expand(len(matrix), *model.grid.spatial)
        sampling = BasisFFT(matrix, mask)
        guess = model.guess_through(before=sampling.unpack)
        return replace(model, y=model.y[..., mask != 0], fourier=sampling, guess=guess)
    if isinstance(fourier, FramedNUFFT) and (gating is None or isinstance(gating, Diagonal)):
        weights = None if gating is None else gating.weights
        return replace(model, fourier=BasisNUFFT(matrix, fourier, weights), gating=None)
    if isinstance(fourier, NUFFT):
        return replace(model, fourier=Basis(matrix, fourier.out_shape) @ fourier)
    return None
