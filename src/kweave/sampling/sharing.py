"""Data sharing: a frame borrows the samples that it lacks from other frames (Le 2017, 2.2.6)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Operator
from kweave.operators.fourier.fft import FFT, centre, ifft
from kweave.operators.fourier.frames import FramedNUFFT
from kweave.operators.fourier.nufft import NUFFT
from kweave.operators.fourier.stacked import Stacked
from kweave.operators.kernels.threads import each
from kweave.operators.linalg import sum_of_squares
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import requires
from kweave.traits import holds

Method = Literal["auto", "nearest", "keyhole", "kwic"]
_RINGS = 16
# The NUFFT's error in a large series, far under that of the sharing itself.
_ROUGH = 3e-3


@dataclass(frozen=True)
class Sharing:
    """Makes a series of images from data, without iterating. It serves as a problem's `guess`.

    Attributes
    ----------
    fourier
        An `FFT` with a mask for each frame, or a `FramedNUFFT`. The last frame axis is time, and
        frames along it are asked first.
    maps
        The coil maps. Without them, each channel stays an image of its own.
    method, keyhole
        See `sharing`.
    before, after
        Turn a problem's data into those of `fourier`, and the series into the problem's unknown.
    """

    fourier: Operator
    maps: Tensor | None = None
    method: Method = "auto"
    keyhole: int = 16
    before: Callable[[Tensor], Tensor] = lambda y: y
    after: Callable[[Tensor], Tensor] = lambda series: series

    @staticmethod
    def serves(fourier: Operator) -> bool:
        """Tell whether frames have different samples to share."""
        framed = isinstance(fourier, FFT) and len(fourier.in_shape) > fourier.ndim
        return framed or isinstance(fourier, FramedNUFFT | Stacked)

    def __call__(self, y: Tensor) -> Tensor:
        y = self.before(y)
        if isinstance(self.fourier, Stacked):
            return self.after(self._of_stack(self.fourier, y))
        if isinstance(self.fourier, FramedNUFFT) and self.method in ("auto", "kwic"):
            channels_of, count = _kwic(self.fourier, y), math.prod(self.fourier.frames)
            series = torch.stack(
                each(lambda k: self._combine(channels_of(k)), count, self.fourier.large)
            )
            series = series.movedim(0, -len(self.fourier.shape) - 1)
            return self.after(series.unflatten(-len(self.fourier.shape) - 1, self.fourier.frames))
        if not isinstance(self.fourier, FFT) or self.method == "kwic":
            raise InputError(
                f"solver.method={self.method} does not fit this sampling: kwic needs shots, and "
                "nearest and keyhole need a Cartesian grid. Use solver.method=auto."
            )
        assert self.fourier.mask is not None
        sampled, ndim = self.fourier.mask != 0, self.fourier.ndim
        earlier, later = _donors(sampled, ndim)
        if self.method == "keyhole":
            shape = sampled.shape[-ndim:]
            hole = sampled.new_zeros(shape)
            hole[centre(shape, [min(self.keyhole, n) for n in shape])] = True
            earlier = torch.where(hole, earlier, earlier[0])
            later = torch.where(hole, later, later[0])
        frames = y.reshape(-1, *earlier.shape).unbind(0)
        channels = (ifft(k.gather(0, earlier).lerp_(k.gather(0, later), 0.5), ndim) for k in frames)
        if self.maps is None:
            return self.after(torch.stack(list(channels)).reshape(y.shape))
        return self.after(self._combine(channels).reshape(sampled.shape))

    def _of_stack(self, stack: Stacked, y: Tensor) -> Tensor:
        """Share within each slice, or on the grid if the stack is one of Cartesian lines."""
        plain = Sharing(stack.plane, self.maps, self.method, self.keyhole)
        if stack.cells is None:
            series = plain(stack.slices(y))
            return series.movedim(-len(stack.in_shape), -len(stack.shape)).contiguous()
        kspace, mask = stack.on_grid(y)
        return replace(plain, fourier=FFT(stack.shape, mask))(kspace)

    def _combine(self, channels: Tensor | Iterator[Tensor]) -> Tensor:
        if self.maps is None:
            assert isinstance(channels, Tensor)
            return channels
        energy = sum_of_squares(self.maps)
        weights = self.maps.conj() / energy.clamp_min(1e-3 * energy.max())
        return torch.as_tensor(sum(w * c for w, c in zip(weights, channels, strict=True)))


def _shares(problem: Problem) -> str | None:
    if isinstance(problem.guess, Sharing):
        return None
    return "needs a series whose frames have different samples, and no field, motion or support"


@requires(_shares)
@holds(8)
def sharing(
    problem: Problem, x: Tensor, *, method: Method = "auto", keyhole: PositiveInt = 16
) -> Iterator[Tensor]:
    """Reconstruct by data sharing alone. Regularizers play no part.

    ``nearest`` takes each missing sample from the nearest frame that has it, or the mean of two
    that are equally near. ``keyhole`` does so in a central block, `keyhole` wide, and takes the
    rest from where it was first measured (van Vaals et al. 1993). ``kwic`` gives each ring of
    k-space the shots of as many frames as the Nyquist rate asks (Song and Dougherty 2000).
    """
    assert isinstance(problem.guess, Sharing)
    yield replace(problem.guess, method=method, keyhole=keyhole)(problem.y)


def _donors(sampled: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Return two (frame, *shape) indices of the nearest frames, which differ only in a tie."""
    frames = sampled.shape[:-ndim]
    own = torch.arange(math.prod(frames), device=sampled.device).reshape(*frames, *[1] * ndim)
    earlier = later = own.expand(sampled.shape)
    for axis in reversed(range(len(frames))):
        count = frames[axis]
        here = torch.arange(count, device=own.device).reshape(-1, *[1] * (own.ndim - axis - 1))
        past = torch.where(sampled, here, -2 * count).cummax(axis).values
        future = torch.where(sampled, here, 3 * count).flip(axis).cummin(axis).values.flip(axis)
        lead = (future - here) - (here - past)
        earlier = earlier.gather(axis, torch.where(lead >= 0, past, future).clamp(0, count - 1))
        later = later.gather(axis, torch.where(lead > 0, past, future).clamp(0, count - 1))
        sampled = sampled.any(axis, keepdim=True).expand(sampled.shape)
    return earlier.flatten(0, -ndim - 1), later.flatten(0, -ndim - 1)


