"""Running a solver on a posed problem: whole, or a slab at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from kweave.clock import clock
from kweave.errors import InputError, dimensions
from kweave.solvers.driver import Solution, drive
from kweave.solvers.implicit import System, detached
from kweave.solvers.iterate import Iterate
from kweave.solvers.perturbation import by_perturbation
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver
from kweave.solvers.slabs import Schedule, Slab, in_order, joined
from kweave.traits import has

#: Sees each iterate, and may add to its row of the history.
Watch = Callable[[Iterate, dict[str, float]], None]
#: Makes a `Watch` for a problem, and for the function that cuts its part from a whole image.
Watcher = Callable[[Problem, Callable[[Tensor], Tensor]], Watch]


@dataclass(frozen=True)
class Iteration:
    """A solver with its settings, its start, and when it stops.

    A `direct` solver is exact after one step. An `implicit` one is conjugate gradients, perhaps
    `preconditioned`, whose gradient comes from `kweave.solvers.implicit`. A `tol` of ``auto``
    follows the noise.
    """

    name: str
    solver: Solver
    max_iter: int = 1
    tol: float | Literal["auto"] = 0.0
    from_guess: bool = True
    direct: bool = False
    implicit: bool = False
    preconditioned: bool = False
    assume_converged: bool = False


def run_solver(
    problem: Problem,
    iteration: Iteration,
    parts: list[Slab],
    start: Tensor | None = None,
    set_up: float = 0.0,
    watcher: Watcher = lambda *_: lambda *_: None,
    schedule: Schedule = in_order,
) -> Solution:
    """Solve the `parts` of a problem, or without any the whole. Times include `set_up` seconds."""
    if start is not None and start.shape != problem.shape:
        raise InputError(
            f"the start is {dimensions(start.shape)}, but the unknown is "
            f"{dimensions(problem.shape)}."
        )
    if not parts:
        return _solve(problem, iteration, start, set_up, watcher(problem, lambda x: x))

    def one(k: int) -> Solution:
        started, slab = clock(), parts[k]
        own, first = slab.problem(), None if start is None else slab.of(start).contiguous()
        return _solve(own, iteration, first, clock() - started, watcher(own, slab.of))

    started, x = clock(), problem.first_image.clone()
    set_up += clock() - started
    solution = joined(x, parts, schedule(len(parts), one))
    for row in solution.history:
        row["seconds"] += set_up
    return replace(solution, seconds=set_up + solution.seconds)


def _solve(
    problem: Problem,
    iteration: Iteration,
    start: Tensor | None,
    set_up: float,
    watch: Watch,
) -> Solution:
    """Run the solver. Its times include the seconds of `set_up`, and those of the first image."""
    perturbed = problem.requires_grad and has(iteration.solver, "implicit")
    hidden = iteration.implicit or perturbed  # from autograd
    started, solved = clock(), detached(problem) if hidden else problem

    def observe(iterate: Iterate, row: dict[str, float]) -> None:
        row["seconds"] += set_up
        watch(iterate, row)

    def first() -> Tensor:
        nonlocal set_up
        x = start
        if x is None and iteration.from_guess:
            x, _ = solved.first_image, solved.first_norm  # the norm stays if the image is released
        set_up += clock() - started
        return solved.zeros() if x is None else x

    stopping: dict[str, Any] = {"max_iter": iteration.max_iter, "tol": iteration.tol}
    with torch.set_grad_enabled(torch.is_grad_enabled() and not hidden):
        # No variable here refers to the first image, so the solver can free it.
        solution = drive(
            solved, iteration.solver, first(), iteration.max_iter, stopping["tol"], observe
        )
    steps = len(solution.history)

    def again(other: Problem) -> Tensor:
        repeated = drive(other, iteration.solver, first().detach(), steps, 0, None)
        if repeated.interrupted:
            raise KeyboardInterrupt
        return repeated.x

    if perturbed:
        solution.x = by_perturbation(problem, solved, solution.x, again)
    elif iteration.implicit and torch.is_grad_enabled():
        system = System.of(problem, solved, precondition=iteration.preconditioned, **stopping)
        solution.x = system.differentiated(
            solution.x,
            [row["change"] for row in solution.history],
            lambda: problem.first_image if start is None and iteration.from_guess else start,
            iteration.assume_converged,
        )
    return replace(solution, seconds=set_up + solution.seconds)
