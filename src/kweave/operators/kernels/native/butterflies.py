"""The FFT of eight lines at once, which share each vector instruction.

Frequencies are never sorted: the forward transform (decimation in frequency) leaves them in
digit-reversed order, and the inverse (decimation in time) starts from that order.
"""

import math
from typing import Any

import numpy as np

from kweave.operators.kernels.native.simd import (
    kernel,
    load,
    scaled,
    store,
    swapped,
    turned,
    weighed,
    zero,
)

_COS3, _SIN3 = -0.5, math.sqrt(3) / 2
_COS5, _SIN5 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS25, _SIN25 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


@kernel(inline="always")
def _real(factor: float, pack: Any) -> Any:
    return scaled(pack, factor, factor)


@kernel(inline="always")
def _imaginary(factor: float, pack: Any) -> Any:
    return scaled(swapped(pack), -factor, factor)


@kernel(forceinline=True)
def _get(line: np.ndarray, index: int, root: complex, sign: int) -> Any:
    """The inverse twiddles before its butterfly."""
    pack = load(line, index)
    return turned(pack, root.real, -root.imag) if sign > 0 else pack


@kernel(forceinline=True)
def _put(line: np.ndarray, index: int, root: complex, sign: int, pack: Any) -> None:
    """The forward transform twiddles after its butterfly."""
    store(line, index, pack if sign > 0 else turned(pack, root.real, root.imag))


@kernel(forceinline=True)
def _odd_butterfly(
    line: np.ndarray,
    roots: np.ndarray,
    radix: int,
    k: int,
    gap: int,
    turn: int,
    unit: int,
    sign: int,
) -> None:
    """Transform any odd number of points, with their sums and differences past the line's end."""
    n, half = len(roots), radix // 2
    first = total = load(line, k)
    for m in range(1, half + 1):
        a = _get(line, k + m * gap, roots[m * turn], sign)
        b = _get(line, k + (radix - m) * gap, roots[(radix - m) * turn], sign)
        store(line, n + m, a + b)
        store(line, n + half + m, a - b)
        total = total + (a + b)
    store(line, k, total)
    for q in range(1, half + 1):
        even, odd, angle, step = first, first - first, 0, q * unit
        for m in range(1, half + 1):
            angle += step if angle + step < n else step - n
            even = even + _real(roots[np.uintp(angle)].real, load(line, n + m))
            odd = odd + _real(roots[np.uintp(angle)].imag, load(line, n + half + m))
        odd = _imaginary(-sign, odd)
        _put(line, k + q * gap, roots[q * turn], sign, even + odd)
        _put(line, k + (radix - q) * gap, roots[(radix - q) * turn], sign, even - odd)


@kernel(forceinline=True)
def _stage(line: np.ndarray, roots: np.ndarray, radix: int, gap: int, sign: int) -> None:
    """Apply every butterfly whose points lie `gap` rows apart, with kernel exp(sign·iθ)."""
    span = radix * gap
    groups = len(roots) // span  # a range with steps would divide for each j
    for j in range(gap):
        turn = np.uintp(j * groups)  # unsigned indices need no check for wrapping
        w1 = roots[turn]
        if radix == 2:
            for group in range(groups):
                k = j + group * span
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                store(line, k, a + b)
                _put(line, k + gap, w1, sign, a - b)
        elif radix == 3:
            w2 = roots[np.uintp(2) * turn]
            for group in range(groups):
                k = j + group * span
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                c = _get(line, k + 2 * gap, w2, sign)
                even, odd = a + _real(_COS3, b + c), _imaginary(sign * _SIN3, b - c)
                store(line, k, a + (b + c))
                _put(line, k + gap, w1, sign, even + odd)
                _put(line, k + 2 * gap, w2, sign, even - odd)
        elif radix == 4 and j == 0:  # the roots are all 1
            for group in range(groups):
                k = group * span
                a, b = load(line, k), load(line, k + gap)
                c, d = load(line, k + 2 * gap), load(line, k + 3 * gap)
                even, odd = a - c, _imaginary(sign, b - d)
                store(line, k, (a + c) + (b + d))
                store(line, k + gap, even + odd)
                store(line, k + 2 * gap, (a + c) - (b + d))
                store(line, k + 3 * gap, even - odd)
        elif radix == 4:
            w2, w3 = roots[np.uintp(2) * turn], roots[np.uintp(3) * turn]
            for group in range(groups):
                k = j + group * span
                a, b = load(line, k), _get(line, k + gap, w1, sign)
                c, d = _get(line, k + 2 * gap, w2, sign), _get(line, k + 3 * gap, w3, sign)
                even, odd = a - c, _imaginary(sign, b - d)
                store(line, k, (a + c) + (b + d))
                _put(line, k + gap, w1, sign, even + odd)
                _put(line, k + 2 * gap, w2, sign, (a + c) - (b + d))
                _put(line, k + 3 * gap, w3, sign, even - odd)
        elif radix == 5:
            w2 = roots[np.uintp(2) * turn]
            w3 = roots[np.uintp(3) * turn]
            w4 = roots[np.uintp(4) * turn]
            for group in range(groups):
                k = j + group * span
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
        else:
            for group in range(groups):
                k = j + group * span
                _odd_butterfly(line, roots, radix, k, gap, j * groups, groups * gap, sign)


