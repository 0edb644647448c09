"""Homodyne reconstruction of partial Fourier scans (Noll, Nishimura and Macovski 1991)."""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from kweave.operators.coils import Coils, CoilSets
from kweave.operators.fourier.fft import FFT, ifft
from kweave.operators.liftings import mirror
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import requires


def _partial_fourier(problem: Problem) -> str | None:
    fourier, *others = problem.A.factors
    if not isinstance(fourier, FFT) or not all(isinstance(s, Coils | CoilSets) for s in others):
        return "needs Cartesian sampling, and no stage but coil maps"
    if min(_paired_reach(fourier)) < 1:
        return (
            "needs a fully sampled centre of k-space for the phase, as sampling=partial_fourier "
            "has; regularizer=loraks_s does without"
        )
    return None


@requires(_partial_fourier)
def homodyne(
    problem: Problem, x: Tensor, *, weighting: Literal["step", "ramp"] = "step"
) -> Iterator[Tensor]:
    """Weigh each sample and its mirror image to a sum of 2, and keep what is in phase.

    The phase is that of the fully sampled centre, and is put back afterwards, so that the result
    compares with a complex reference. Each channel is treated alone. Regularizers play no part.
    """
    fourier, *coils = problem.A.factors
    assert isinstance(fourier, FFT)
    y, ndim = problem.y, fourier.ndim
    mask = _sampled(fourier).to(y.real)
    window, tilt = torch.ones_like(mask), torch.zeros_like(mask)
    for axis, reach in enumerate(_paired_reach(fourier), -ndim):
        length = mask.shape[axis]
        if reach < (length - 1) // 2:
            k = (torch.arange(length).to(mask) - length // 2).reshape(-1, *[1] * (-1 - axis))
            position = (k / (reach + 1)).clamp(-1, 1)
            window = window * torch.cos(math.pi / 2 * position).square()
            side = (mask * k * (k.abs() <= (length - 1) // 2)).sum().sign()
            tilt = tilt + side * torch.sin(math.pi / 2 * position)
    tilt = tilt.clamp(-1, 1)
    paired = 1 + (tilt - mirror(tilt, ndim)) / 2 if weighting == "ramp" else 1.0
    weights = torch.where(mirror(mask, ndim) > 0, paired, 2.0)
    phase = torch.sgn(ifft(window * y, ndim))
    image = phase * (phase.conj() * ifft(weights * mask * y, ndim)).real
    for stage in coils:
        assert isinstance(stage, Coils | CoilSets)
        image = stage.adjoint(image) / torch.where(stage.energy > 0, stage.energy, 1)
    yield image


def _sampled(fourier: FFT) -> Tensor:
    return torch.ones(fourier.in_shape) > 0 if fourier.mask is None else fourier.mask > 0


def _paired_reach(fourier: FFT) -> list[int]:
    """Return the half-widths of a centred box that every frame samples in full, or zeros."""
    shape = fourier.in_shape[-fourier.ndim :]
    mask = _sampled(fourier).reshape(-1, *shape).all(0).cpu()
    reach, growing = [0] * len(shape), list(range(len(shape)))
    while growing:
        axis = growing.pop(0)
        wider = [r + (k == axis) for k, r in enumerate(reach)]
        box = tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(shape, wider, strict=True))
        if 2 * wider[axis] < shape[axis] and mask[box].all():
            reach = wider
            growing.append(axis)
    return reach
