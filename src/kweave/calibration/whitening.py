"""Making the noise of the channels equal and independent (Pruessmann et al. 2001)."""

import torch
from torch import Tensor

_SAMPLES_A_CHANNEL = 4
_WORST_CONDITION = 1e10


def whitening(noise: Tensor) -> Tensor | None:
    """Return the inverse square root of the covariance of (coil, sample) noise, up to a factor.

    The factor keeps the mean power of the noise. The result is None if the samples are too few, or
    some channel has no noise of its own.
    """
    if noise.shape[1] < _SAMPLES_A_CHANNEL * len(noise) or not noise.any():
        return None
    noise = noise.to(torch.complex128)
    noise = noise / noise.abs().max()
    powers, vectors = torch.linalg.eigh(noise @ noise.mH)
    if powers[0] * _WORST_CONDITION <= powers[-1]:
        return None
    return (vectors * (powers.mean() / powers).sqrt()) @ vectors.mH
