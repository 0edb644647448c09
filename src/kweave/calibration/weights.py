"""The weight of a regularizer, from the noise and the sampling."""

from dataclasses import dataclass

import torch

from kweave.operators.linalg import inner, squared_magnitude
from kweave.solvers.problem import Problem
from kweave.solvers.scaling import bright_level

# Without noise, the regularizer must still fill in what was not sampled.
_LEAST = 5e-5
# This bounds the condition number, so that even gradient descent converges.
_LEAST_QUADRATIC = 1e-2


@dataclass(frozen=True)
class Levels:
    """What a weight depends on, in the units of the image.

    Attributes
    ----------
    noise
        The deviation of the noise in a sample.
    gain
        The share of it that A′ carries into the differences between pixels: 1 at full sampling.
    white, power
        The brightest part of the first image, and its mean square.
    """

    noise: float
    gain: float
    white: float
    power: float

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Problem, noise: float, ndim: int) -> "Levels":
        """Measure them with one application of A′A. The last `ndim` axes are spatial."""
        first, seed = problem.first_image.detach(), torch.Generator().manual_seed(0)
        # With differences C, ‖CA′‖² is the trace of C′C·A′A, which noise probes (Hutchinson 1989).
        probe = torch.randn(first.shape, dtype=problem.like.dtype, generator=seed).to(first.device)
        image = problem.A.gram(probe)
        trace = sum(float(inner(probe.diff(dim=a), image.diff(dim=a))) for a in range(-ndim, 0))
        seen = max(int(image.count_nonzero()), 1)
        gain = (max(trace, 0.0) / (2 * ndim * seen)) ** 0.5
        white = float(bright_level(first))
        return cls(noise / white, gain, white, float(squared_magnitude(first / white).mean()))

    def sparse(self) -> float:
        """Return the weight of total variation, relative to `white`.

        A fixed threshold on the noise would grow as its deviation, and a fixed prior as its
        variance. The best weight lies between: the power and the factor are fitted to
        simulations from 10 to 50 dB.
        """
        return max(1.6 * self.gain * self.noise**1.4, _LEAST)

    def quadratic(self) -> float:
        """Return the weight of ‖x‖²/2: the power of the noise over that of the image (Wiener)."""
        return max(self.noise**2 / (self.power or 1.0), _LEAST_QUADRATIC)
