"""Derivatives of the NUFFT (Wang and Fessler 2023).

The explicit sum has ∂(Ax)/∂ω_d = −i·A(r_d·x), with r_d the pixels' coordinate along axis d. That is
another transform, so any back end gives it as accurately as it gives Ax, and its interpolation is
never differentiated.
"""

from typing import Any

import torch
from torch import Tensor

from kweave.operators.fourier.backends import Backend


def transform(backend: Backend, points: Tensor, batch: Tensor, adjoint: bool = False) -> Tensor:
    """Apply a back end that was planned for `points`, in a way that autograd can follow."""
    result: Tensor = _Transform.apply(batch, points, backend, adjoint)
    return result


class _Transform(torch.autograd.Function):
    """The backward pass is made of transforms too, so derivatives of any order work."""

    @staticmethod
    def forward(ctx: Any, batch: Tensor, points: Tensor, backend: Backend, adjoint: bool) -> Tensor:
        ctx.backend, ctx.adjoint = backend, adjoint
        ctx.save_for_backward(batch if points.requires_grad else None, points)
        return (backend.adjoint if adjoint else backend.forward)(batch.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        batch, points = ctx.saved_tensors
        for_batch = for_points = None
        if ctx.needs_input_grad[0]:
            for_batch = transform(ctx.backend, points, upstream, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            images, samples = (upstream, batch) if ctx.adjoint else (batch, upstream)
            for_points = _gradient(ctx.backend, points, images, samples)
        return for_batch, for_points, None, None


def _gradient(backend: Backend, points: Tensor, images: Tensor, samples: Tensor) -> Tensor:
    """Return the gradient of Re⟨samples, A·images⟩ with respect to the points."""
    columns = []
    for axis, n in enumerate(backend.shape, 1):
        position = (torch.arange(n, device=images.device) - n // 2).to(images.dtype)
        position = position.reshape(n, *[1] * (len(backend.shape) - axis))
        moments = transform(backend, points, position * images)
        columns.append((samples.conj() * moments).sum(0).imag)
    return torch.stack(columns, -1).to(points.dtype)
