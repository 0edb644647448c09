"""Samples of the image itself, for inpainting."""

import math

import numpy as np
import torch

from kweave.operators.base import Operator, Shape
from kweave.operators.fourier.backends import BackendName
from kweave.operators.masks import Pixels
from kweave.sampling.pattern import Pattern


class PixelPattern(Pattern):
    """A pattern whose mask lies in the image, not in k-space."""

    def fourier(self, backend: BackendName = "auto", tolerance: float | None = None) -> Operator:
        return Pixels(self.samples)


def random_pixels(shape: Shape, rng: np.random.Generator, acceleration: float) -> PixelPattern:
    """Keep one pixel in `acceleration`, at random."""
    count = math.prod(shape)
    kept = rng.permutation(count).reshape(shape) < count / acceleration
    return PixelPattern(shape, torch.from_numpy(kept))
