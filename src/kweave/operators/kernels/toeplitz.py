"""Zero-padded convolution in compiled code: the inner loop of non-Cartesian reconstruction.

It beats a general FFT library in three ways. Eight lines share each vector instruction. A block of
lines is transformed, filtered and transformed back while it is in cache. And frequencies are never
sorted: the forward transform (decimation in frequency) leaves them in digit-reversed order, the
spectrum is stored in that order, and the inverse (decimation in time) starts from it.
"""

import math
from typing import Any

import numba
import numpy as np

from kweave.operators.base import Shape
from kweave.operators.kernels.simd import LANES, load, scaled, store, swapped

_COS3, _SIN3 = -0.5, math.sqrt(3) / 2
_COS5, _SIN5 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS25, _SIN25 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)
_PLAN = "Tuple((intp[::1], complex64[::1]))"
_PLANE = f"complex64[:, :, ::1], complex64[:, ::1], {_PLAN}, {_PLAN}"

_LANES = np.uintp(LANES)  # unsigned indices need no check for wrapping
njit: Any = numba.njit  # its stubs lack the option that turns reference counting off
_inline = njit(inline="always")


class ToeplitzFilter:
    """Filters a 2D or 3D complex64 image in place. Padded lengths are products of 2, 3 and 5."""

    def __init__(self, shape: Shape, spectra: np.ndarray) -> None:
        self.shape, self.padded = shape, spectra.shape[1:]
        spectra = spectra / np.float32(math.prod(self.padded))
        self.plans = [_plan(n) for n in self.padded]
        for axis, (radices, _) in enumerate(self.plans, 1):
            spectra = spectra.take(_digit_reversal(radices), axis)
        rows = self.padded[-2]
        whole = spectra.take(range(_blocks(rows) * LANES), -2, mode="clip")
        blocks = whole.reshape(*whole.shape[:-2], -1, LANES, self.padded[-1])
        self.spectra = np.ascontiguousarray(blocks.swapaxes(-1, -2))

    def scratch(self) -> list[np.ndarray]:
        """Return the work arrays of one thread. The first holds the image."""
        *depth, height, width = self.padded
        # One row more keeps blocks from lying a power of two apart, on the same cache sets.
        sizes = [(_blocks(self.shape[-1]), _blocks(height) * LANES + 1), (width,)]
        sizes += [(_blocks(math.prod(self.shape[1:])), n + 1) for n in depth]
        return [_aligned(self.shape), *(_aligned((*size, LANES)) for size in sizes)]

    def __call__(self, frame: int, image: np.ndarray, *work: np.ndarray) -> None:
        plane = (*work[:2], *self.plans[-2:])
        if image.ndim == 2:
            _filter_plane(image, self.spectra[frame], *plane)
        else:
            _filter_volume(image, self.spectra[frame], work[2], self.plans[0], *plane)


