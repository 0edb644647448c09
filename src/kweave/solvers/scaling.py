"""Scaling data so that one weight serves any scanner's units."""

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.linalg import extent, largest
from kweave.solvers.problem import Problem

# A larger image is subsampled for its percentile, since sorting takes three times its memory.
_MANY = 2**24


def normalized(problem: Problem, constant: bool = False) -> tuple[Problem, Tensor | float]:
    """Return the problem on data divided by a scale, and that scale.

    The brightest part of the first image comes to 1. A quadratic problem's minimizer does not
    depend on the scale, so there the largest sample does, which is free. Autograd follows the
    scale, unless it is to be `constant`.
    """

    def level_of(problem: Problem) -> Tensor | float:
        return bright_level(problem.first_image.detach() if constant else problem.first_image)

    peak = largest(problem.y) if problem.quadratic else extent(problem.y)
    if peak == 0:
        raise InputError("every sample that the sampling keeps is zero.")
    if problem.quadratic:
        return problem.divided(peak), peak
    if 1e-9 < peak < 1e9 and problem.first_image.any():  # no risk of overflow: copy the data once
        level = level_of(problem)
        return problem.divided(level), level
    scaled = problem.divided(peak)
    level = level_of(scaled)
    return scaled.divided(level), peak * level


def bright_level(image: Tensor) -> Tensor | float:
    """Return the 99.9th percentile of the magnitude, or its peak if the image is that sparse."""
    values = image.flatten()[:: 101 if image.numel() > _MANY else 1]
    brightest = values.abs().topk(len(values) // 1000 + 1, sorted=False).values
    level = torch.maximum(brightest.min(), brightest.max() / 4)
    return level if level.requires_grad and level > 0 else float(level.detach()) or 1.0
