"""The option of ``data`` that is defined in k-space."""

import torch
from pydantic import PositiveFloat
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Shape
from kweave.operators.fft import ifft
from kweave.operators.grid import Grid
from kweave.phantoms.shepp_logan import shepp_logan_spectrum
from kweave.tasks.acquisition import lengths
from kweave.tasks.job import Job
from kweave.tasks.settings import FieldOfView, ImageShape
from kweave.tasks.simulate import Phantom, with_phase


def shepp_logan_analytic(
    job: Job, *, shape: ImageShape, fov: FieldOfView, size: PositiveFloat
) -> Phantom:
    extent = lengths(fov, shape)
    assert extent is not None
    if min(extent) < size / 10:
        raise InputError(
            f"data.fov={fov} would fold a phantom of data.size={size} over ten times. "
            "Both are in metres."
        )

    def draw(shape: Shape) -> Tensor:
        # Complex, since the first sample of an even axis has no mirror image.
        image = ifft(shepp_logan_spectrum(shape, [side / size for side in extent]), len(shape))
        return job.tensor(image) * with_phase(job, torch.ones(shape), shape)

    return Phantom(Grid.of(shape), extent, draw)
