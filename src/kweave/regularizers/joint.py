"""Regularizers that judge a pixel by its whole course in time.

An edge lies in the same place in every frame, and a pixel either enhances or does not. So each
frame's few samples add up to one decision. With a `limit`, the penalty stops growing once that
decision is clear, and then no longer shrinks the enhancement that a kinetic fit measures.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from kweave.operators.base import Operator
from kweave.operators.differences import Differences, FadedMean, neighbours
from kweave.operators.grid import Grid
from kweave.regularizers.potentials import L1
from kweave.regularizers.temporal import along, axis_index
from kweave.regularizers.term import Regularizer, Term
from kweave.traits import declares


@dataclass(frozen=True)
class Firm(L1):
    """ψ(t) = t − t²/(2·limit) up to `limit`, and level beyond (Zhang 2010). It is not convex."""

    limit: float

    def value(self, t: Tensor) -> Tensor:
        t = t.clamp_max(self.limit)
        return t - t.square() / (2 * self.limit)

    def slope_ratio(self, t: Tensor) -> Tensor:
        return (1 / t - 1 / self.limit).relu()

    def shrinkage(self, t: Tensor, step: Tensor | float) -> Tensor:
        """Firm thresholding, for steps below the limit."""
        return ((1 - step / t) / (1 - step / self.limit)).clamp(0, 1)


@dataclass
class Saturating(Regularizer):
    """A transform under a `Firm` potential. It is no `Term`, which solvers take to be convex."""

    transform: Operator
    potential: Firm

    @property
    def term(self) -> Term:
        return Term(self.weight, self.transform, self.potential, name=self.name)

    def cost(self, x: Tensor) -> float:
        return self.term.cost(x)


@declares("in_time")
def joint_tv(
    grid: Grid,
    *,
    weight: NonNegativeFloat,
    limit: PositiveFloat | None = None,
    diagonal: bool = False,
    still: Annotated[float, Field(ge=0, le=1)] = 1.0,
) -> Regularizer:
    """Total variation in space, where a step counts by its root mean square over the frames.

    All frames measure the average image, so it needs less smoothing than the changes do: it counts
    with the share `still`.
    """
    frames = grid.shape[axis_index(grid, "t")]
    root = math.sqrt(frames)
    differences: Operator = Differences(grid.spatial, offsets=neighbours(grid.ndim, diagonal))
    if still < 1:
        differences @= FadedMean((frames, *grid.spatial), still)
    term = Term(root * weight, differences, L1(group=-grid.ndim - 2))
    return _limited(term, limit and root * limit)


@declares("in_time")
def activity(
    grid: Grid, *, weight: NonNegativeFloat, limit: PositiveFloat | None = None
) -> Regularizer:
    """The sum over pixels of the 2-norm of their differences in time: most pixels stay still."""
    return _limited(along(grid, "t", weight, L1(group=-grid.ndim - 1)), limit)


def _limited(term: Term, limit: float | None) -> Regularizer:
    if limit is None:
        return term
    return Saturating(term.weight, term.transform, Firm(limit, group=term.potential.group))
