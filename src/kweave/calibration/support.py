"""Masks of the pixels that may hold the object."""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from kweave.operators.base import Shape


def ellipse(shape: Shape, centre: Sequence[float], size: Sequence[float]) -> Tensor:
    """Return an ellipse or an ellipsoid. Its offset and its widths are shares of the field of view.

    Examples
    --------
    >>> ellipse((3, 5), (0, 0), (0.7, 0.9)).int()
    tensor([[0, 0, 1, 0, 0],
            [1, 1, 1, 1, 1],
            [0, 0, 1, 0, 0]], dtype=torch.int32)
    """
    squares = torch.zeros(())
    for n, offset, width in zip(shape, centre, size, strict=True):
        squares = squares[..., None] + (((torch.arange(n) - n // 2) / n - offset) * 2 / width) ** 2
    return squares <= 1


def outline(images: Tensor, ndim: int, threshold: float, margin: float) -> Tensor:
    """Return the pixels of the object in first images, whose last `ndim` axes are spatial.

    The images are blurred while complex, which cancels noise and the aliasing of the outer k-space.
    What then exceeds `threshold` times the peak in any of them is grown by `margin`, a share of the
    field of view, and its holes are filled.
    """
    shape = images.shape[-ndim:]
    values = (images / images.abs().max()).numpy(force=True).reshape(-1, *shape)
    blurred = scipy.ndimage.gaussian_filter(values, [0, *(0.01 * n for n in shape)])
    level = np.abs(blurred).max(0)
    faint = level <= threshold * level.max()
    distance = scipy.ndimage.distance_transform_edt(faint, [1 / n for n in shape])
    mask = distance <= margin
    # A head is open at the neck, so holes are closed within each plane.
    planes = [scipy.ndimage.binary_fill_holes(plane) for plane in mask.reshape(-1, *shape[-2:])]
    return torch.from_numpy(np.reshape(planes, shape))
