"""Convolution through the FFT: the Gram form of Cartesian and non-Cartesian sampling."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from kweave.operators.base import SelfAdjoint, Shape, trailing
from kweave.operators.linalg import as_complex
from kweave.operators.threads import in_shares


class Convolution(SelfAdjoint):
    """Σ_c S_c′ crop(F⁻¹(spectrum · F pad(S_c x))), where the coil maps S are optional.

    Parameters
    ----------
    shape
        The spatial shape.
    spectrum
        Real, with frequency zero first. An axis as long as the image's is circulant, a longer one
        is zero-padded (Toeplitz), and one of length 1 needs no transform. Leading axes give each
        frame its own spectrum.
    maps
        Coil sensitivities of shape (coil, *shape).
    """

    def __init__(self, shape: Sequence[int], spectrum: Tensor, maps: Tensor | None = None) -> None:
        self.shape: Shape = tuple(shape)
        self.spectrum, self.maps = spectrum, maps
        super().__init__((*spectrum.shape[: -len(shape)], *shape))
        self._axes = [axis for axis in range(-len(shape), 0) if spectrum.shape[axis] > 1]
        self._kernels: dict[torch.dtype, _CpuKernel] = {}

    def forward(self, x: Tensor) -> Tensor:
        x = as_complex(x)
        tensors = [t for t in (x, self.spectrum, self.maps) if t is not None]
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        if tracked or not x.is_cpu:
            return self.batched(x)
        if x.dtype not in self._kernels:
            self._kernels[x.dtype] = _CpuKernel(self, x.dtype)
        return torch.from_numpy(self._kernels[x.dtype](x.numpy(force=True)))

    def batched(self, x: Tensor) -> Tensor:
        """Apply the operator in plain torch, which serves a GPU and autograd."""
        if self.maps is None:
            return self._filter(x)
        maps = self.maps.reshape(-1, *[1] * (x.ndim - len(self.shape)), *self.shape)
        return (maps.conj() * self._filter(maps * x)).sum(0)

    def _filter(self, x: Tensor) -> Tensor:
        spectrum = self.spectrum.to(x.real.dtype)
        if not self._axes:
            return spectrum * x
        padded = [spectrum.shape[axis] for axis in self._axes]
        filtered = torch.fft.ifftn(spectrum * torch.fft.fftn(x, padded, self._axes), dim=self._axes)
        return filtered[trailing(*map(slice, self.shape))]


class _CpuKernel:
    """Filters one coil image at a time, in place, in a buffer that stays in cache.

    Each pass transforms only the lines that are not all padding, or not about to be cropped.
    """

    def __init__(self, operator: Convolution, dtype: torch.dtype) -> None:
        self.shape, self.axes = operator.shape, operator._axes
        sizes = operator.spectrum.shape[-len(self.shape) :]
        self.padded = tuple(map(max, sizes, self.shape))
        scale = math.prod(sizes)
        spectra = (operator.spectrum.detach() / scale).to(dtype.to_real()).reshape(-1, *sizes)
        # Real times real is vectorized and real times complex is not, so each value is doubled.
        self.spectra = (spectra.repeat_interleave(2, -1) if sizes[-1] > 1 else spectra).numpy()
        maps = operator.maps
        self.maps = None if maps is None else maps.to(dtype).contiguous().numpy(force=True)
        self.conjugates = None if self.maps is None else self.maps.conj()
        self.spare_buffers: list[np.ndarray] = []

    def __call__(self, x: np.ndarray) -> np.ndarray:
        images = x.reshape(-1, *self.shape)
        coils = 1 if self.maps is None else len(self.maps)

        def work(_: int, share: range) -> tuple[int, np.ndarray]:
            first, last = share[0] // coils, share[-1] // coils
            sums = np.zeros_like(images[first : last + 1])
            buffer = self._take_buffer(x.dtype)
            for job in share:
                frame, coil = divmod(job, coils)
                sums[frame - first] += self._filter(images[frame], frame, coil, buffer)
            self.spare_buffers.append(buffer)
            return first, sums

        result = np.zeros(images.shape, x.dtype)
        for first, sums in in_shares(work, len(images) * coils):
            result[first : first + len(sums)] += sums
        return result.reshape(x.shape)

    def _take_buffer(self, dtype: np.dtype) -> np.ndarray:
        try:
            return self.spare_buffers.pop()
        except IndexError:
            # Strides near a power of two would map a whole column onto a few cache sets.
            slack = [0, *[1] * (len(self.shape) - 2), 8][-len(self.shape) :]
            room = [n + extra * (n % 16 == 0) for n, extra in zip(self.padded, slack, strict=True)]
            return np.empty(room, dtype)[tuple(map(slice, self.padded))]

    def _filter(self, image: np.ndarray, frame: int, coil: int, buffer: np.ndarray) -> np.ndarray:
        inside = tuple(map(slice, self.shape))
        corner = buffer[inside]
        if self.maps is None:
            corner[...] = image
        else:
            np.multiply(image, self.maps[coil], out=corner)
        passes = [(axis, buffer[trailing(*inside[len(inside) + axis + 1 :])]) for axis in self.axes]
        for axis, lines in passes:
            lines.swapaxes(0, axis)[self.shape[axis] :] = 0
            _in_place(scipy.fft.fft(lines, axis=axis, overwrite_x=True), lines)
        reals = buffer.view(self.spectra.dtype)
        reals *= self.spectra[frame % len(self.spectra)]
        for axis, lines in reversed(passes):
            _in_place(scipy.fft.ifft(lines, axis=axis, norm="forward", overwrite_x=True), lines)
        if self.conjugates is not None:
            corner *= self.conjugates[coil]
        return corner


def _in_place(result: np.ndarray, lines: np.ndarray) -> None:
    """SciPy may overwrite its input but does not promise to."""
    if not np.may_share_memory(result, lines):
        lines[...] = result