@kernel(inline="always")
def forward(line: np.ndarray, filled: int, plan: Any) -> None:
    """Transform the columns of `line`, whose rows from `filled` on count as zero."""
    _forward(line, filled, plan, np.intp(0))


@kernel(inline="always")
def inverse(line: np.ndarray, kept: int, plan: Any) -> None:
    """Transform back. Only the first `kept` rows are sure to be right."""
    _inverse(line, kept, plan, np.intp(0))


@kernel
def _forward(line: np.ndarray, filled: int, plan: Any, spared: int) -> None:
    """The last `spared` stages, none or one of radix 4, are left to the caller."""
    radices, roots = plan
    halved = _halved(filled, plan)
    gap = len(roots) >> halved
    for k in range(filled, gap):
        store(line, k, zero())
    for k in range(gap * halved):
        _put(line, k + gap, roots[k], -1, load(line, k))
    for stage in range(halved, len(radices) - spared):
        gap //= radices[stage]
        _stage(line, roots, radices[stage], gap, -1)


@kernel
def _inverse(line: np.ndarray, kept: int, plan: Any, spared: int) -> None:
    radices, roots = plan
    gap, halved = 4 if spared else 1, _halved(kept, plan)
    for stage in range(len(radices) - 1 - spared, halved - 1, -1):
        _stage(line, roots, radices[stage], gap, 1)
        gap *= radices[stage]
    for k in range(kept * halved):
        store(line, k, load(line, k) + _get(line, k + gap, roots[k], 1))


@kernel
def filtered(line: np.ndarray, used: int, gains: np.ndarray, plan: Any) -> None:
    """Apply `forward`, the real (frequency, lane) gains, and `inverse`.

    An innermost stage of radix 4 goes there and back without leaving the registers.
    """
    radices, roots = plan
    if len(radices) < 2 or radices[-1] != 4:
        forward(line, used, plan)
        for k in range(len(gains)):
            store(line, k, weighed(load(line, k), gains, k))
        inverse(line, used, plan)
        return
    _forward(line, used, plan, np.intp(1))
    for group in range(len(roots) // 4):
        k = 4 * group
        a, b, c, d = load(line, k), load(line, k + 1), load(line, k + 2), load(line, k + 3)
        even, odd = a - c, _imaginary(-1, b - d)
        a, c = weighed((a + c) + (b + d), gains, k), weighed((a + c) - (b + d), gains, k + 2)
        b, d = weighed(even + odd, gains, k + 1), weighed(even - odd, gains, k + 3)
        even, odd = a - c, _imaginary(1, b - d)
        store(line, k, (a + c) + (b + d))
        store(line, k + 1, even + odd)
        store(line, k + 2, (a + c) - (b + d))
        store(line, k + 3, even - odd)
    _inverse(line, used, plan, np.intp(1))


@kernel(forceinline=True)
def _halved(used: int, plan: Any) -> int:
    """Return 1 if the outer stage has radix 2, and one point of each butterfly is padding."""
    radices, roots = plan
    return 1 if 0 < 2 * used <= len(roots) and radices[0] == 2 else 0
