"""Scaling data so that one weight serves any scanner's units."""

from torch import Tensor

from kweave.errors import InputError
from kweave.solvers.problem import Problem


def normalized(problem: Problem) -> tuple[Problem, float]:
    """Return the problem on data divided by a scale, and that scale.

    The brightest part of the first image comes to 1. A quadratic problem's minimizer does not
    depend on the scale, so there the largest sample does, which is free.
    """
    peak = float(problem.y.abs().max())
    if peak == 0:
        raise InputError("every sample that the sampling keeps is zero.")
    scaled = Problem(problem.A, problem.y / peak, problem.regularizers, problem.guess)
    if problem.quadratic:
        return scaled, peak
    level = _bright_level(scaled.first_image) or 1.0
    for name in ("backprojection", "gridding", "first_image"):  # linear, and already paid for
        if name in vars(scaled):
            vars(scaled)[name] = vars(scaled)[name] / level
    scaled.y /= level
    return scaled, peak * level


def _bright_level(image: Tensor) -> float:
    """Return the 99.9th percentile of the magnitude, or its peak if the image is that sparse."""
    brightest = image.abs().flatten().topk(image.numel() // 1000 + 1, sorted=False).values
    return max(float(brightest.min()), float(brightest.max()) / 4)
