"""Non-Cartesian sampling of a series, in which each shot sees one frame."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Diagonal, Operator, fast_gram
from kweave.operators.fourier.backends import BackendName
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.fourier.density import tent_weights
from kweave.operators.fourier.nufft import NUFFT
from kweave.operators.kernels.threads import each
from kweave.operators.linalg import as_complex


class FramedNUFFT(Operator):
    """Maps (*frames, *shape) to (shot, readout). The shots keep the order of their acquisition.

    Parameters
    ----------
    shape, trajectory, tolerance, backend
        As for `NUFFT`. The trajectory is (shot, readout, axis).
    frames
        The lengths of the leading axes, such as (state, time).
    frame_of_shot
        For each shot, an index into the flattened frames. A frame may have any number, or none.
    """

    off_grid = True

    def __init__(
        self,
        shape: Sequence[int],
        trajectory: Tensor,
        frames: Sequence[int],
        frame_of_shot: Tensor,
        tolerance: float | None = None,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__((*frames, *shape), trajectory.shape[:-1])
        self.shape, self.frames, count = tuple(shape), tuple(frames), math.prod(frames)
        if trajectory.ndim != 3 or frame_of_shot.shape != trajectory.shape[:1]:
            raise InputError("each shot of a (shot, readout, axis) trajectory needs one frame.")
        if not 0 <= frame_of_shot.min() <= frame_of_shot.max() < count:
            raise InputError(f"a shot's frame must lie between 0 and {count - 1}.")
        self.trajectory, self.frame_of_shot = trajectory, frame_of_shot
        self.tolerance, self.backend = tolerance, backend
        #: Whether the frames are worth sharing among threads.
        self.large = trajectory.is_cpu and math.prod(self.in_shape) > 2**19
        #: The shots and the transform of each frame that has any.
        self.parts: dict[int, tuple[Tensor, NUFFT]] = {}
        for frame in frame_of_shot.unique().tolist():
            shots = (frame_of_shot == frame).nonzero()[:, 0]
            self.parts[frame] = shots, NUFFT(shape, trajectory[shots], tolerance, backend)

    def forward(self, x: Tensor) -> Tensor:
        batch = x.shape[: x.ndim - len(self.in_shape)]
        images = as_complex(x).reshape(math.prod(batch), -1, *self.shape)
        samples = images.new_empty(len(images), *self.out_shape)

        def sample(frame: int, shots: Tensor, nufft: NUFFT) -> None:
            samples[:, shots] = nufft.forward(images[:, frame])

        self._for_each_frame(sample, x)
        return samples.reshape(*batch, *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        samples = as_complex(y).reshape(-1, *self.out_shape)
        images = samples.new_zeros(len(samples), math.prod(self.frames), *self.shape)

        def grid(frame: int, shots: Tensor, nufft: NUFFT) -> None:
            images[:, frame] = nufft.adjoint(samples[:, shots])

        self._for_each_frame(grid, y)
        return images.reshape(*y.shape[:-2], *self.in_shape)

    def _for_each_frame(self, work: Callable[[int, Tensor, NUFFT], None], values: Tensor) -> None:
        """Threads take frames, so that a single coil keeps them busy too. Autograd takes none."""
        tracked = torch.is_grad_enabled() and (
            values.requires_grad or self.trajectory.requires_grad
        )
        parts = [(frame, *part) for frame, part in self.parts.items()]
        shared = self.large and not tracked and len(parts) >= 4 * torch.get_num_threads()
        each(lambda k: work(*parts[k]), len(parts), shared)

    @fast_gram
    def gram(self) -> Operator:
        return self.toeplitz()

    def sandwich(self, middle: Operator) -> Operator:
        if isinstance(middle, Diagonal):
            weights = middle.weights
            if weights.ndim <= 2 and not weights.is_complex():
                return self.toeplitz(weights)
        return super().sandwich(middle)

    def toeplitz(self, weights: Tensor | None = None) -> Convolution:
        """Return A′WA, with a spectrum for each frame. The real `weights` broadcast to samples."""
        weights = self.trajectory.new_ones(()) if weights is None else weights
        weights, parts = weights.expand(self.out_shape), [*self.parts.values()]
        found = each(
            lambda k: parts[k][1].toeplitz(weights[parts[k][0]]).spectrum.contiguous(),
            len(parts),
            self.large,
        )
        spectra = found[0].new_zeros(math.prod(self.frames), *found[0].shape)
        for frame, spectrum in zip(self.parts, found, strict=True):
            spectra[frame] = spectrum
        return Convolution(self.shape, spectra.unflatten(0, self.frames))

    @cached_property
    def density(self) -> Tensor:
        """Weights that even out the samples of each frame."""
        weights = self.trajectory.new_empty(self.out_shape, dtype=torch.float32)
        parts = [*self.parts.values()]
        found = each(lambda k: self.density_of(parts[k][1]), len(parts), self.large)
        for (shots, _), density in zip(parts, found, strict=True):
            weights[shots] = density.to(weights)
        return weights

    def density_of(self, frame: NUFFT) -> Tensor:
        """Return a frame's weights. In a large series, transforms cost more than they mend."""
        cheap = self.large and len(self.shape) > 1
        return tent_weights(frame.trajectory, self.shape) if cheap else frame.density
