"""Choosing regularizers and a solver that fit each other, before any work."""

from collections.abc import Iterator
from dataclasses import replace

from kweave import catalog, registry
from kweave.errors import InputError
from kweave.solvers.auto import preference
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver, objection
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.job import Job
from kweave.tasks.model import Model

# What regularizer=auto tries, in this order, until the solver accepts one.
_REGULARIZERS = (("tv",), ("wavelet",), ("tikhonov",))


def pose_problem(job: Job, model: Model, acquisition: Acquisition) -> Problem:
    """Return the job's problem, with ``auto`` decided for the regularizers and the solver."""
    solver = job.components["solver"]
    if list(job.regularizers) == ["auto"]:
        candidates = _candidates(solver.name, model)
        for names in [*candidates, candidates[0]]:  # if none will do, refuse the usual one
            job.decide_regularizers(*names)
            problem = _problem(job, model, acquisition)
            if solver.factory is None or objection(solver.factory, problem) is None:
                break
    elif "auto" in job.regularizers:
        raise InputError("regularizer=auto cannot be listed with others.")
    else:
        problem = _problem(job, model, acquisition)
    if solver.factory is None:
        choice = next(_fitting(problem, preference(problem)), None)
        if choice is None:
            raise InputError(f"no solver accepts regularizer=[{','.join(job.regularizers)}] here.")
        job.decide("solver", choice)
    elif _direct(solver.name) and problem.regularizers and not objection(solver.factory, problem):
        job.note(f"solver={solver.name} does not iterate, so the regularizer plays no part.")
    elif reason := objection(solver.factory, problem):
        raise InputError(
            f"solver={solver.name} {reason}.\n"
            f"Solvers that fit: {', '.join(['auto', *_fitting(problem, [])])}."
        )
    return problem


def _candidates(solver: str, model: Model) -> list[tuple[str, ...]]:
    if _direct(solver):
        return [()]
    if solver.startswith("loraks"):
        return [("loraks_s",)]
    in_time = [("tv", "temporal_tv")] if "t" in model.grid.axes else []
    return [*in_time, *_REGULARIZERS]


def _problem(job: Job, model: Model, acquisition: Acquisition) -> Problem:
    regularizers = []
    for name, component in job.regularizers.items():
        built = component.build(grid=model.grid, model=model, acquisition=acquisition, job=job)
        for part in built if isinstance(built, list) else [built]:
            regularizers.append(
                replace(part, name=name, weight=job.settings.strength * part.weight)
            )
    return Problem(model.operator, model.y, regularizers, model.guess)


def _fitting(problem: Problem, preferred: list[str]) -> Iterator[str]:
    """Yield the iterative solvers that accept the problem, importing each only when it is asked."""
    for name in dict.fromkeys([*preferred, *catalog.options("solver")]):
        solver: Solver | None = registry.factory("solver", name)
        if solver is not None and not _direct(name) and objection(solver, problem) is None:
            yield name


def _direct(solver: str) -> bool:
    """Tell whether a solver takes one step, and so has no use for a regularizer."""
    return registry.defaults("solver", solver).get("max_iter") == 1
