"""The CPU form of `Convolution`: a part at a time, in work arrays that stay in cache."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import verified
from kweave.operators.base import Shape
from kweave.operators.kernels.filters import BundleFilter, CompiledFilter, NumpyFilter, compiles
from kweave.operators.kernels.threads import in_shares, one_thread

# Points transformed in one call from which compiled code is used. Below, a first run would spend
# far longer on compiling than on solving. Solvers call padded transforms more often.
_WORTH_COMPILED = {"padded": 2**18, "circulant": 2**19}


def on_cpu(
    shape: Shape, spectrum: Tensor, maps: Tensor | None, like: Tensor
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the fastest form for arguments that are `like` this one."""
    sizes = tuple(spectrum.shape[-len(shape) :])
    spectra = spectrum.to(like.dtype.to_real()).numpy(force=True).reshape(-1, *sizes)
    coils = None if maps is None else maps.to(like.dtype).contiguous().numpy(force=True)
    padding = math.prod(map(max, sizes, shape)) // math.prod(shape)
    circulant = all(m in (1, n) for m, n in zip(sizes, shape, strict=True))
    points = (1 if coils is None else len(coils)) * like.numel() * padding
    volume = len(shape) == 3 and min(sizes) > 1  # whose solver needs the same code for A′A
    worth = points >= _WORTH_COMPILED["circulant" if circulant and not volume else "padded"]
    compiled = worth and like.dtype == torch.complex64 and all(map(compiles, sizes))
    bundled = compiled and circulant and 1 < math.prod(sizes) < math.prod(shape) / 4
    if bundled and coils is not None and _SOUND["bundles"]():
        return _ByBundle(BundleFilter(shape, spectra, coils))
    planes = len(shape) == 2 or sizes[0] == 1
    return _ByCoil(shape, spectra, coils, compiled and _SOUND["planes" if planes else "volumes"]())


def _agrees(shape: Shape, sizes: Shape) -> bool:
    """Compare a compiled filter with NumPy's on a small random case."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((3, *shape, 2), np.float32).view(np.complex64)[..., 0]
    x, case = values[0], (shape, rng.random((1, *sizes), np.float32), values[1:])
    with one_thread():
        tuned = _ByBundle(BundleFilter(*case)) if min(sizes) == 1 else _ByCoil(*case, True)
        return bool(np.allclose(tuned(x), _ByCoil(*case, False)(x), atol=1e-4))


_SOUND = {
    "bundles": verified(partial(_agrees, (6, 10, 9), (6, 10, 1))),
    "planes": verified(partial(_agrees, (9, 10), (20, 21))),
    "volumes": verified(partial(_agrees, (3, 9, 10), (6, 20, 21))),
}


class _Shared:
    """A filter whose work arrays are lent to one thread at a time."""

    def __init__(self, kind: BundleFilter | CompiledFilter | NumpyFilter) -> None:
        self._scratch = kind.scratch
        self._spare: list[list[np.ndarray]] = []

    @contextmanager
    def _borrowed(self) -> Iterator[list[np.ndarray]]:
        try:
            scratch = self._spare.pop()
        except IndexError:
            scratch = self._scratch()
        yield scratch
        self._spare.append(scratch)


class _ByBundle(_Shared):
    """Shares frames and bundles among threads."""

    def __init__(self, bundles: BundleFilter) -> None:
        super().__init__(bundles)
        self.filter = bundles

    def __call__(self, x: np.ndarray) -> np.ndarray:
        bundles, frames = len(self.filter.starts), len(self.filter.spectra)
        images = np.ascontiguousarray(x).reshape(-1, self.filter.pixels)
        result = np.zeros(images.shape, x.dtype)

        def work(_: int, share: range) -> None:
            with self._borrowed() as scratch:
                for k in range(share[0] // bundles, share[-1] // bundles + 1):
                    part = slice(max(share.start - k * bundles, 0), share.stop - k * bundles)
                    self.filter(k % frames, part, images[k], result[k], *scratch)

        in_shares(work, len(images) * bundles, np.tile(self.filter.costs, len(images)))
        return result.reshape(x.shape)


class _ByCoil(_Shared):
    """Shares frames and coils among threads."""

    def __init__(
        self, shape: Shape, spectra: np.ndarray, maps: np.ndarray | None, compiled: bool
    ) -> None:
        self.slices = 1
        if len(shape) == 3 and spectra.shape[1] == 1:  # planes, each of which fits the cache
            self.slices, shape, spectra = shape[0], shape[1:], spectra[:, 0]
        self.shape, self.sampled = shape, [bool(spectrum.any()) for spectrum in spectra]
        self.maps = None if maps is None else maps.reshape(len(maps), self.slices, *shape)
        compiled = compiled and len(shape) > 1 and min(spectra.shape[1:]) > 1
        self.filter = (CompiledFilter if compiled else NumpyFilter)(shape, spectra)
        super().__init__(self.filter)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        images = np.ascontiguousarray(x).reshape(-1, *self.shape)
        coils = 1 if self.maps is None else len(self.maps)
        result = np.zeros(images.shape, x.dtype)

        def work(_: int, share: range) -> tuple[int, np.ndarray | None]:
            # Two shares may have coils of the same plane. The later one sums its own apart.
            first, apart = share[0] // coils, None
            if share[0] % coils:
                apart = np.zeros(self.shape, x.dtype)
            with self._borrowed() as scratch:
                for plane, coil in (divmod(job, coils) for job in share):
                    frame, z = divmod(plane % (len(self.sampled) * self.slices), self.slices)
                    own = None if self.maps is None else self.maps[coil, z]
                    total = apart if apart is not None and plane == first else result[plane]
                    if self.sampled[frame]:
                        self.filter(frame, (images[plane], own, total), *scratch)
            return first, apart

        for first, apart in in_shares(work, len(images) * coils):
            if apart is not None:
                result[first] += apart
        return result.reshape(x.shape)
