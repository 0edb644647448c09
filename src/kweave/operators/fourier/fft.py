"""The centred, orthonormal Fourier transform on a Cartesian grid."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.operators.base import Identity, Operator, trailing
from kweave.operators.fourier.convolution import Convolution


def fft(x: Tensor, ndim: int) -> Tensor:
    """Transform the last `ndim` axes, with the origin of both domains at index N//2."""
    axes = tuple(range(-ndim, 0))
    return torch.fft.fftshift(
        torch.fft.fftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes
    )


def ifft(y: Tensor, ndim: int) -> Tensor:
    """Invert `fft`."""
    axes = tuple(range(-ndim, 0))
    return torch.fft.fftshift(
        torch.fft.ifftn(torch.fft.ifftshift(y, axes), dim=axes, norm="ortho"), axes
    )


def centre(shape: Sequence[int], size: Sequence[int]) -> tuple[slice, ...]:
    """Return the index of the block of `size` that shares its origin with a grid of `shape`."""
    starts = [n // 2 - m // 2 for n, m in zip(shape, size, strict=True)]
    return tuple(slice(start, start + m) for start, m in zip(starts, size, strict=True))


def resize(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop or zero-pad the trailing axes about the origin."""
    lead, old = x.shape[: -len(shape)], x.shape[-len(shape) :]
    common = [min(n, m) for n, m in zip(old, shape, strict=True)]
    resized = x.new_zeros((*lead, *shape))
    resized[trailing(*centre(shape, common))] = x[trailing(*centre(old, common))]
    return resized


class FFT(Operator):
    """Cartesian sampling: the centred orthonormal FFT, with zeros where nothing was sampled.

    Parameters
    ----------
    shape
        The spatial shape, all of which is transformed.
    mask
        Booleans or real weights that end in `shape`. Leading axes give each frame its own mask.
    """

    def __init__(self, shape: Sequence[int], mask: Tensor | None = None) -> None:
        self.ndim = len(shape)
        if mask is not None and tuple(mask.shape[-self.ndim :]) != tuple(shape):
            raise InputError(
                f"the mask is {dimensions(mask.shape)}, but k-space is {dimensions(shape)}."
            )
        full = shape if mask is None else mask.shape
        super().__init__(full, full)
        self.mask = mask
        self.unitary = mask is None

    def forward(self, x: Tensor) -> Tensor:
        return self._masked(fft(x, self.ndim))

    def adjoint(self, y: Tensor) -> Tensor:
        return ifft(self._masked(y), self.ndim)

    @cached_property
    def gram(self) -> Operator:
        if self.mask is None:
            return Identity(self.in_shape)
        # A circulant commutes with shifts, so the image needs no centring.
        axes = tuple(range(-self.ndim, 0))
        spectrum = torch.fft.ifftshift(1.0 * self.mask * self.mask, axes)
        for axis in axes:
            first = spectrum.narrow(axis, 0, 1)
            if not spectrum.is_meta and bool((spectrum == first).all()):
                spectrum = first
        return Convolution(self.in_shape[-self.ndim :], spectrum)

    @property
    def norm_bound(self) -> float:
        return 1.0 if self.mask is None else float(self.mask.max())

    def _masked(self, y: Tensor) -> Tensor:
        return y if self.mask is None else y * self.mask
