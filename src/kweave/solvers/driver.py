"""The one loop that owns stopping, timing, history and the check for NaN."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from torch import Tensor

from kweave.clock import clock
from kweave.errors import InputError, SolverError
from kweave.operators.linalg import distance, norm
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver, objection

# Momentum and splitting methods can pause for a step or two, far from the minimizer.
_CALM_STEPS = 3


@dataclass
class Solution:
    """The last iterate, and a row of `history` for each iteration that led to it."""

    x: Tensor
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)
    converged: bool = False
    interrupted: bool = False


def solve(
    problem: Problem,
    solver: Solver,
    x: Tensor | None = None,
    *,
    max_iter: int = 100,
    tol: float = 0.0,
    observe: Callable[[Tensor, dict[str, float]], None] | None = None,
) -> Solution:
    """Run a solver from `x`, or from zero.

    It stops after `max_iter` iterations, once the relative change of the iterate stays under
    `tol`, or at Ctrl-C. `observe` sees each iterate and may add to its row of the history; the
    time that it takes is not counted.
    """
    name = getattr(getattr(solver, "func", solver), "__name__", "the solver")
    if reason := objection(solver, problem):
        raise InputError(f"{name} {reason}.")
    started, calm = clock(), 0
    solution = Solution(problem.zeros() if x is None else x)
    try:
        for iteration, x in enumerate(islice(solver(problem, solution.x), max_iter), 1):
            size = norm(x)
            if not math.isfinite(size):
                raise SolverError(
                    f"{name} produced NaN or infinity at iteration {iteration}. "
                    "Try normalize=true, precision=double or another solver."
                )
            change = distance(x, solution.x) / size if size else 0.0
            solution.x, solution.seconds = x, clock() - started
            row = {"iteration": iteration, "seconds": solution.seconds, "change": change}
            solution.history.append(row)
            if observe is not None:
                observe(x, row)
                started = clock() - solution.seconds
            calm = calm + 1 if change < tol else 0
            if calm == _CALM_STEPS:
                break
        solution.converged = calm == _CALM_STEPS or len(solution.history) < max_iter
    except KeyboardInterrupt:
        solution.interrupted = True
    finally:
        problem.data_gradient = None  # it holds the solver's arrays
    return solution
