"""Algorithm 1 of Chauffert et al. 2014."""

import itertools
from collections.abc import Iterator

import numpy as np

from kweave.waveforms.problem import ProjectionProblem, lengths


def dual_ascent(problem: ProjectionProblem) -> Iterator[np.ndarray]:
    """Yield the multipliers of accelerated proximal gradient ascent on the dual problem.

    Their curves, ``problem.minimizer(q)``, near the limits from outside.
    """
    balls = problem.balls
    # Differences alternate in sign, so this bound on ‖G′G‖ is tight. A filter only lowers it.
    step = 1 / (abs(balls.matrix).T @ (abs(balls.matrix).sum(1)[:, None] * balls.axes)).max()
    threshold = step * balls.radius
    q = lookahead = np.zeros(balls.axes.shape)
    for k in itertools.count(1):
        previous, q = q, lookahead + balls(step * problem.minimizer(lookahead))
        q *= (1 - threshold / np.maximum(lengths(q), threshold))[:, None]
        lookahead = q + (k - 1) / (k + 2) * (q - previous)
        yield q
