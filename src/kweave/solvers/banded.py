"""Banded systems along the lines of an array, factored once and solved in linear time."""

import math

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import cached
from kweave.errors import InputError
from kweave.operators.kernels.threads import in_shares


class BandedSolver:
    """Solves Hx = b on every line along one axis, where each line may have its own H.

    Parameters
    ----------
    bands
        Real, of shape (1 + bandwidth, *shape): ``bands[k][..., i, ...]`` is H[i, i + k] of a
        symmetric positive definite H. Entries past the end of a line are ignored. Axes of length 1
        broadcast against b, which may be complex and may have more leading axes.
    axis
        The negative axis along which the lines run.

    Examples
    --------
    >>> solve = BandedSolver(torch.tensor([[2.0, 2.0], [-1.0, 0.0]]), -1)
    >>> solve(torch.tensor([3.0, 0.0]))
    tensor([2., 1.])
    """

    def __init__(self, bands: Tensor, axis: int) -> None:
        self.axis = axis
        self.factors = _factor(bands.movedim(axis, 1)).to(bands.dtype)
        self._spread: dict[tuple[torch.Size, torch.dtype], np.ndarray] = {}

    def __call__(self, b: Tensor) -> Tensor:
        if not b.is_cpu or (b.requires_grad and torch.is_grad_enabled()):
            return self.batched(b)
        # With the lines side by side, each step of the recursion is one vectorized pass.
        lines = b.resolve_conj().movedim(self.axis, 0).clone(memory_format=torch.contiguous_format)
        across = lines.shape[lines.ndim - max(self.factors.ndim - 2, lines.ndim > 1) :]
        values = lines.detach().numpy().reshape(len(lines), -1, math.prod(across))
        factors = self._factors_across(across, b.real.dtype)
        in_shares(lambda _, s: _substitute(factors, values, s.start, s.stop), values.shape[-1])
        return lines.movedim(0, self.axis).contiguous()

    def batched(self, b: Tensor) -> Tensor:
        """Solve in plain torch, which serves a GPU and autograd."""
        reciprocals, *lower = self.factors.to(b.real.dtype)
        rows = list(b.unbind(self.axis))
        for i in range(len(rows)):
            for k, band in enumerate(lower[:i], 1):
                rows[i] = rows[i] - band[i - k] * rows[i - k]
        for i in reversed(range(len(rows))):
            rows[i] = rows[i] * reciprocals[i]
            for k, band in enumerate(lower[: len(rows) - 1 - i], 1):
                rows[i] = rows[i] - band[i] * rows[i + k]
        return torch.stack(rows, self.axis)

    def _factors_across(self, shape: torch.Size, dtype: torch.dtype) -> np.ndarray:
        if (shape, dtype) not in self._spread:
            head = self.factors.shape[:2]
            factors = self.factors[..., None] if self.factors.ndim == 2 and shape else self.factors
            spread = factors.to(dtype).expand(*head, *shape).reshape(*head, -1)
            self._spread[shape, dtype] = spread.contiguous().numpy()
        return self._spread[shape, dtype]


def _factor(bands: Tensor) -> Tensor:
    """Return H = LDL′ as (band, position, ...): 1/D, then L[i + k, i] in band k."""
    factors = bands.detach().to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    work = factors.numpy() if factors.is_cpu else factors  # NumPy's small calls cost less
    width, length = work.shape[:2]
    with np.errstate(all="ignore"):
        for i in range(length):
            reach = min(width, length - i)
            work[0, i] = 1 / work[0, i]
            for k in range(1, reach):
                multiplier = work[k, i] * work[0, i]
                work[: reach - k, i + k] -= multiplier * work[k:reach, i]
                work[k, i] = multiplier
    if not factors.is_meta and not bool(((factors[0] > 0) & factors[0].isfinite()).all()):
        raise InputError("a banded system is not positive definite.")
    return factors


@cached(nogil=True, fastmath=True)
def _substitute(factors: np.ndarray, values: np.ndarray, first: int, last: int) -> None:
    """Solve in place for lines `first` to `last` of (position, batch, line)."""
    width, length = factors.shape[:2]
    for batch in range(values.shape[1]):
        for i in range(length):
            row = values[i, batch, first:last]
            for k in range(1, min(width, i + 1)):
                band, known = factors[k, i - k, first:last], values[i - k, batch, first:last]
                for line in range(len(row)):
                    row[line] -= band[line] * known[line]
        for i in range(length - 1, -1, -1):
            row, reciprocals = values[i, batch, first:last], factors[0, i, first:last]
            for line in range(len(row)):
                row[line] *= reciprocals[line]
            for k in range(1, min(width, length - i)):
                band, known = factors[k, i, first:last], values[i + k, batch, first:last]
                for line in range(len(row)):
                    row[line] -= band[line] * known[line]


# The usual types load with the module, so that a solve's time does not count them.
_substitute.compile("(float32[:, :, ::1], complex64[:, :, ::1], int64, int64)")
