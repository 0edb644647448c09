"""A NUFFT whose interpolation autograd differentiates: the baseline of the exact Jacobians."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from kweave.operators.base import Operator
from kweave.operators.fourier.fft import fft, ifft, resize

Kernel = Literal["bilinear", "kaiser_bessel"]
# Entries of the kernel's table for each cell of the grid, as in torchkbnufft.
_TABLE = 1024


class InterpolatingNUFFT(Operator):
    """Interpolates a twice oversampled FFT, in plain torch, with the conventions of `NUFFT`.

    ``bilinear`` weighs the 2 nearest cells along each axis. ``kaiser_bessel`` weighs 6, with values
    interpolated linearly from a table. The image is divided by the kernel's transform in both.
    """

    def __init__(self, shape: Sequence[int], trajectory: Tensor, kernel: Kernel) -> None:
        super().__init__(shape, trajectory.shape[:-1])
        self.grid = tuple(2 * n for n in shape)
        width, table = _table(kernel, trajectory.device)
        distances = torch.arange(len(table), device=table.device) / _TABLE - width / 2
        points = trajectory.reshape(-1, len(shape))
        self.weights = points.new_ones(len(points), 1)
        self.cells = torch.zeros_like(self.weights, dtype=torch.long)
        self.scaling = points.new_tensor(2 ** (len(shape) / 2))
        for omega, n in zip(points.T, self.grid, strict=True):
            position = omega[:, None] * (n / (2 * math.pi))
            cells = (position.detach() - width / 2).floor() + 1 + torch.arange(width).to(points)
            entry = (position - cells + width / 2) * _TABLE
            below = entry.detach().floor().clamp(0, len(table) - 2)
            values = table.to(points)
            weights = torch.lerp(values[below.long()], values[below.long() + 1], entry - below)
            self.weights = (self.weights[:, :, None] * weights[:, None]).flatten(1)
            wrapped = (cells.long() + n // 2) % n
            self.cells = (n * self.cells[:, :, None] + wrapped[:, None]).flatten(1)
            pixels = (torch.arange(n // 2) - n // 4).to(table)
            spectrum = torch.cos(2 * math.pi / n * pixels[:, None] * distances) @ table / _TABLE
            self.scaling = self.scaling[..., None] / spectrum.to(points)

    def forward(self, x: Tensor) -> Tensor:
        ndim = len(self.grid)
        spectrum = fft(resize(self.scaling * x, self.grid), ndim).flatten(-ndim)
        neighbours = spectrum.index_select(-1, self.cells.flatten()).unflatten(-1, self.cells.shape)
        return (neighbours * self.weights).sum(-1).unflatten(-1, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        shares = (y.flatten(-len(self.out_shape))[..., None] * self.weights).flatten(-2)
        spectrum = shares.new_zeros(*shares.shape[:-1], math.prod(self.grid))
        spectrum = spectrum.index_add(-1, self.cells.flatten(), shares).unflatten(-1, self.grid)
        return self.scaling * resize(ifft(spectrum, len(self.grid)), self.in_shape)


def _table(kernel: Kernel, device: torch.device) -> tuple[int, Tensor]:
    """Return the kernel's width in cells, and its values from one end to the other."""
    width = 2 if kernel == "bilinear" else 6
    u = torch.linspace(-1, 1, width * _TABLE + 1, dtype=torch.float64, device=device)
    if kernel == "bilinear":
        return width, 1 - u.abs()
    values = torch.special.i0(2.34 * width * (1 - u**2).clamp_min(0).sqrt())
    return width, values / values.max()
