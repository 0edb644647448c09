"""The projection of one curve, as both of its solvers see it."""

import math
from copy import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from kweave.waveforms.constraints import Affine
from kweave.waveforms.hardware import Hardware
from kweave.waveforms.nerves import convolve


class Balls:
    """Limits of the form ‖(Gx)ⱼ‖ ≤ radiusⱼ on a curve x of (readout, axis).

    Row j of G applies three `taps` to the points n + 1, n and n − 1, for n = `point[j]`, on the
    axes where `axes[j]` is 1. The last `filtered` rows, one for each n, then pass together through
    the filter Σ weights·decaysⁿ.
    """

    def __init__(
        self,
        point: np.ndarray,
        taps: np.ndarray,
        axes: np.ndarray,
        radius: np.ndarray,
        exponentials: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.point, self.taps, self.axes, self.radius = point, taps, axes, radius
        self.weights, self.decays = exponentials or (radius[:0], radius[:0])
        self.order = np.argsort(-point, kind="stable")
        count = int((point + (taps[:, 0] != 0)).max()) + 1
        self.filtered = count if exponentials else 0
        self.kernel = self.decays ** np.arange(self.filtered)[:, None] @ self.weights
        row, tap = taps.nonzero()
        entries = taps[row, tap], (row, point[row] + 1 - tap)
        self.matrix = scipy.sparse.csr_array(entries, (len(taps), count))
        self._transpose, self._whole = self.matrix.T.tocsr(), bool(axes.all())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        rows = self.matrix @ x if self._whole else self.axes * (self.matrix @ x)
        if last := self.filtered:
            rows[-last:] = convolve(self.kernel, rows[-last:])
        return rows

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        if last := self.filtered:
            q = np.concatenate([q[:-last], convolve(self.kernel, q[: -last - 1 : -1])[::-1]])
        return self._transpose @ (q if self._whole else self.axes * q)

    def load(self, x: np.ndarray) -> float:
        """Return the largest ‖(Gx)ⱼ‖ / radiusⱼ."""
        return float((lengths(self(x)) / self.radius).max())

    def scaled(self, scale: np.ndarray) -> "Balls":
        """Return the same limits on z, where x = scale·z point by point."""
        taps = self.taps * np.pad(scale, 1)[self.point[:, None] + [2, 1, 0]]
        exponentials = (self.weights, self.decays) if self.filtered else None
        return Balls(self.point, taps, self.axes, self.radius, exponentials)

    def less(self, reserve: np.ndarray | float) -> "Balls":
        """Return the limits with the radii of the filtered rows reduced by these shares."""
        other = copy(self)
        other.radius = self.radius.copy()
        other.radius[len(self.radius) - self.filtered :] *= 1 - reserve
        return other


@lru_cache(maxsize=8)
def limits(hardware: Hardware, count: int, ndim: int, bound: tuple[float, ...] | None) -> Balls:
    """Return the limits on steps, bends and stimulation, and perhaps |x| ≤ bound on each axis."""
    steps, bends, places = (
        np.tile(taps, (count, 1)) for taps in ([1.0, -1, 0], [1.0, -2, 1], [0.0, 1, 0])
    )
    at_rest = hardware.ends == "rest"
    steps[-1], bends[0], bends[-1] = 0, at_rest * steps[0], at_rest * np.array([0, -1, 1])
    whole, each = np.ones(ndim), np.eye(ndim)
    blocks = [
        (taps, taps.any(1), axes, radius)
        for axes in ([whole] if hardware.norm == "euclidean" else each)
        for taps, radius in ((steps, hardware.max_step), (bends, hardware.max_bend))
    ]
    always, exponentials = np.ones(count, bool), None
    blocks += [(places, always, each[axis], edge) for axis, edge in enumerate(bound or ())]
    if (nerves := hardware.nerves) is not None:
        weights, decays = exponentials = nerves.exponentials(count, hardware.dt)
        misfit = decays ** np.arange(count)[:, None] @ weights - nerves.kernel(count, hardware.dt)
        # The most that this misfit can add to the stimulation comes off the limit.
        share = nerves.safe_slew / hardware.smax - np.abs(misfit).sum() * math.sqrt(ndim)
        blocks.append((bends, always, whole, share * hardware.max_bend))
    heights = [kept.sum() for _, kept, _, _ in blocks]
    return Balls(
        np.concatenate([np.flatnonzero(kept) for _, kept, _, _ in blocks]),
        np.concatenate([taps[kept] for taps, kept, _, _ in blocks]),
        np.repeat([axes for _, _, axes, _ in blocks], heights, 0),
        np.repeat([radius for *_, radius in blocks], heights),
        exponentials,
    )


@dataclass(frozen=True)
class ProjectionProblem:
    """Minimize ½‖x − curve‖² over the x in `affine` that keep to `balls`."""

    curve: np.ndarray
    balls: Balls
    affine: Affine

    def scaled(self, scale: np.ndarray) -> "ProjectionProblem":
        """Return the problem in z = x / scale, whose cost counts each point 1/scale² times."""
        curve = self.curve / scale[:, None]
        return ProjectionProblem(
            curve, self.balls.scaled(scale), self.affine.through(np.diag(scale))
        )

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
