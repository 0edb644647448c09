"""The projection of one curve, as both of its solvers see it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from kweave.waveforms.constraints import Affine
from kweave.waveforms.hardware import Hardware


class Balls:
    """Limits of the form ‖(Gx)ⱼ‖ ≤ radiusⱼ on a curve x of (readout, axis).

    Row j of G is a difference of up to three neighbouring points, on the axes where `axes[j]` is 1.
    Rows are in the order of their last point.
    """

    def __init__(
        self, matrix: "scipy.sparse.csr_array", axes: np.ndarray, radius: np.ndarray
    ) -> None:
        matrix.sort_indices()
        order = np.argsort(matrix.indices[matrix.indptr[1:] - 1], kind="stable")
        self.matrix, self.axes, self.radius = matrix[order], axes[order], radius[order]
        self._transpose, self._whole = self.matrix.T.tocsr(), bool(axes.all())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x if self._whole else self.axes * (self.matrix @ x)

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        return self._transpose @ (q if self._whole else self.axes * q)

    def load(self, x: np.ndarray) -> float:
        """Return the largest ‖(Gx)ⱼ‖ / radiusⱼ."""
        return float((lengths(self(x)) / self.radius).max())


@lru_cache(maxsize=8)
def limits(hardware: Hardware, count: int, ndim: int, bound: tuple[float, ...] | None) -> Balls:
    """Return the Euclidean limits on steps and bends, and perhaps |x| ≤ bound on each axis."""
    first = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count)).tocsr()
    second = (-first.T @ first).tocsr()
    blocks = [
        (first, np.ones(ndim), hardware.max_step),
        (second if hardware.ends == "rest" else second[1:-1], np.ones(ndim), hardware.max_bend),
    ]
    for axis, edge in enumerate(bound or ()):
        blocks.append((scipy.sparse.eye_array(count, format="csr"), np.eye(ndim)[axis], edge))
    matrices, axes, radii = zip(*blocks, strict=True)
    heights = [matrix.shape[0] for matrix in matrices]
    stacked = scipy.sparse.vstack(matrices, format="csr")
    return Balls(stacked, np.repeat(axes, heights, 0), np.repeat(radii, heights))


@dataclass(frozen=True)
class ProjectionProblem:
    """Minimize ½‖x − curve‖² over the x in `affine` that keep to `balls`."""

    curve: np.ndarray
    balls: Balls
    affine: Affine

    def cost(self, x: np.ndarray) -> float:
        return 0.5 * float(np.square(x - self.curve).sum())

    def minimizer(self, q: np.ndarray) -> np.ndarray:
        """Return the curve at which the Lagrangian of multipliers q is least (Proposition 3)."""
        return self.affine.nearest(self.curve - self.balls.adjoint(q))

    def gap(self, x: np.ndarray, q: np.ndarray) -> float:
        """Return the cost of x less the dual value of q: at least how far x is from the optimum."""
        slack = self.balls.radius @ lengths(q) - np.vdot(q, self.balls(x))
        return 0.5 * float(np.square(x - self.minimizer(q)).sum()) + float(slack)

    def ceiling(self, max_step: float) -> float:
        """Return a cost that no admissible curve exceeds, since none strays far from a pin."""
        pinned = np.flatnonzero(self.affine.free == 0)
        if not pinned.size:
            return math.inf
        reach = max_step * np.abs(np.arange(len(self.curve)) - pinned[0])
        furthest = lengths(self.curve - self.affine.origin[pinned[0]]) + reach
        return 0.5 * float(np.square(furthest).sum())


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean length of each row."""
    return np.sqrt(np.square(vectors) @ np.ones(vectors.shape[-1]))
