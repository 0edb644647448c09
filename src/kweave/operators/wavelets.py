"""The orthogonal wavelet transform, for any size."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import pywt
import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Identity, Operator, Shape, trailing
from kweave.operators.linalg import as_complex


class Wavelet(Operator):
    """Periodic wavelets in Mallat's layout, with the coarse band in the first corner.

    An axis of odd length passes its last sample to the coarse band unfiltered, so the transform is
    square and unitary on every shape. Each level is a matrix product along each axis, which at the
    sizes of MRI is faster than filtering.

    Parameters
    ----------
    shape
        The spatial shape.
    family
        An orthogonal wavelet of PyWavelets, such as ``haar``, ``db4`` or ``sym8``.
    levels
        The number of times that the coarse band is halved.
    """

    unitary = True

    def __init__(self, shape: Sequence[int], family: str = "db4", levels: int = 4) -> None:
        super().__init__(shape, shape)
        if family not in {name for f in ("haar", "db", "sym", "coif") for name in pywt.wavelist(f)}:
            raise InputError(
                f"{family} is not an orthogonal wavelet. Choose haar, dbN, symN or coifN."
            )
        self.family = family
        self.bands: list[Shape] = [self.in_shape]
        for _ in range(levels):
            self.bands.append(tuple((n + 1) // 2 for n in self.bands[-1]))

    def forward(self, x: Tensor) -> Tensor:
        return self._levels(x, self.bands[:-1], transpose=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._levels(y, self.bands[-2::-1], transpose=True)

    @cached_property
    def gram(self) -> Operator:
        return Identity(self.in_shape)

    def details(self) -> Tensor:
        """Return 1 for each detail coefficient and 0 for the coarse band."""
        details = torch.ones(self.in_shape)
        details[tuple(map(slice, self.bands[-1]))] = 0
        return details

    def _levels(self, x: Tensor, bands: list[Shape], transpose: bool) -> Tensor:
        x = as_complex(x)
        planes = torch.stack([x.real, x.imag])
        for band in bands:
            corner = trailing(*map(slice, band))
            block = planes[corner].contiguous() if band != self.in_shape else planes
            for axis, n in enumerate(band, -len(band)):
                matrix = _analysis(self.family, n, planes.dtype, planes.device)
                block = _along(matrix.T if transpose else matrix, block, axis)
            planes[corner] = block
        return torch.complex(planes[0], planes[1])


def _along(matrix: Tensor, block: Tensor, axis: int) -> Tensor:
    if axis == -1:
        return block @ matrix.T
    return (matrix @ block.flatten(axis + 1)).reshape(block.shape)


@cache
def _analysis(family: str, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the n × n matrix of one level: coarse rows, then detail rows."""
    even, identity = n - n % 2, np.eye(n)
    if not even:
        return torch.ones(1, 1, dtype=dtype, device=device)
    coarse, detail = pywt.dwt(identity[:even], family, mode="periodization", axis=0)
    return torch.tensor(np.vstack([coarse, identity[even:], detail]), dtype=dtype, device=device)
