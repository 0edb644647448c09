"""Three ways to multiply a spectrum on the CPU, each with the work arrays of a thread."""

import itertools
import math
from functools import reduce

import numpy as np

from kweave.compiled import Native
from kweave.operators.base import Shape, trailing
from kweave.operators.kernels.native import LANES, TILE
from kweave.operators.kernels.threads import in_shares

#: An image, a coil's map if there is one, and the total to which coil′·filter(coil·image) is added.
Images = tuple[np.ndarray, np.ndarray | None, np.ndarray]

# The cost of a butterfly grows with its radix.
_RADICES = (61, 59, 53, 47, 43, 41, 37, 31, 29, 23, 19, 17, 13, 11, 7, 5, 3, 4, 2)
_plane, _volume, _bundled, _bundles = (
    Native(f"kweave.operators.kernels.native.passes:{name}")
    for name in ("plane", "volume", "bundled", "bundles")
)


class NumpyFilter:
    """Filters at any size and precision.

    Each pass transforms only the lines that are not all padding, or not about to be cropped.
    """

    def __init__(self, shape: Shape, spectra: np.ndarray) -> None:
        self.shape, self.padded = shape, tuple(map(max, spectra.shape[1:], shape))
        self.axes = [axis for axis in range(-len(shape), 0) if spectra.shape[axis] > 1]
        # Real times real is vectorized and real times complex is not, so each value is doubled.
        self.spectra = spectra.repeat(2, -1) if -1 in self.axes else spectra

    def scratch(self) -> list[np.ndarray]:
        # Strides that are multiples of 4 kB would map a whole column onto one cache set.
        room = [*self.padded[:-1], self.padded[-1] + 8 * (self.padded[-1] % 256 == 0)]
        buffer = np.empty(room, np.result_type(self.spectra, np.complex64))[..., : self.padded[-1]]
        return [buffer, np.empty(self.shape, buffer.dtype)]

    def __call__(self, frame: int, images: Images, buffer: np.ndarray, spare: np.ndarray) -> None:
        (source, coil, total), inside = images, tuple(map(slice, self.shape))
        image = buffer[inside]
        if coil is None:
            image[...] = source
        else:
            np.multiply(source, coil, out=image)
        passes = [(axis, buffer[trailing(*inside[len(inside) + axis + 1 :])]) for axis in self.axes]
        for axis, lines in passes:
            lines.swapaxes(0, axis)[self.shape[axis] :] = 0
            np.fft.fft(lines, axis=axis, norm="ortho", out=lines)
        reals = buffer.view(self.spectra.dtype)
        reals *= self.spectra[frame]
        for axis, lines in reversed(passes):
            np.fft.ifft(lines, axis=axis, norm="ortho", out=lines)
        if coil is not None:
            image *= np.conjugate(coil, out=spare)
        total += image


class CompiledFilter:
    """Filters a 2D or 3D complex64 image, with or without padding."""

    def __init__(self, shape: Shape, spectra: np.ndarray) -> None:
        self.shape, self.padded = shape, spectra.shape[1:]
        self.plans = tuple(map(_plan, self.padded))
        rows = np.arange(_blocks(self.padded[-2]) * LANES).clip(max=self.padded[-2] - 1)
        layout = (*self.padded[:-2], -1, LANES, self.padded[-1])
        order = _reversed(np.arange(spectra[0].size).reshape(self.padded), self.plans)
        order = np.ascontiguousarray(order.take(rows, -2).reshape(layout).swapaxes(-1, -2))
        self.spectra = spectra.reshape(len(spectra), -1).take(order, 1)
        self.spectra /= math.prod(self.padded)

    def scratch(self) -> list[np.ndarray]:
        *depth, height, width = map(_room, self.padded)
        work = [_aligned(_blocks(self.shape[-1]), height, LANES), _aligned(width, LANES)]
        for n in depth:
            cuts = _aligned(self.padded[0], (_blocks(self.shape[1]) | 1) * LANES, self.shape[2])
            work = [cuts, _aligned(TILE, n, LANES), *work]
        return work

    def __call__(self, frame: int, images: Images, *work: np.ndarray) -> None:
        image, coil, total = (a if a is None else a.reshape(len(a), -1) for a in images)
        assert image is not None
        apply = _plane if len(self.shape) == 2 else _volume
        apply(
            (image, image[:0] if coil is None else coil, total),
            self.spectra[frame],
            work,
            self.plans,
        )


