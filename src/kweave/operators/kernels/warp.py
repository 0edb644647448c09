"""Compiled loops for `Warp` on a CPU. `Warp.batched` is their plain form."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import cached
from kweave.operators.kernels.threads import in_shares


def run(kernel: Callable[..., None], rows: Tensor, tables: tuple[np.ndarray, ...]) -> Tensor:
    """Apply a kernel to complex (batch, pixel) values, with the tables of a warp."""
    values = torch.view_as_real(rows.resolve_conj().contiguous()).numpy()
    result = torch.empty_like(rows, memory_format=torch.contiguous_format)
    out = torch.view_as_real(result).numpy()

    def work(_: int, share: range) -> None:
        kernel(values[share.start : share.stop], *tables, out[share.start : share.stop])

    in_shares(work, len(rows))
    return result


@cached(nogil=True, fastmath=True)
def gather(
    values: np.ndarray, sources: np.ndarray, weights: np.ndarray, turns: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(values)):
        image, result = values[row].ravel(), out[row].ravel()
        for pixel in range(len(sources)):
            real = imaginary = weights.dtype.type(0)
            for corner in range(sources.shape[1]):
                source, weight = np.uint64(2) * sources[pixel, corner], weights[pixel, corner]
                real += weight * image[source]
                imaginary += weight * image[source + np.uint64(1)]
            cos, sin = turns[pixel, 0], turns[pixel, 1]
            result[2 * pixel] = cos * real - sin * imaginary
            result[2 * pixel + 1] = sin * real + cos * imaginary


@cached(nogil=True, fastmath=True)
def scatter(
    values: np.ndarray, sources: np.ndarray, weights: np.ndarray, turns: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(values)):
        image, result = values[row].ravel(), out[row].ravel()
        result[:] = 0
        for pixel in range(len(sources)):
            cos, sin = turns[pixel, 0], turns[pixel, 1]
            real = cos * image[2 * pixel] + sin * image[2 * pixel + 1]
            imaginary = cos * image[2 * pixel + 1] - sin * image[2 * pixel]
            for corner in range(sources.shape[1]):
                source, weight = np.uint64(2) * sources[pixel, corner], weights[pixel, corner]
                result[source] += weight * real
                result[source + np.uint64(1)] += weight * imaginary
