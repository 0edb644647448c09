"""The non-uniform Fourier transform and its Toeplitz Gram form."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Operator, fast_gram
from kweave.operators.fourier.backends import Backend, BackendName, choose_backend
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.fourier.density import LARGE_VOLUME, tent_weights
from kweave.operators.fourier.jacobians import transform
from kweave.operators.kernels.filters import fast_length
from kweave.operators.linalg import as_complex, as_tensor


class NUFFT(Operator):
    """(Ax)(ω) = Σ x[r]·exp(−i ω·r) / √pixels, with pixel n at r = n − N//2.

    Parameters
    ----------
    shape
        The spatial shape, of one to three axes.
    trajectory
        (..., axis), in radians per pixel, within ±π, in the order of the image axes. If it
        requires a gradient, autograd gives one, and the operator follows an optimizer's steps.
    tolerance
        The relative error. The default is 1e-4 on single-precision data and 1e-9 on double.
    backend
        ``auto``, ``finufft``, ``sigpy``, or ``exact`` for the explicit sum.

    Examples
    --------
    >>> A = NUFFT((4, 4), torch.zeros(3, 2))
    >>> A(torch.ones(4, 4)).real.round()
    tensor([4., 4., 4.])
    """

    off_grid = True

    def __init__(
        self,
        shape: Sequence[int],
        trajectory: Tensor | ArrayLike,
        tolerance: float | None = None,
        backend: BackendName = "auto",
    ) -> None:
        self.trajectory = as_tensor(trajectory)
        super().__init__(shape, self.trajectory.shape[:-1])
        _check(self.in_shape, self.trajectory, tolerance)
        self.tolerance, self.backend = tolerance, backend
        self._constant: NUFFT | None
        self._plan()

    def forward(self, x: Tensor) -> Tensor:
        batch = x.shape[: x.ndim - len(self.in_shape)]
        samples = self._apply(as_complex(x).reshape(-1, *self.in_shape), adjoint=False)
        return samples.reshape((*batch, *self.out_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        batch = y.shape[: y.ndim - len(self.out_shape)]
        images = self._apply(as_complex(y).reshape(-1, len(self._points)), adjoint=True)
        return images.reshape((*batch, *self.in_shape))

    def to(self, *target: Any, **named: Any) -> Self:
        (moved := super().to(*target, **named))._plan()
        return moved

    def detach(self) -> "NUFFT":
        if not self.trajectory.requires_grad:
            return self
        self._follow()
        if self._constant is None:
            points = self._points.reshape(self.trajectory.shape)
            self._constant = NUFFT(self.in_shape, points, self.tolerance, self.backend)
            self._constant._transform = self._transform
        return self._constant

    @fast_gram
    def gram(self) -> Operator:
        # With few samples, two transforms on FINUFFT's small grid beat one pair of FFTs on a
        # grid twice as large. The break-even point was measured on a CPU; volumes have none.
        sparse = len(self._points) < 0.15 * math.prod(self.in_shape)
        if sparse and len(self.in_shape) < 3 and self._transform.fast_with_few_samples:
            return self.H @ self
        return self.toeplitz()

    @torch.enable_grad()  # a kernel that was first made for a plain solve may be kept
    def toeplitz(self, weights: Tensor | None = None) -> Convolution:
        """Return A′WA as a convolution with the point-spread function (Fessler et al. 2005).

        `weights` are real, one for each sample, and default to 1.
        """
        padded = [fast_length(2 * n - 1) for n in self.in_shape]
        # The kernel's error scales with the top eigenvalue but disturbs the smallest ones, so it
        # is computed finer than the transform.
        precise = self.trajectory.dtype == torch.float64
        tolerance = (self.tolerance or (1e-9 if precise else 1e-4)) / 10
        weights = self._points.new_ones(()) if weights is None else weights
        spread = NUFFT(padded, self.trajectory, tolerance, self.backend).adjoint(
            weights.expand(self.out_shape).to(torch.complex128)
        )
        spread = spread.to(torch.complex128 if tolerance < 1e-6 else torch.complex64)
        scale = math.sqrt(math.prod(padded)) / math.prod(self.in_shape)
        return Convolution(self.in_shape, scale * torch.fft.fftn(torch.fft.ifftshift(spread)).real)

    @cached_property
    def density(self) -> Tensor:
        """Weights W for which A′WA is near the identity (Pipe and Menon 1999)."""
        if (fixed := self.detach()) is not self:
            return fixed.density
        if len(self.in_shape) == 3 and math.prod(self.in_shape) > LARGE_VOLUME:
            return tent_weights(self.trajectory, self.in_shape)
        return self.density_after(10)

    def density_after(self, steps: int) -> Tensor:
        """Divide each weight by the weighted density around its sample, so many times.

        The density is smoothed with Fejér's kernel: a triangular window in the image domain.
        """
        points = self.trajectory.detach()
        shape = [2 * (3 * n // 4) + 1 for n in self.in_shape]
        probe = NUFFT(shape, points, 1e-3, self.backend)
        window = points.new_ones((), dtype=torch.float32)
        for n in shape:
            ramp = 1 - (torch.arange(n, device=points.device) - n // 2).abs() / (n // 2 + 1)
            window = window[..., None] * ramp
        window = window * (math.prod(shape) / math.prod(self.in_shape))
        weights = window.new_ones(self.out_shape)
        for _ in range(steps):
            weights = weights / probe.forward(window * probe.adjoint(weights)).abs()
        return weights

    def _apply(self, batch: Tensor, adjoint: bool) -> Tensor:
        self._follow()
        points = self.trajectory.reshape(self._points.shape)
        return transform(self._transform, points, batch, adjoint)

    def _plan(self) -> None:
        self._points = self.trajectory.detach().reshape(-1, len(self.in_shape)).clone()
        self._transform: Backend = choose_backend(
            self.backend, self.in_shape, self._points, self.tolerance
        )
        self._constant = None

    def _follow(self) -> None:
        """Plan again if an optimizer has moved the trajectory in place."""
        if not self.trajectory.requires_grad or self.trajectory.is_meta:
            return
        if not torch.equal(self.trajectory.reshape(self._points.shape), self._points):
            _check(self.in_shape, self.trajectory, self.tolerance)
            self._plan()
            vars(self).pop("density", None)


def _check(shape: Sequence[int], trajectory: Tensor, tolerance: float | None) -> None:
    """Refuse what would crash native code or be wrapped by it."""
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise InputError(f"the NUFFT needs an image of one to three axes, not {tuple(shape)}.")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the NUFFT's tolerance must lie between 0 and 1, not {tolerance}.")
    if not trajectory.is_floating_point() or trajectory.shape[-1:] != (len(shape),):
        raise InputError(
            f"a trajectory for a {len(shape)}D image holds {len(shape)} real coordinates in its "
            f"last axis, but this one is {trajectory.dtype} of shape {tuple(trajectory.shape)}."
        )
    if trajectory.numel() == 0:
        raise InputError("the trajectory has no samples.")
    if trajectory.is_meta:
        return
    reach = float(trajectory.detach().abs().max())
    if not math.isfinite(reach):
        raise InputError("the trajectory holds NaN or infinite coordinates.")
    if reach > math.pi * (1 + 1e-5):
        raise InputError(
            f"the trajectory reaches {reach:.4g}, but radians per pixel allow at most 3.14."
        )
