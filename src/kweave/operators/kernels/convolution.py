"""The CPU form of `Convolution`: one coil image at a time, in work arrays that stay in cache."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kweave.clock import late_import
from kweave.operators.base import Shape, trailing
from kweave.operators.kernels.threads import in_shares

# Points transformed in one call from which the compiled filter repays the second that it takes to
# load. It gains more on padded transforms, and their solvers call it more often.
_WORTH_COMPILED = {"padded": 2**18, "circulant": 2**21}


class CpuConvolution:
    """Shares frames and coils among threads. `like` is a typical argument."""

    def __init__(self, shape: Shape, spectrum: Tensor, maps: Tensor | None, like: Tensor) -> None:
        sizes, self.slices = tuple(spectrum.shape[-len(shape) :]), 1
        if len(shape) == 3 and sizes[0] == 1:  # a stack of planes, each of which fits the cache
            self.slices, shape, sizes = shape[0], shape[1:], sizes[1:]
        self.shape = shape
        spectra = spectrum.detach().to(like.dtype.to_real())
        spectra = spectra.reshape(-1, *sizes)
        self.sampled = spectra.flatten(1).any(1).tolist()
        maps = None if maps is None else maps.reshape(len(maps), self.slices, *shape)
        self.maps = None if maps is None else maps.to(like.dtype).contiguous().numpy(force=True)
        self.conjugates = None if self.maps is None else self.maps.conj()
        self.frames, self.coils = len(spectra), 1 if maps is None else len(maps)
        points = self.coils * like.numel() * math.prod(sizes) // math.prod(shape)
        self.filter: Any
        if (
            like.dtype == torch.complex64
            and len(shape) > 1
            and all(n > 1 and n == fast_length(n) for n in sizes)
            and points >= _WORTH_COMPILED["circulant" if sizes == shape else "padded"]
        ):
            compiled = late_import("kweave.operators.kernels.toeplitz")
            self.filter = compiled.ToeplitzFilter(shape, spectra.numpy())
        else:
            self.filter = NumpyFilter(shape, spectra.numpy())
        self._spare: list[list[np.ndarray]] = []

    def __call__(self, x: np.ndarray) -> np.ndarray:
        images = x.reshape(-1, *self.shape)

        def work(_: int, share: range) -> tuple[int, np.ndarray]:
            first, last = share[0] // self.coils, share[-1] // self.coils
            sums = np.zeros((last + 1 - first, *self.shape), x.dtype)
            try:
                scratch = self._spare.pop()
            except IndexError:
                scratch = self.filter.scratch()
            image = scratch[0]
            for job in share:
                plane, coil = divmod(job, self.coils)
                frame, z = divmod(plane % (self.frames * self.slices), self.slices)
                if not self.sampled[frame]:
                    continue
                if self.maps is None:
                    image[...] = images[plane]
                else:
                    np.multiply(images[plane], self.maps[coil, z], out=image)
                self.filter(frame, *scratch)
                if self.conjugates is not None:
                    image *= self.conjugates[coil, z]
                sums[plane - first] += image
            self._spare.append(scratch)
            return first, sums

        result = np.zeros(images.shape, x.dtype)
        for first, sums in in_shares(work, len(images) * self.coils):
            result[first : first + len(sums)] += sums
        return result.reshape(x.shape)


class NumpyFilter:
    """Filters in place, at any size and precision.

    Each pass transforms only the lines that are not all padding, or not about to be cropped.
    """

    def __init__(self, shape: Shape, spectra: np.ndarray) -> None:
        self.shape, self.padded = shape, tuple(map(max, spectra.shape[1:], shape))
        self.axes = [axis for axis in range(-len(shape), 0) if spectra.shape[axis] > 1]
        # Real times real is vectorized and real times complex is not, so each value is doubled.
        self.spectra = spectra.repeat(2, -1) if -1 in self.axes else spectra

    def scratch(self) -> list[np.ndarray]:
        """Return the work arrays of one thread. The first holds the image."""
        # Strides that are multiples of 4 kB would map a whole column onto one cache set.
        room = [*self.padded[:-1], self.padded[-1] + 8 * (self.padded[-1] % 256 == 0)]
        buffer = np.empty(room, np.result_type(self.spectra, np.complex64))[..., : self.padded[-1]]
        return [buffer[tuple(map(slice, self.shape))], buffer]

    def __call__(self, frame: int, _: np.ndarray, buffer: np.ndarray) -> None:
        inside = tuple(map(slice, self.shape))
        passes = [(axis, buffer[trailing(*inside[len(inside) + axis + 1 :])]) for axis in self.axes]
        for axis, lines in passes:
            lines.swapaxes(0, axis)[self.shape[axis] :] = 0
            np.fft.fft(lines, axis=axis, norm="ortho", out=lines)
        reals = buffer.view(self.spectra.dtype)
        reals *= self.spectra[frame]
        for axis, lines in reversed(passes):
            np.fft.ifft(lines, axis=axis, norm="ortho", out=lines)


def fast_length(least: int) -> int:
    """Return the first length from `least` on that is a product of 2, 3 and 5."""
    return next(n for n in itertools.count(least) if 30 ** n.bit_length() % n == 0)
