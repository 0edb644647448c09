"""Convolution in compiled code. The classes of `filters` prepare its arrays.

A block of lines is transformed, filtered and transformed back while it is in cache.
"""

from typing import Any

import numpy as np

from kweave.operators.kernels.native import TILE
from kweave.operators.kernels.native.butterflies import filtered, forward, inverse
from kweave.operators.kernels.native.simd import (
    LANES,
    joined,
    kernel,
    load,
    product,
    scaled,
    split,
    store,
    transpose,
    zero,
)


@kernel
def _columns_forward(
    matrix: np.ndarray, coil: np.ndarray, columns: np.ndarray, start: int, plan: Any
) -> None:
    """Transform columns of coil·matrix, from the block `start` on, into (block, frequency, lane).

    `coil` may be empty.
    """
    height, width = matrix.shape
    for first in range(0, len(columns), TILE):
        last = min(first + TILE, len(columns))
        for y in range(height):
            for block in range(first, last):
                line, at, left = columns[block], start + block, (start + block) * LANES
                if left + LANES > width:
                    for lane in range(LANES):
                        x = min(left + lane, width - 1)
                        line[y, lane] = matrix[y, x] * coil[y, x] if len(coil) else matrix[y, x]
                    store(line, y, split(load(line, y)))
                    continue
                pack = split(load(matrix[y], at))
                store(line, y, product(split(load(coil[y], at)), pack) if len(coil) else pack)
        for block in range(first, last):
            forward(columns[block], height, plan)


@kernel
def _columns_inverse(
    total: np.ndarray, coil: np.ndarray, columns: np.ndarray, start: int, plan: Any
) -> None:
    """Add the adjoint of `_columns_forward` to `total`."""
    height, width = total.shape
    for first in range(0, len(columns), TILE):
        last = min(first + TILE, len(columns))
        for block in range(first, last):
            inverse(columns[block], height, plan)
        for y in range(height):
            for block in range(first, last):
                line, at, left = columns[block], start + block, (start + block) * LANES
                pack = load(line, y)
                if left + LANES > width:
                    store(line, y, joined(pack))
                    for x in range(left, width):
                        value = line[y, x - left]
                        total[y, x] += value * coil[y, x].conjugate() if len(coil) else value
                    continue
                if len(coil):
                    pack = product(scaled(split(load(coil[y], at)), 1, -1), pack)
                store(total[y], at, load(total[y], at) + joined(pack))


@kernel
def plane(images: Any, spectrum: np.ndarray, work: Any, plans: Any) -> None:
    """Add coil′·filter(coil·image) to a total. The spectrum is (block of rows, column, lane)."""
    (image, coil, total), (columns, line), start = images, work, np.intp(0)
    _columns_forward(image, coil, columns, start, plans[0])
    _rows(columns, image.shape[1], spectrum, line, plans[1])
    _columns_inverse(total, coil, columns, start, plans[0])


@kernel
def _rows(
    columns: np.ndarray, width: int, spectrum: np.ndarray, line: np.ndarray, plan: Any
) -> None:
    for rows in range(len(spectrum)):
        for block in range(len(columns)):
            transpose(columns[block], rows * LANES, line, block * LANES)
        filtered(line, width, spectrum[rows], plan)
        for block in range(len(columns)):
            transpose(line, block * LANES, columns[block], rows * LANES)


