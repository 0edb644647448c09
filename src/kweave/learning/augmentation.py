"""Varying training images, so that what is learned does not depend on one size or sharpness."""

import numpy as np
import torch
from torch import Tensor

from kweave.operators.base import Shape
from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.phantoms.geometry import coordinates

_SMALLEST = 0.75
# The most that blurring takes off the amplitude at the edge of k-space, as a natural logarithm.
_BLUR = 2.0


def augmented(image: Tensor, shape: Shape, rng: np.random.Generator) -> Tensor:
    """Flip, transpose, shrink and blur an image. Blur counts in the pixels of `shape`."""
    ndim, fine = image.ndim, tuple(image.shape)
    varied = image.flip([axis for axis in range(ndim) if rng.random() < 0.5])
    if rng.random() < 0.5 and fine[-1] == fine[-2]:
        varied = varied.mT
    zoom, blur = rng.uniform(_SMALLEST, 1), rng.uniform(0, _BLUR)
    radius = sum((k * n / m) ** 2 for k, n, m in zip(coordinates(fine), fine, shape, strict=True))
    spectrum = fft(varied + 0j, ndim) * torch.as_tensor(-blur * radius).exp()
    smaller = ifft(resize(spectrum, [max(1, round(zoom * n)) for n in fine]), ndim)
    return resize(smaller if image.is_complex() else smaller.real, fine)
