"""A network that maps (A, y) to an image."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from kweave.operators.base import Operator
from kweave.solvers.implicit import inverse
from kweave.solvers.problem import Problem


class Unrolled(nn.Module):
    """Alternates a residual CNN D with data consistency (MoDL; Aggarwal et al. 2019).

    Each of the `blocks` sets x to (A′A + λI)⁻¹(A′y + λ·D(x)) by `iterations` steps of CG. All
    blocks share D and λ, and both are learned. D starts as the identity, so the untrained network
    is a proximal-point form of CG-SENSE.
    """

    #: As in `kweave.solvers.implicit.inverse`.
    assume_converged = False

    def __init__(
        self, ndim: int, weight: float, iterations: int, blocks: int, layers: int, channels: int
    ) -> None:
        super().__init__()
        self.ndim, self.iterations, self.blocks = ndim, iterations, blocks
        self.log_weight = nn.Parameter(torch.tensor(math.log(weight)))
        convolution = nn.Conv2d if ndim == 2 else nn.Conv3d
        self.denoiser = nn.Sequential()
        for layer in range(layers - 1):
            # Dilations widen the view to the length of streaks, at no cost.
            step = 2 ** min(layer, layers - 1 - layer, 3)
            hidden = convolution(channels if layer else 2, channels, 3, padding=step, dilation=step)
            nn.init.kaiming_normal_(hidden.weight, nonlinearity="relu")
            self.denoiser.extend([hidden, nn.ReLU()])
        last = convolution(channels, 2, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.denoiser.append(last)

    def forward(self, A: Operator, y: Tensor) -> Tensor:
        problem, weight = Problem(A, y), self.log_weight.exp()
        x = problem.first_image.detach() if self.assume_converged else problem.first_image
        options: dict[str, Any] = {
            "max_iter": self.iterations,
            "assume_converged": self.assume_converged,
        }
        for block in range(self.blocks + 1):
            prior = self.denoise(x) if block else torch.zeros_like(x)
            b = problem.backprojection + weight * prior
            x = inverse(A, b, weight, start=prior if block else x, **options)
        return x

    def denoise(self, x: Tensor) -> Tensor:
        images = x.reshape(-1, *x.shape[-self.ndim :])
        change = self.denoiser(torch.stack([images.real, images.imag], 1))
        return x + torch.complex(*change.unbind(1)).view_as(x)
