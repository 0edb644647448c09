"""Anisotropic total variation of large complex64 images, in one pass for each axis.

An axis is given by its length and its stride in the flat image.
"""

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import Native
from kweave.operators.kernels.threads import in_shares

#: The pixels from which these kernels repay their loading.
WORTH = 100_000
_ascend, _gather, _add_up = (
    Native(f"kweave.operators.kernels.native.steps:{name}")
    for name in ("ascend", "gather", "add_up")
)


def force(
    x: Tensor,
    dual: Tensor,
    axes: list[tuple[int, int]],
    threshold: float,
    relaxation: float,
    penalty: float,
) -> Tensor:
    """Move the (axis, ...) `dual` q towards q + Cx, clipped at `threshold`; give penalty·C′q."""
    image, duals = _floats(x), _floats(dual).reshape(len(axes), -1)
    result = torch.empty(x.shape, dtype=x.dtype)
    flat, steps = _floats(result), np.array([2 * stride for _, stride in axes])

    def ascend(_: int, share: range) -> None:
        for own, axis in zip(duals, axes, strict=True):
            _ascend(image, own, *axis, share.start, share.stop, float(threshold), float(relaxation))

    def gather(_: int, share: range) -> None:
        _gather(duals, steps, flat, share.start, share.stop, float(penalty))

    in_shares(ascend, x.numel())
    in_shares(gather, len(flat))
    return result


def total(x: Tensor, axes: list[tuple[int, int]]) -> float:
    """Return ‖Cx‖₁."""
    image = _floats(x)

    def work(_: int, share: range) -> float:
        subtotal = np.zeros(1)
        for axis in axes:
            _add_up(image, subtotal, *axis, share.start, share.stop)
        return float(subtotal[0])

    return sum(in_shares(work, x.numel()))


def _floats(x: Tensor) -> np.ndarray:
    return x.contiguous().numpy(force=True).reshape(-1).view(np.float32)
