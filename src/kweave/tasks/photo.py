"""``data=photo``: an object that, unlike a head, is bright at its borders."""

from functools import partial

import skimage.data
import torch
from pydantic import PositiveInt

from kweave.operators.fft import resize
from kweave.operators.grid import Grid
from kweave.phantoms.geometry import resample
from kweave.tasks.simulate import Phantom


def photo(*, shape: tuple[PositiveInt, PositiveInt]) -> Phantom:
    picture = torch.from_numpy(skimage.data.camera() / 255)
    cropped = resize(picture, [max(1, len(picture) * n // max(shape)) for n in shape])
    return Phantom(Grid.of(shape), None, partial(resample, cropped))