def _kwic(fourier: FramedNUFFT, y: Tensor) -> Callable[[int], Tensor]:
    """Return a function that gives the channels of a frame."""
    points, owners, count = fourier.trajectory, fourier.frame_of_shot, math.prod(fourier.frames)
    ring, supply = _rings(points, fourier.shape)
    held = supply.new_zeros(count, _RINGS)
    held.index_put_((owners[:, None].expand_as(ring), ring), supply, accumulate=True)
    frames, length = torch.arange(count, device=owners.device), fourier.frames[-1]
    state, time = frames // length, frames % length
    tolerance = fourier.tolerance or (_ROUGH if fourier.large else None)

    def channels(frame: int) -> Tensor:
        distance = (time - time[frame]).abs() + length * (state - state[frame]).abs()
        ranked, order = distance.sort()
        short = (held[order].cumsum(0) < 1).sum(0).clamp_max(count - 1)
        taken = distance[owners, None] <= ranked[short].cummax(0).values[ring]
        nufft = NUFFT(fourier.shape, points[taken], tolerance, fourier.backend)
        return nufft.adjoint(fourier.density_of(nufft) * y[..., taken])

    return channels


def _rings(points: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return each sample's ring, and the share of that ring's grid cells that it stands for."""
    stacked = len(shape) == 3 and bool((points[..., 0] == points[:, :1, 0]).all())
    radial = points[..., 1:] if stacked else points
    ring = (radial.norm(dim=-1) * _RINGS / math.pi).long().clamp_max(_RINGS - 1)
    edges = torch.linspace(0, 0.5, _RINGS + 1).to(points)
    volumes = math.pi * edges**2 if radial.shape[-1] == 2 else 4 / 3 * math.pi * edges**3
    # Oversampling along the readout reaches no further cell.
    steps = (points.diff(dim=1) * points.new_tensor(shape) / (2 * math.pi)).norm(dim=-1)
    worth = steps.mean().nan_to_num(1.0).clamp_max(1)
    return ring, worth / (math.prod(shape) * volumes.diff()[ring])
