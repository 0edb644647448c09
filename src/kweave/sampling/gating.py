"""Soft gating (Cheng et al. 2013; Le 2017, eq. 5.89)."""

import torch
from torch import Tensor


def soft_weights(displacement: Tensor, threshold: float = 0.1, decay: float = 3.0) -> Tensor:
    """Return 1 up to the `threshold`, and exp(−decay·(d − threshold)) beyond.

    d is the size of the displacement from rest, as a share of the largest.
    """
    size = displacement.abs()
    return torch.exp(-decay * (size / (float(size.max()) or 1.0) - threshold).relu())
