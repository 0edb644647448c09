"""Convolution in compiled code. The classes of `filters` prepare its arrays.

A block of lines is transformed, filtered and transformed back while it is in cache.
"""

from typing import Any

import numpy as np

from kweave.operators.kernels.native.butterflies import forward, inverse
from kweave.operators.kernels.native.simd import (
    LANES,
    kernel,
    load,
    product,
    scaled,
    store,
    transpose,
    weighed,
)


@kernel
def _columns_forward(matrix: np.ndarray, columns: np.ndarray, plan: Any) -> None:
    """Transform the columns of a matrix into (block, frequency, lane)."""
    height, width = matrix.shape
    for block in range(len(columns)):
        line, left = columns[block], block * LANES
        for y in range(height):
            if left + LANES <= width:
                store(line, y, load(matrix[y], block))
            else:
                for lane in range(LANES):
                    line[y, lane] = matrix[y, left + lane] if left + lane < width else 0
        forward(line, height, plan)


@kernel
def _columns_inverse(matrix: np.ndarray, columns: np.ndarray, plan: Any) -> None:
    height, width = matrix.shape
    for block in range(len(columns)):
        line, left = columns[block], block * LANES
        inverse(line, plan)
        for y in range(height):
            if left + LANES <= width:
                store(matrix[y], block, load(line, y))
            else:
                for lane in range(width - left):
                    matrix[y, left + lane] = line[y, lane]


@kernel
def plane(image: np.ndarray, spectrum: np.ndarray, work: Any, down: Any, across: Any) -> None:
    """Filter an image in place. The spectrum is (block of rows, column, lane)."""
    columns, line = work
    _columns_forward(image, columns, down)
    for rows in range(len(spectrum)):
        for block in range(len(columns)):
            transpose(columns[block], rows * LANES, line, block * LANES)
        forward(line, image.shape[1], across)
        gains = spectrum[rows]
        for k in range(len(gains)):
            store(line, k, weighed(load(line, k), gains, k))
        inverse(line, across)
        for block in range(len(columns)):
            transpose(line, block * LANES, columns[block], rows * LANES)
    _columns_inverse(image, columns, down)


@kernel
def volume(image: np.ndarray, spectrum: np.ndarray, work: Any, plans: Any) -> None:
    """Filter a (depth, pixel) volume in place. `cut` is a plane, and has room for whole packs."""
    pillars, cut, columns, line = work
    _columns_forward(image, pillars, plans[0])
    for z in range(len(spectrum)):
        for block in range(len(pillars)):
            store(cut, block, load(pillars[block], z))
        plane(cut, spectrum[z], (columns, line), plans[1], plans[2])
        for block in range(len(pillars)):
            store(pillars[block], z, load(cut, block))
    _columns_inverse(image, pillars, plans[0])


@kernel
def bundles(
    source: np.ndarray,
    result: np.ndarray,
    offsets: Any,
    maps: np.ndarray,
    spectrum: np.ndarray,
    work: Any,
    plans: Any,
) -> None:
    """Apply `_bundle` to each row of the starts and the maps."""
    places, starts, seen = offsets
    for k in range(len(starts)):
        if seen[k, 0] < seen[k, 1]:
            _bundle(source, result, (places, starts[k], seen[k]), maps[k], spectrum, work, plans)


@kernel
def _bundle(
    source: np.ndarray,
    result: np.ndarray,
    offsets: Any,
    maps: np.ndarray,
    spectrum: np.ndarray,
    work: Any,
    plans: Any,
) -> None:
    """Apply Σ S′F′·spectrum·FS to LANES planes of a flat image, one in each lane.

    Pixel p of a lane lies at ``places[p] + starts[lane]``. The maps are (coil, pixel, lane), and
    the spectrum is (column, row). Outside the rows from `top` to `bottom`, the maps are zero.
    """
    (places, starts, seen), (image, total, rows, column), (down, across) = offsets, work, plans
    (width, height), top, bottom = spectrum.shape, seen[0], seen[1]
    for p in range(top * width, bottom * width):
        for lane in range(LANES):
            image[p, lane], total[p, lane] = source[np.uintp(places[p] + starts[lane])], 0
    for coil in range(len(maps)):
        own = maps[coil]
        for y in range(top, bottom):
            line = rows[y]
            for x in range(width):
                store(line, x, product(load(own, y * width + x), load(image, y * width + x)))
            forward(line, width, across)
        for x in range(width):
            if height == 1:
                store(rows, x, scaled(load(rows, x), spectrum[x, 0], spectrum[x, 0]))
                continue
            for y in range(top, bottom):  # a circulant commutes with this shift
                store(column, y - top, load(rows[y], x))
            forward(column, bottom - top, down)
            for y in range(height):
                store(column, y, scaled(load(column, y), spectrum[x, y], spectrum[x, y]))
            inverse(column, down)
            for y in range(top, bottom):
                store(rows[y], x, load(column, y - top))
        for y in range(top, bottom):
            line = rows[y]
            inverse(line, across)
            for x in range(width):
                conjugate = scaled(load(own, y * width + x), 1, -1)
                summand = product(conjugate, load(line, x))
                store(total, y * width + x, load(total, y * width + x) + summand)
    for p in range(top * width, bottom * width):
        for lane in range(LANES):
            result[np.uintp(places[p] + starts[lane])] = total[p, lane]
