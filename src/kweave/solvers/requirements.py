"""How a solver says which problems it accepts."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from torch import Tensor

from kweave.regularizers.potentials import Quadratic
from kweave.regularizers.term import Term
from kweave.regularizers.wrapped import Wrapped
from kweave.solvers.problem import Problem
from kweave.traits import has

#: ``solver(problem, x, **settings)`` yields iterates, and never changes one that it has yielded.
Solver = Callable[..., Iterator[Tensor]]
#: Returns what stands in the way, as a phrase that follows the solver's name, or None.
Requirement = Callable[[Problem], str | None]

_S = TypeVar("_S", bound=Solver)


def requires(*requirements: Requirement) -> Callable[[_S], _S]:
    """Declare what a solver needs of a problem. One that declares nothing needs `only_terms`."""

    def declare(solver: _S) -> _S:
        solver.__dict__["requirements"] = requirements
        return solver

    return declare


def gives_gradient(solver: object) -> bool:
    """Tell whether a solver's result can be differentiated, in either way."""
    return has(solver, "differentiable") or has(solver, "implicit")


def objection(solver: Solver, problem: Problem) -> str | None:
    """Return why the solver cannot take the problem, or None if it can."""
    solver = getattr(solver, "func", solver)  # see through functools.partial
    if problem.nonlinear is not None and not has(solver, "nonlinear"):
        return "needs a linear forward model"
    requirements = getattr(solver, "requirements", (only_terms,))
    return next((reason for check in requirements if (reason := check(problem))), None)


def convex(problem: Problem) -> str | None:
    """Every regularizer is a convex potential of a transform, or offers a prox or a gradient."""
    for r in problem.nonconvex:
        if solver := getattr(r, "own_solver", None):
            return f"cannot take {r.name}, whose further unknowns need solver={solver}"
    others = [r.name for r in problem.nonconvex]
    return f"needs convex regularizers, and {others[0]} is not one" if others else None


def only_terms(problem: Problem) -> str | None:
    """Every regularizer is convex and can be split off: its potential has a prox."""
    others = [r.name for r in problem.regularizers if not (isinstance(r, Term) or r.offers("prox"))]
    return convex(problem) or (f"needs a prox, and {others[0]} offers none" if others else None)


def potentials(problem: Problem) -> str | None:
    """Every regularizer is a function of the magnitudes of a transform."""
    others = [r.name for r in problem.regularizers if not isinstance(r, Term)]
    return f"needs transforms under potentials, and {others[0]} is not one" if others else None


def quadratic(problem: Problem) -> str | None:
    """Every regularizer is quadratic."""
    others = [term.name for term in problem.terms if not isinstance(term.potential, Quadratic)]
    if others:
        return f"needs quadratic regularizers, and {others[0]} is not one"
    return only_terms(problem)


def smooth(problem: Problem) -> str | None:
    """No regularizer has a corner."""
    for term in problem.nonsmooth_terms:
        if isinstance(term, Wrapped):
            return f"needs gradients, and {term.name} offers none"
        return f"needs rounded potentials: try regularizer.{term.name}.potential=huber"
    return convex(problem)
