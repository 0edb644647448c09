"""Sparsity of the image itself."""

from pydantic import NonNegativeFloat, PositiveFloat

from kweave.operators.base import Identity
from kweave.operators.grid import Grid
from kweave.regularizers.spatial import PotentialName, sparsity
from kweave.regularizers.term import Term


def l1(
    grid: Grid,
    *,
    weight: NonNegativeFloat,
    potential: PotentialName = "l1",
    delta: PositiveFloat = 0.01,
) -> Term:
    """weight·‖x‖₁."""
    return Term(weight, Identity(grid.spatial), sparsity(potential, delta))
