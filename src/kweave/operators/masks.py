"""Masks in the image domain."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from kweave.clock import late_import
from kweave.operators.base import Diagonal


class Support(Diagonal):
    """Keeps the pixels that may be non-zero (Le 2017, chapter 3).

    As the innermost stage of a forward model, it makes a `Problem` put it before each regularizer's
    transform too. The pixels outside then play no part in the cost.
    """


class Pixels(Diagonal):
    """Samples an image directly, where the boolean `weights` are true: the model of inpainting."""

    @property
    def energy(self) -> Tensor:
        return self.weights

    def nearest(self, y: Tensor) -> Tensor:
        """Give each pixel the value of the nearest sample."""
        missing = ~self.weights.numpy(force=True)
        search = late_import("scipy.ndimage").distance_transform_edt
        indices = search(missing, return_distances=False, return_indices=True).astype(np.int64)
        return y[(..., *torch.from_numpy(indices).to(y.device))]


def neighbourhoods(
    x: Tensor, widths: Sequence[int], reduce: Callable[..., Tensor], periodic: bool = False
) -> Tensor:
    """Reduce the block of odd `widths` about each pixel. The border repeats, or wraps around.

    Examples
    --------
    >>> neighbourhoods(torch.tensor([5, 1, 2, 3]), [3], torch.amax, periodic=True)
    tensor([5, 5, 3, 5])
    """
    for axis, width in enumerate(widths, -len(widths)):
        n = x.shape[axis]
        index = torch.arange(-(width // 2), n + width // 2, device=x.device)
        padded = x.index_select(axis, index % n if periodic else index.clamp(0, n - 1))
        x = reduce(torch.stack([padded.narrow(axis, k, n) for k in range(width)]), 0)
    return x