def _blocks(n: int) -> int:
    return -(-n // LANES)


def _aligned(shape: Shape) -> np.ndarray:
    """Return zeros that start on a cache line."""
    flat = np.zeros(math.prod(shape) + LANES, np.complex64)
    return flat[-flat.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _plan(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the radix of each stage, and the roots of unity."""
    radices, rest = [], n
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    return np.array(radices, np.intp), np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)


def _digit_reversal(radices: np.ndarray) -> np.ndarray:
    """Return the frequency that the forward transform leaves at each position."""
    return np.arange(radices.prod()).reshape(radices[::-1]).T.ravel()


@_inline
def _real(factor: float, pack: Any) -> Any:
    return scaled(pack, factor, factor)


@_inline
def _imaginary(factor: float, pack: Any) -> Any:
    return scaled(swapped(pack), -factor, factor)


@njit(forceinline=True)
def _get(line: np.ndarray, index: int, root: complex, sign: int) -> Any:
    """The inverse twiddles before its butterfly."""
    pack = load(line, index)
    return _real(root.real, pack) - _imaginary(root.imag, pack) if sign > 0 else pack


@njit(forceinline=True)
def _put(line: np.ndarray, index: int, root: complex, sign: int, pack: Any) -> None:
    """The forward transform twiddles after its butterfly."""
    store(line, index, pack if sign > 0 else _real(root.real, pack) + _imaginary(root.imag, pack))


@njit(forceinline=True, _nrt=False)
def _stage(line: np.ndarray, roots: np.ndarray, radix: int, gap: int, sign: int) -> None:
    """Apply every butterfly whose points lie `gap` rows apart, with kernel exp(sign·iθ)."""
    groups = len(roots) // (radix * gap)
    for j in range(gap):
        turn = j * groups
        rows = range(j, len(roots), radix * gap)
        w1 = roots[turn]
        if radix == 2:
            for k in rows:
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                store(line, k, a + b)
                _put(line, k + gap, w1, sign, a - b)
        elif radix == 3:
            w2 = roots[2 * turn]
            for k in rows:
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                c = _get(line, k + 2 * gap, w2, sign)
                even, odd = a + _real(_COS3, b + c), _imaginary(sign * _SIN3, b - c)
                store(line, k, a + (b + c))
                _put(line, k + gap, w1, sign, even + odd)
                _put(line, k + 2 * gap, w2, sign, even - odd)
        elif radix == 4:
            w2, w3 = roots[2 * turn], roots[3 * turn]
            for k in rows:
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                c, d = _get(line, k + 2 * gap, w2, sign), _get(line, k + 3 * gap, w3, sign)
                even, odd = a - c, _imaginary(sign, b - d)
                store(line, k, (a + c) + (b + d))
                _put(line, k + gap, w1, sign, even + odd)
                _put(line, k + 2 * gap, w2, sign, (a + c) - (b + d))
                _put(line, k + 3 * gap, w3, sign, even - odd)
        else:
            w2, w3, w4 = roots[2 * turn], roots[3 * turn], roots[4 * turn]
            for k in rows:
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                c, d = _get(line, k + 2 * gap, w2, sign), _get(line, k + 3 * gap, w3, sign)
                e = _get(line, k + 4 * gap, w4, sign)
                store(line, k, a + (b + e) + (c + d))
                even = a + _real(_COS5, b + e) + _real(_COS25, c + d)
                odd = _imaginary(sign * _SIN5, b - e) + _imaginary(sign * _SIN25, c - d)
                _put(line, k + gap, w1, sign, even + odd)
                _put(line, k + 4 * gap, w4, sign, even - odd)
                even = a + _real(_COS25, b + e) + _real(_COS5, c + d)
                odd = _imaginary(sign * _SIN25, b - e) - _imaginary(sign * _SIN5, c - d)
                _put(line, k + 2 * gap, w2, sign, even + odd)
                _put(line, k + 3 * gap, w3, sign, even - odd)


@njit(_nrt=False)
def _forward(line: np.ndarray, filled: int, plan: Any) -> None:
    """Transform the columns of `line`, whose rows from `filled` on count as zero."""
    radices, roots = plan
    gap = len(roots)
    for k in range(filled, gap):
        for lane in range(LANES):
            line[k, lane] = 0
    for radix in radices:
        gap //= radix
        _stage(line, roots, radix, gap, -1)


@njit(_nrt=False)
def _inverse(line: np.ndarray, plan: Any) -> None:
    radices, roots = plan
    gap = 1
    for radix in radices[::-1]:
        _stage(line, roots, radix, gap, 1)
        gap *= radix


@njit(_nrt=False)
def _columns_forward(matrix: np.ndarray, columns: np.ndarray, plan: Any) -> None:
    """Transform the columns of a matrix into (block, frequency, lane)."""
    height, width = matrix.shape
    for block in range(len(columns)):
        for y in range(height):
            for lane in range(LANES):
                x = np.uintp(block * LANES + lane)
                columns[block, y, lane] = matrix[y, x] if x < width else 0
        _forward(columns[block], height, plan)


@njit(_nrt=False)
def _columns_inverse(matrix: np.ndarray, columns: np.ndarray, plan: Any) -> None:
    height, width = matrix.shape
    for block in range(len(columns)):
        _inverse(columns[block], plan)
        for y in range(height):
            for lane in range(min(LANES, width - block * LANES)):
                matrix[y, np.uintp(block * LANES + lane)] = columns[block, y, lane]


@njit(f"(complex64[:, ::1], float32[:, :, ::1], {_PLANE})", nogil=True, cache=True)
def _filter_plane(
    image: np.ndarray,
    spectrum: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
    down: Any,
    across: Any,
) -> None:
    width, parts = image.shape[1], line.reshape(-1).view(np.float32)
    _columns_forward(image, columns, down)
    for block in range(len(spectrum)):
        top, gains = np.uintp(block * LANES), spectrum[block].reshape(-1)
        for x in range(np.uintp(width)):
            for lane in range(LANES):
                line[x, lane] = columns[x // _LANES, top + np.uintp(lane), x % _LANES]
        _forward(line, width, across)
        for k in range(len(gains)):
            parts[2 * k] *= gains[k]
            parts[2 * k + 1] *= gains[k]
        _inverse(line, across)
        for x in range(np.uintp(width)):
            for lane in range(LANES):
                columns[x // _LANES, top + np.uintp(lane), x % _LANES] = line[x, lane]
    _columns_inverse(image, columns, down)


@njit(
    f"(complex64[:, :, ::1], float32[:, :, :, ::1], complex64[:, :, ::1], {_PLAN}, {_PLANE})",
    nogil=True,
    cache=True,
)
def _filter_volume(
    image: np.ndarray,
    spectrum: np.ndarray,
    pillars: np.ndarray,
    through: Any,
    columns: np.ndarray,
    line: np.ndarray,
    down: Any,
    across: Any,
) -> None:
    depth, height, width = image.shape
    packs = np.empty((len(pillars), LANES), np.complex64)
    plane = packs.reshape(-1)[: height * width].reshape(height, width)
    _columns_forward(image.reshape(depth, -1), pillars, through)
    for z in range(len(spectrum)):
        for block in range(len(pillars)):
            store(packs, block, load(pillars[block], z))
        _filter_plane(plane, spectrum[z], columns, line, down, across)
        for block in range(len(pillars)):
            store(pillars[block], z, load(packs, block))
    _columns_inverse(image.reshape(depth, -1), pillars, through)