@kernel
def volume(images: Any, spectrum: np.ndarray, work: Any, plans: Any) -> None:
    """As `plane`, for (depth, pixel) volumes.

    `cuts` has a plane for each frequency along z, with spare rows that make it whole packs. It is
    filled a `tile` of columns at a time, so that memory is read and written in long runs.
    """
    (image, coil, total), (cuts, tile, columns, line) = images, work
    width, blocks, none = cuts.shape[2], (image.shape[1] + LANES - 1) // LANES, np.intp(0)
    for start in range(0, blocks, TILE):
        own = tile[: min(TILE, blocks - start)]
        _columns_forward(image, coil, own, start, plans[0])
        for z in range(len(cuts)):
            for block in range(len(own)):
                store(cuts[z], start + block, joined(load(own[block], z)))
    for z in range(len(cuts)):
        cut = cuts[z][: image.shape[1] // width]
        _columns_forward(cut, coil[:0], columns, none, plans[1])
        _rows(columns, width, spectrum[z], line, plans[2])
        for block in range(blocks):
            store(cut, block, zero())
        _columns_inverse(cut, coil[:0], columns, none, plans[1])
    for start in range(0, blocks, TILE):
        own = tile[: min(TILE, blocks - start)]
        for z in range(len(cuts)):
            for block in range(len(own)):
                store(own[block], z, split(load(cuts[z], start + block)))
        _columns_inverse(total, coil, own, start, plans[0])


@kernel
def _gather(source: np.ndarray, offsets: Any, first: int, last: int, packs: np.ndarray) -> None:
    """Fill packs from a flat image, where pixel p of a lane is at ``places[p] + starts[lane]``."""
    places, starts = offsets
    adjacent = _adjacent(starts)
    for p in range(first, last):
        if adjacent:
            store(packs, p, load(source[np.uintp(places[p] + starts[0]) :], 0))
        else:
            for lane in range(LANES):
                packs[p, lane] = source[np.uintp(places[p] + starts[lane])]
    for p in range(first, last):
        store(packs, p, split(load(packs, p)))


@kernel
def _scatter(target: np.ndarray, offsets: Any, first: int, last: int, packs: np.ndarray) -> None:
    places, starts = offsets
    adjacent = _adjacent(starts)
    for p in range(first, last):
        if adjacent:
            store(target[np.uintp(places[p] + starts[0]) :], 0, joined(load(packs, p)))
        else:
            store(packs, p, joined(load(packs, p)))
            for lane in range(LANES):
                target[np.uintp(places[p] + starts[lane])] = packs[p, lane]


@kernel(forceinline=True)
def _adjacent(starts: np.ndarray) -> bool:
    return bool(starts[LANES - 2] + 1 == starts[LANES - 1] == starts[0] + LANES - 1)


@kernel
def bundled(maps: np.ndarray, offsets: Any, width: int, result: np.ndarray) -> None:
    """Copy the rows that are seen of flat maps into (bundle, coil, pixel, lane)."""
    places, starts, seen = offsets
    for k in range(len(starts)):
        first, last = seen[k, 0] * width, seen[k, 1] * width
        for coil in range(len(maps)):
            _gather(maps[coil], (places, starts[k]), first, last, result[k, coil])


@kernel
def bundles(
    images: Any, offsets: Any, maps: np.ndarray, spectrum: np.ndarray, work: Any, plans: Any
) -> None:
    """Apply Σ S′F′·spectrum·FS to bundles of planes of a flat image, one plane in each lane."""
    (source, result), (places, starts, seen), width = images, offsets, len(spectrum)
    for k in range(len(starts)):
        top, bottom, own = seen[k, 0], seen[k, 1], (places, starts[k])
        if top < bottom:
            _gather(source, own, top * width, bottom * width, work[0])
            _bundle(top, bottom, maps[k], spectrum, work, plans)
            _scatter(result, own, top * width, bottom * width, work[1])


@kernel
def _bundle(
    top: int, bottom: int, maps: np.ndarray, spectrum: np.ndarray, work: Any, plans: Any
) -> None:
    """The spectrum is (column, row). Outside the rows from `top` to `bottom`, the maps are zero."""
    (image, total, rows, column), (down, across), (width, height) = work, plans, spectrum.shape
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
            inverse(column, bottom - top, down)
            for y in range(top, bottom):
                store(rows[y], x, load(column, y - top))
        for y in range(top, bottom):
            line = rows[y]
            inverse(line, width, across)
            for x in range(width):
                p = y * width + x
                summand = product(scaled(load(own, p), 1, -1), load(line, x))
                store(total, p, load(total, p) + summand if coil else summand)
