"""Parameter maps between the grid of a solve and the image that a scan's header asks for."""

import math

import torch
from torch import Tensor

from kweave.io.raw.recording import Crop
from kweave.operators.base import Shape
from kweave.operators.fourier.fft import resize
from kweave.phantoms.geometry import nearest


class Window:
    """Each pixel of the image takes its nearest on the grid, since maps have gaps and flags."""

    def __init__(self, crop: Crop | None, solved: Shape) -> None:
        self.solved, index = solved, torch.arange(math.prod(solved)).reshape(solved)
        if crop is not None and crop.early:
            index = index.roll(crop.lead(solved), tuple(range(len(solved))))
        self._index = index if crop is None else nearest(resize(index, crop.kept), crop.shape)
        self.shape = tuple(self._index.shape)

    def to_image(self, values: Tensor) -> Tensor:
        return values.flatten(-len(self.solved))[..., self._index]

    def to_grid(self, values: Tensor, outside: float) -> Tensor:
        result = values.new_full([math.prod(self.solved)], outside)
        result[self._index] = values
        return result.reshape(self.solved)
