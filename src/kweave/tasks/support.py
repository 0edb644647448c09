"""The options of ``support``, and ``sampling=pixels``: masks in the image domain."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.calibration.support import ellipse as draw_ellipse
from kweave.calibration.support import outline
from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.io.axes import in_order, label_axes
from kweave.io.result import Result
from kweave.operators.base import Shape
from kweave.operators.masks import Support
from kweave.reporting.metrics import nrmse
from kweave.sampling.masks import Acceleration
from kweave.sampling.pixels import PixelPattern, random_pixels
from kweave.solvers.problem import Problem
from kweave.tasks.acquisition import Source
from kweave.tasks.files import companion
from kweave.tasks.job import Job
from kweave.tasks.model import Model

Share = Annotated[float, Field(ge=0, lt=1)]


def ellipse(
    job: Job,
    model: Model,
    *,
    size: PositiveFloat | tuple[PositiveFloat, ...],
    centre: float | tuple[float, ...],
) -> Model:
    shape = model.grid.spatial
    centres, sizes = _per_axis(centre, shape, "centre"), _per_axis(size, shape, "size")
    return _within(job, model, draw_ellipse(shape, centres, sizes))


def from_file(
    job: Job, model: Model, *, path: str | None, key: str | None, axes: str | None
) -> Model:
    return _within(job, model, _read_mask(job, "support", model.grid.spatial, path, key, axes))


def estimate(job: Job, model: Model, *, threshold: Share, margin: Share) -> Model:
    images = Problem(model.operator, model.y, guess=model.guess or model.sharing).first_image
    if not images.any():
        raise InputError("every sample that the sampling keeps is zero.")
    return _within(job, model, outline(images, model.grid.ndim, threshold, margin))


def pixels(
    job: Job,
    shape: Shape,
    rng: np.random.Generator,
    scan: Source | None,
    *,
    acceleration: Acceleration,
    path: str | None,
    key: str | None,
) -> PixelPattern:
    if scan is not None or job.settings.simulation.refine > 1 or job.build("field") is not None:
        raise InputError(
            "sampling=pixels has no k-space, so it takes no scan, field map or simulation.refine. "
            "Use data=image."
        )
    job.afterwards.append(_measure_border)
    if path is None and key is None:
        return random_pixels(shape, rng, acceleration)
    return PixelPattern(shape, _read_mask(job, "sampling", shape, path, key, None))


def _measure_border(result: Result) -> None:
    """Add the error in the outermost rows and columns, where periodic differences do harm."""
    if result.reference is not None:
        border = np.ones(result.image.shape, bool)
        border[..., 1:-1, 1:-1] = False
        if result.reference[border].any():
            result.metrics["nrmse_border"] = nrmse(result.image[border], result.reference[border])


def _within(job: Job, model: Model, mask: Tensor) -> Model:
    """Return the model whose unknown is zero outside the mask."""
    if not mask.any():
        raise InputError("the support holds no pixel. Widen it, or use support=none.")
    job.save(support=mask)
    job.result.metrics["support_share"] = float(mask.float().mean())
    support, guess = Support(mask.to(job.device)), model.guess or model.sharing
    return replace(model, support=support, synthesis=(*model.synthesis, support), guess=guess)


def _per_axis(values: float | tuple[float, ...], shape: Shape, key: str) -> tuple[float, ...]:
    if isinstance(values, tuple) and len(values) != len(shape):
        raise InputError(
            f"support.{key} has {len(values)} numbers, but the image has {len(shape)} axes."
        )
    return values if isinstance(values, tuple) else (values,) * len(shape)


def _read_mask(
    job: Job, group: str, shape: Shape, path: str | None, key: str | None, axes: str | None
) -> Tensor:
    file = companion(job, group, path, key)
    values = read_array(file, key, group)
    values = values.squeeze() if axes is None else in_order(*label_axes(values, axes, group))[0]
    if not np.isin(values, (0, 1, 255)).all():
        raise InputError(f"the mask in {file.name} holds values other than 0 and 1.")
    if values.shape != shape:
        advice = " Name its axes with support.axes." * (group == "support" and axes is None)
        raise InputError(
            f"the mask in {file.name} is {dimensions(values.shape)}, but the image is "
            f"{dimensions(shape)}.{advice * (sorted(values.shape) == sorted(shape))}"
        )
    return torch.from_numpy(np.ascontiguousarray(values != 0))
