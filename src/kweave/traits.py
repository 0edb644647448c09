"""Properties that a component declares, so that no code has to know its name."""

from collections.abc import Callable
from typing import Literal, TypeVar

#: - ``cartesian``: a sampling whose points lie on the grid.
#: - ``differentiable``: a solver whose iterations autograd can follow.
#: - ``frugal``: a solver that holds about half the arrays of the default one.
#: - ``implicit``: a solver that sees the data only as A′y, so that a second solve gives a gradient.
#: - ``in_time``: a regularizer that needs frames in their order, and not coefficients.
#: - ``low_rank``: a solver for the LORAKS penalties.
#: - ``nonlinear``: a solver for a forward model with a `Nonlinear` stage.
#: - ``nuclear``, ``orthogonal``, ``quadratic``: a regularizer that is a nuclear norm, a potential
#:   of a unitary transform, or quadratic.
#: - ``series``: data that draw a series of a new subject for each seed.
#: - ``within_slices``: a regularizer that couples no neighbours in space.
#: - ``tilings``: a solver for which many tilings of patches cost no more than one.
#: - ``subjects``, ``images``, ``atlas``, ``scans``: data that can train. They draw a new subject
#:   for each seed, or read images, tissue labels or raw scans from files.
Trait = Literal[
    "cartesian",
    "differentiable",
    "frugal",
    "implicit",
    "in_time",
    "low_rank",
    "nonlinear",
    "nuclear",
    "orthogonal",
    "quadratic",
    "series",
    "within_slices",
    "tilings",
    "subjects",
    "images",
    "atlas",
    "scans",
]
_F = TypeVar("_F", bound=Callable[..., object])


def declares(*traits: Trait) -> Callable[[_F], _F]:
    """Give a function these properties."""

    def declare(function: _F) -> _F:
        function.__dict__["traits"] = traits
        return function

    return declare


def holds(unknowns: float, data: float = 0.0) -> Callable[[_F], _F]:
    """Declare a solver's peak memory, in arrays the size of the unknown and of the data.

    benchmarks/memory.py measures it. A solver that declares none is taken to need what ADMM does.
    """

    def declare(solver: _F) -> _F:
        solver.__dict__["memory"] = unknowns, data
        return solver

    return declare


def has(function: object, trait: Trait) -> bool:
    """Tell whether a function, or a ``partial`` of it, has declared a property."""
    return trait in getattr(getattr(function, "func", function), "traits", ())
