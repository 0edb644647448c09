"""Products with a lifted matrix X = P(k), without forming it.

If neighbourhoods wrapped around the edges of k-space, each column of X would be the transform of
the image times a plane wave. X′X would then hold a few Fourier coefficients of products of images,
and P′(XQ) would multiply the images by smooth functions. The few rows that do wrap are formed and
subtracted, which leaves the exact products.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from kweave.operators.fourier.fft import fft, ifft
from kweave.operators.liftings import Lifting, SMatrix, mirror

# The most entries of wrapped rows that exist at a time.
_BLOCK = 1 << 20


class LiftedProducts:
    """The tables for one lifting, in one complex precision.

    The images enter as real `parts`: the real part of each channel, then the imaginary parts.
    """

    def __init__(self, lifting: Lifting, dtype: torch.dtype) -> None:
        self.lifting, self.ndim = lifting, lifting.grid.ndim
        device, offsets, reach = lifting.device, lifting.offsets, 2 * lifting.radius

        # Products of parts are real, so half of the lags along the last axis will do.
        *outer, last = lifting.grid.spatial
        self.waves = [_waves(n, -reach, reach).to(device, dtype) for n in outer]
        self.last_waves = torch.view_as_real(_waves(last, 0, reach).to(device, dtype)).flatten(1)
        lags = offsets[None] - offsets[:, None] + reach
        self.lags = reduce(lambda flat, lag: flat * (2 * reach + 1) + lag, lags.unbind(-1))

        # Each column as a combination of (part, offset): x = u + iv, and conj x = u − iv.
        unit = torch.eye(len(offsets), dtype=dtype, device=device)[..., None]
        near, far = torch.stack([unit, 1j * unit]), torch.stack([unit, -1j * unit]).flip(1)
        self.mixing = lifting.arrange(near, far).flatten(0, 1)[..., 0]

        wrapped = ~lifting.centres
        repeats = wrapped.long()
        if isinstance(lifting, SMatrix):  # opposite centres give the same rows, up to sign
            order = torch.arange(wrapped.numel(), device=device).reshape(wrapped.shape)
            repeats *= 1 + (order - mirror(order, self.ndim)).sign()
        size = max(1, _BLOCK // (lifting.columns * lifting.frames))
        self.blocks = [
            (count, block)
            for count in (1, 2)
            for block in lifting.rows(repeats == count).split(size)
        ]

    def at(self, kspace: Tensor) -> "LiftedMatrix":
        return LiftedMatrix(self, kspace)

    def analyse(self, images: Tensor) -> Tensor:
        """Return the low Fourier coefficients, (image, *lags), of real (image, *spatial)."""
        spectrum = torch.view_as_complex((images @ self.last_waves).unflatten(-1, (-1, 2)))
        for axis, waves in enumerate(self.waves, 1):
            spectrum = (spectrum.movedim(axis, -1) @ waves).movedim(-1, axis)
        return spectrum

    def synthesize(self, spectrum: Tensor) -> Tensor:
        """Apply the adjoint of `analyse`."""
        for axis, waves in enumerate(self.waves, 1):
            spectrum = (spectrum.movedim(axis, -1) @ waves.mH).movedim(-1, axis)
        return torch.view_as_real(spectrum.contiguous()).flatten(-2) @ self.last_waves.T


class LiftedMatrix:
    """Stands for X = P(kspace)."""

    def __init__(self, tables: LiftedProducts, kspace: Tensor) -> None:
        self.tables, self.lifting = tables, tables.lifting
        shape = (self.lifting.channels, self.lifting.frames, *self.lifting.grid.spatial)
        images = ifft(kspace, tables.ndim).reshape(shape)
        self.parts = torch.cat([images.real, images.imag])
        self.samples = self.lifting.by_pixel(kspace)

    def gram(self) -> Tensor:
        """Return X′X."""
        tables, lifting, parts = self.tables, self.lifting, self.parts
        count, side = len(parts), 4 * lifting.radius + 1
        half = self.samples.new_empty(count, count, *[side] * (tables.ndim - 1), side // 2 + 1)
        for k in range(count):
            half[k, k:] = half[k:, k] = tables.analyse(_over_frames(parts[k] * parts[k:]))
        negative = half[..., 1:].flip(tuple(range(-tables.ndim, 0))).conj()
        moments = torch.cat([negative, half], -1).flatten(2)[..., tables.lags]
        moments = moments.unflatten(1, (2, -1)).unflatten(0, (2, -1))
        mixing = tables.mixing.unflatten(0, (2, -1))
        mixed = torch.einsum("acbdpq,bqj->acdpj", moments, mixing)
        gram = torch.einsum("api,acdpj->icjd", mixing.conj(), mixed)
        gram = (gram.real if lifting.real else gram).reshape(lifting.columns, -1).contiguous()
        for repeats, rows in tables.blocks:
            wrapped = lifting.gather(self.samples, rows)
            gram.addmm_(wrapped.mH, wrapped, alpha=-repeats)
        return gram

    def project(self, basis: Tensor) -> Tensor:
        """Return P′(X·basis·basis′) in k-space."""
        tables, lifting, parts = self.tables, self.lifting, self.parts
        count, side, channels = len(parts), 4 * lifting.radius + 1, lifting.channels
        projector = basis @ basis.mH
        mixing = tables.mixing.unflatten(0, (2, -1))
        blocks = projector.to(mixing).reshape(-1, channels, lifting.columns // channels, channels)
        mixed = torch.einsum("api,icjd->acdpj", mixing, blocks)
        kernel = torch.einsum("acdpj,bqj->acbdpq", mixed, mixing.conj()).reshape(count, count, -1)
        filters = kernel.new_zeros(count, count, side**tables.ndim)
        filters.scatter_add_(-1, tables.lags.flatten().expand(kernel.shape), kernel)
        filters = filters.unflatten(-1, [side] * tables.ndim)
        half = filters[..., side // 2 :].clone()
        half[..., 1:] += filters[..., : side // 2].flip(tuple(range(-tables.ndim, 0))).conj()

        result = torch.zeros_like(parts)
        for k in range(count):
            for other, gain in enumerate(tables.synthesize(half[k, k:]), k):
                result[k].addcmul_(gain, parts[other])
                if other != k:
                    result[other].addcmul_(gain, parts[k])
        circular = fft(torch.complex(*result.chunk(2)), tables.ndim).reshape(lifting.in_shape)

        excess = torch.zeros_like(self.samples)
        for repeats, rows in tables.blocks:
            lifting.scatter(
                lifting.gather(self.samples, rows) @ (repeats * projector), rows, excess
            )
        return circular - lifting.by_channel(excess)


def _waves(length: int, low: int, high: int) -> Tensor:
    """Return exp(2πi·lag·r/length) as (pixel r, lag)."""
    pixels = torch.arange(length, dtype=torch.float64) - length // 2
    return torch.exp(2j * math.pi / length * pixels[:, None] * torch.arange(low, high + 1))


def _over_frames(products: Tensor) -> Tensor:
    return products[:, 0] if products.shape[1] == 1 else products.sum(1)
