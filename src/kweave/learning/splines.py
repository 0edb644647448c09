"""Shots as quadratic B-splines."""

import math

import torch
from torch import Tensor


class Spline:
    """Maps (shot, kernel, axis) control points to (shot, sample, axis) samples.

    The knots are `spacing` samples apart. The curve's position, velocity and acceleration are
    weighted means of those of its control polygon. So if the polygon, played `spacing` times
    slower than the samples, is inside k-space and the hardware limits, the curve is too.

    With `at_rest`, the first and last control points count twice, which stops the curve there.
    """

    def __init__(self, samples: int, kernels: int, at_rest: bool = False) -> None:
        intervals = kernels if at_rest else kernels - 2
        self.kernels, self.spacing = kernels, (samples - 1) / intervals
        time = torch.linspace(0, intervals, samples, dtype=torch.float64)
        interval = time.floor().clamp_max(intervals - 1)
        u = time - interval
        weights = torch.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2], -1)
        index = (interval.long()[:, None] + torch.arange(3) - int(at_rest)).clamp(0, kernels - 1)
        self.basis = time.new_zeros(samples, kernels).scatter_add_(1, index, weights)

    def __call__(self, control: Tensor) -> Tensor:
        return self.basis.to(control) @ control

    def fit(self, trajectory: Tensor) -> Tensor:
        """Return the control points whose curve is nearest, in the least-squares sense."""
        basis = self.basis.to(trajectory)
        return torch.linalg.solve(basis.T @ basis, basis.T) @ trajectory

    def misfit(self, trajectory: Tensor) -> float:
        """Return the root-mean-square distance from a trajectory to its fit."""
        return float((self(self.fit(trajectory)) - trajectory).square().sum(-1).mean().sqrt())


def fitting_spline(trajectory: Tensor, distance: float, at_rest: bool = False) -> Spline:
    """Start from a kernel for each 32 samples, and add more until the misfit is `distance`."""
    samples = trajectory.shape[-2]
    most = max(3, samples // 2)
    spline = Spline(samples, min(most, max(8, samples // 32)), at_rest)
    while spline.kernels < most and spline.misfit(trajectory) > distance:
        spline = Spline(samples, min(most, math.ceil(1.5 * spline.kernels)), at_rest)
    return spline
