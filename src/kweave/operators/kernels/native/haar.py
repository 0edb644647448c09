"""The compiled loops of `kernels.haar`, on rows of interleaved real and imaginary parts.

A level pairs each pixel with those `shift` further down and across, around the borders.
"""

import numpy as np

from kweave.operators.kernels.native.simd import kernel

_QUARTER = np.float32(0.25)


@kernel(inline="always")
def _pairs(row: np.ndarray, step: int, sums: np.ndarray, differences: np.ndarray) -> None:
    """Combine each value with the one `step` further on."""
    inside = len(row) - step
    for first, count, other in ((0, inside, step), (inside, step, 0)):
        here, there, low, high = row[first:], row[other:], sums[first:], differences[first:]
        for k in range(count):
            low[k], high[k] = here[k] + there[k], here[k] - there[k]


@kernel
def _halves(image: np.ndarray, y: int, shift: int, work: np.ndarray, coarse: np.ndarray) -> None:
    """Fill `work` with the sums and differences along a row and its partner, and a coarse row."""
    (height, width), low, low_below = image.shape, work[0], work[2]
    _pairs(image[y], 2 * shift % width, low, work[1])
    _pairs(image[(y + shift) % height], 2 * shift % width, low_below, work[3])
    for k in range(width):
        coarse[k] = _QUARTER * (low[k] + low_below[k])


@kernel(fastmath={"contract"})
def _ascend(
    dual: np.ndarray, a: np.ndarray, b: np.ndarray, sign: float, threshold: float, rate: float
) -> None:
    for k in range(len(dual) // 2):
        real = dual[2 * k] + _QUARTER * (a[2 * k] + sign * b[2 * k])
        imaginary = dual[2 * k + 1] + _QUARTER * (a[2 * k + 1] + sign * b[2 * k + 1])
        size = np.sqrt(real * real + imaginary * imaginary)
        share = threshold / max(size, threshold)
        dual[2 * k] += rate * (share * real - dual[2 * k])
        dual[2 * k + 1] += rate * (share * imaginary - dual[2 * k + 1])


@kernel(fastmath={"contract"})
def analyse(
    image: np.ndarray,
    coarse: np.ndarray,
    duals: np.ndarray,
    work: np.ndarray,
    shift: int,
    threshold: float,
    rate: float,
) -> None:
    """Write a level's coarse band, and move the duals of its three detail bands."""
    low, high, low_below, high_below, one = work[0], work[1], work[2], work[3], np.float32(1)
    for y in range(len(image)):
        _halves(image, y, shift, work, coarse[y])
        _ascend(duals[0, y], high, high_below, one, threshold, rate)
        _ascend(duals[1, y], low, low_below, -one, threshold, rate)
        _ascend(duals[2, y], high, high_below, -one, threshold, rate)


@kernel(fastmath=True)
def _size(a: np.ndarray, b: np.ndarray, sign: float) -> np.float32:
    total = np.float32(0)
    for k in range(len(a) // 2):
        real, imaginary = a[2 * k] + sign * b[2 * k], a[2 * k + 1] + sign * b[2 * k + 1]
        total += np.sqrt(real * real + imaginary * imaginary)
    return _QUARTER * total


@kernel(fastmath={"contract"})
def add_up(
    image: np.ndarray, coarse: np.ndarray, total: np.ndarray, work: np.ndarray, shift: int
) -> None:
    """Write a level's coarse band, and add the magnitudes of its details to `total`."""
    low, high, low_below, high_below, one = work[0], work[1], work[2], work[3], np.float32(1)
    for y in range(len(image)):
        _halves(image, y, shift, work, coarse[y])
        total[0] += _size(high, high_below, one) + _size(high, high_below, -one)
        total[0] += _size(low, low_below, -one)


@kernel(fastmath={"contract"})
def synthesize(
    coarse: np.ndarray,
    image: np.ndarray,
    duals: np.ndarray,
    work: np.ndarray,
    shift: int,
    gain: float,
) -> None:
    """Write gain times the adjoint of a level, of its coarse band and its duals."""
    (height, width), own, handed = image.shape, work[0], work[1]
    step, factor = 2 * shift % width, _QUARTER * gain
    for y in range(height):
        above = (y - shift) % height
        a, b, c, d = coarse[y], duals[0, y], duals[1, y], duals[2, y]
        e, f, g, h = coarse[above], duals[0, above], duals[1, above], duals[2, above]
        for k in range(width):
            own[k] = a[k] + c[k] + e[k] - g[k]
        for k in range(width):
            handed[k] = b[k] + d[k] + f[k] - h[k]
        for first, count, other in ((step, width - step, 0), (0, step, width - step)):
            row, low, high = image[y, first:], own[first:], handed[first:]
            low_before, high_before = own[other:], handed[other:]
            for k in range(count):
                row[k] = factor * (low[k] + high[k] + low_before[k] - high_before[k])
