"""Gradient delays of a radial scan, from its own spokes (Le 2017, section 6.4.1.1).

Delays move a spoke of direction n by S·n samples, with S symmetric (Peters et al. 2003). They are
given as (S_yy, S_xx, S_yx).
"""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.fourier.backends import BackendName
from kweave.operators.fourier.nufft import NUFFT
from kweave.solvers.cg import conjugate_gradients

# Cycles over the field of view, to each side of the centre, that take part in the estimate.
_REACH = 10
_WIDEST_GAP = math.radians(6)


def delayed(spokes: Tensor, delays: Sequence[float] | Tensor) -> Tensor:
    """Return where (spoke, sample, 2) samples lie, given their stated places and the delays."""
    yy, xx, yx = map(float, delays)
    return spokes + (steps(spokes) @ spokes.new_tensor([[yy, yx], [yx, xx]]))[:, None]


def steps(spokes: Tensor) -> Tensor:
    """Return each spoke's step from one sample to the next. Other trajectories are refused."""
    step = (spokes[:, -1] - spokes[:, 0]) / max(spokes.shape[1] - 1, 1)
    length = step.norm(dim=-1)
    if spokes.shape[-1] == 2 and spokes.shape[1] >= 8 and length.min() > 0:
        even = (spokes.diff(dim=1) - step[:, None]).norm(dim=-1).amax(1) < 0.02 * length
        central = spokes[:, 2:-2].norm(dim=-1).amin(1) < 3 * length
        if (even & central).all():
            return step
    raise InputError(
        "gradient delays need straight, evenly sampled spokes through the centre, in a plane or "
        "as a stack of stars. Use delays=none."
    )


def estimate_delays(
    samples: Tensor, spokes: Tensor, shape: Sequence[int], backend: BackendName = "auto"
) -> Tensor:
    """Return the delays of (channel, spoke, sample) data, for a plane of `shape` pixels.

    Two opposite spokes hold the same samples, shifted by twice the delay (Block and Uecker 2011).
    With golden angles no two are exactly opposite, and unequal delays also move them apart. So the
    same comparison is made on spokes computed from small coil images, and the delays are adjusted
    until both agree.
    """
    step = steps(spokes.double())
    centre = int(spokes.norm(dim=-1).mean(0).argmin())
    cycles = float((step * step.new_tensor(shape)).norm(dim=-1).mean()) / (2 * math.pi)
    half = min(round(_REACH / cycles), centre, spokes.shape[1] - 1 - centre)
    spokes = spokes[:, centre - half : centre + half + 1].double()
    samples = samples[..., centre - half : centre + half + 1]
    samples = samples / samples.abs().max()
    directions = step / step.norm(dim=-1, keepdim=True)
    partner = _opposites(directions)
    measured = _compare(samples, directions, partner)
    # Spokes with no sample at the very centre seem delayed even when they are not.
    offset = (spokes[:, half] * step).sum(-1) / step.square().sum(-1)
    delays = measured - offset.mean() * measured.new_tensor([1, 1, 0])
    for _ in range(4):
        predicted = _explained(samples, delayed(spokes, delays), shape, backend)
        delays = delays + measured - _compare(predicted, directions, partner)
    return delays


def _opposites(directions: Tensor) -> Tensor:
    """Return the spoke most nearly opposite to each, or −1 where none is near enough."""
    nearest = [(block @ directions.T).min(1) for block in directions.split(1024)]
    cosine, partner = (torch.cat(parts) for parts in zip(*nearest, strict=True))
    paired = cosine < -math.cos(_WIDEST_GAP)
    if paired.float().mean() < 0.5:
        raise InputError(
            f"only {int(paired.sum())} of {len(paired)} spokes have a nearly opposite one, so the "
            "delays cannot be estimated. Give them with delays=known, or use delays=none."
        )
    return torch.where(paired, partner, -1)


def _compare(samples: Tensor, directions: Tensor, partner: Tensor) -> Tensor:
    """Fit the delays to the shift between each spoke and its reversed partner."""
    paired, count = partner >= 0, samples.shape[-1]
    window = torch.hann_window(count + 1, device=samples.device)[1:] ** 0.5
    own, other = (
        torch.fft.fftshift(torch.fft.ifft(window * spokes, 4 * count), -1)
        for spokes in (samples[:, paired], samples[:, partner[paired]].flip(-1))
    )
    # A shift of the samples is a phase ramp along the projection.
    cross = (own * other.conj()).sum(0)
    slope = (cross[:, 1:] * cross[:, :-1].conj()).sum(-1).angle()
    shift = -slope.double() * count / math.pi
    y, x = directions[paired].T
    design = torch.stack([y * y, x * x, 2 * y * x], -1)
    return torch.linalg.pinv(design) @ shift


def _explained(
    samples: Tensor, spokes: Tensor, shape: Sequence[int], backend: BackendName
) -> Tensor:
    """Return the samples of the small images that fit the data best."""
    cycles = spokes * spokes.new_tensor(shape) / (2 * math.pi)
    # The images reach beyond the field of view, as the object may with an oversampled readout.
    size = 2 * math.ceil(1.5 * float(cycles.abs().max())) + 2
    A = NUFFT((size, size), (3 * math.pi / size * cycles).float(), backend=backend)
    images = conjugate_gradients(
        A.toeplitz(A.density),
        A.adjoint(A.density * samples),
        samples.new_zeros(len(samples), size, size),
    )
    return A(next(islice(images, 20, None)))