class BundleFilter:
    """A′A of Cartesian sampling that is complete along an axis, as it is along the readout.

    That axis is never transformed. Its planes, or lines, are filtered in bundles of LANES, and the
    (coil, *shape) complex64 maps are applied on the way.
    """

    def __init__(self, shape: Shape, spectra: np.ndarray, maps: np.ndarray) -> None:
        sizes, offsets = spectra.shape[1:], np.arange(math.prod(shape)).reshape(shape)
        self.pixels = offsets.size
        self.places, starts = (
            offsets[tuple(slice(None) if (n > 1) == varies else 0 for n in sizes)].flatten()
            for varies in (True, False)
        )
        # Spare lanes repeat the last.
        self.starts = starts.take(range(_blocks(len(starts)) * LANES), mode="clip").reshape(
            -1, LANES
        )
        self.sizes = [1, *(n for n in sizes if n > 1)][-2:]
        self.plans = tuple(map(_plan, self.sizes))
        spectra = _reversed(spectra.reshape(-1, *self.sizes), self.plans) / math.prod(sizes)
        self.spectra = np.ascontiguousarray(spectra.swapaxes(1, 2))
        self.maps = _aligned(len(self.starts), len(maps), len(self.places), LANES)
        visible = reduce(np.logical_or, (coil != 0 for coil in maps.reshape(len(maps), -1)))
        used = visible[self.starts[:, None] + self.places[:, None]]
        used = used.reshape(len(used), self.sizes[0], -1).any(2)
        #: The first row that each bundle's maps see, and the one past the last.
        self.seen = np.stack([used.argmax(1), (used * np.arange(1, used.shape[1] + 1)).max(1)], 1)
        self.costs = used.any(1) * (self.sizes[0] + used.sum(1))

        def copy(_: int, share: range) -> None:  # the memory of rows not seen is never touched
            part = slice(share.start, share.stop)
            offsets = (self.places, self.starts[part], self.seen[part])
            _bundled(maps.reshape(len(maps), -1), offsets, self.sizes[1], self.maps[part])

        in_shares(copy, len(self.starts), self.costs)

    def scratch(self) -> list[np.ndarray]:
        height, width = self.sizes
        sizes = [(height * width,)] * 2 + [(height, _room(width)), (_room(height),)]
        return [_aligned(*size, LANES) for size in sizes]

    def __call__(
        self, frame: int, part: slice, source: np.ndarray, result: np.ndarray, *work: np.ndarray
    ) -> None:
        """Filter some bundles of a flat image into the same pixels of `result`, which are zero."""
        offsets = (self.places, self.starts[part], self.seen[part])
        _bundles((source, result), offsets, self.maps[part], self.spectra[frame], work, self.plans)


def compiles(n: int) -> bool:
    """Tell whether the compiled filters can transform a line of this length."""
    return math.prod(_radices(n)) == n


def fast_length(least: int) -> int:
    """Return the first length from `least` on that is a product of 2, 3 and 5."""
    return next(n for n in itertools.count(least) if 30 ** n.bit_length() % n == 0)


def _radices(n: int) -> list[int]:
    found = []
    for radix in _RADICES:
        while n % radix == 0:
            found.append(radix)
            n //= radix
    # A first stage of 2 can skip padding, and a last one of 4 is the cheapest.
    return sorted(found, key=lambda radix: (radix == 4) - (radix == 2))


def _plan(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the radix of each stage, and the roots of unity."""
    roots = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return np.array(_radices(n), np.intp), roots


def _reversed(spectra: np.ndarray, plans: tuple[tuple[np.ndarray, np.ndarray], ...]) -> np.ndarray:
    """Put the last axes into the order in which the forward transform leaves the frequencies."""
    for axis, (radices, roots) in enumerate(plans, -len(plans)):
        spectra = spectra.take(np.arange(len(roots)).reshape(radices[::-1]).T.ravel(), axis)
    return spectra


def _blocks(n: int) -> int:
    return -(-n // LANES)


def _room(n: int) -> int:
    """Return the packs that a line needs. An odd number keeps lines off each other's cache sets."""
    return (_blocks(n) * LANES + max(_radices(n), default=0)) | 1


def _aligned(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, and have room for a whole pack at their end."""
    flat = np.zeros(math.prod(shape) + 2 * LANES, np.complex64)
    return flat[-flat.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
