"""Choosing regularizers and a solver that fit each other, before any work."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from kweave.config import catalog, registry
from kweave.config.registry import Component
from kweave.errors import InputError
from kweave.pipeline import Job, Model
from kweave.pipeline.reconstruction import Iteration
from kweave.regularizers.joint import Saturating
from kweave.regularizers.loraks import Loraks
from kweave.solvers.auto import preference
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver, objection
from kweave.traits import has

# What regularizer=auto tries, in this order, until the solver accepts one.
_REGULARIZERS = (("tv",), ("wavelet",), ("tikhonov",))


def chosen_method(
    job: Job, presets: Mapping[str, Mapping[str, Any]] | None = None, **context: Any
) -> tuple[Problem, Iteration]:
    """Return the job's problem and solver, with ``auto`` decided for both.

    With `presets`, ``solver=auto`` is one of those solvers, with those keys.
    """
    solver = job.components["solver"]
    if list(job.regularizers) == ["auto"]:
        candidates = _candidates(solver, context["model"])
        for names in [*candidates, candidates[0]]:  # if none will do, refuse the usual one
            job.decide("regularizer", names)
            problem = _problem(job, **context)
            if solver.factory is None or objection(solver.factory, problem) is None:
                break
    elif "auto" in job.regularizers:
        raise InputError("regularizer=auto cannot be listed with others.")
    else:
        problem = _problem(job, **context)
    gradients = presets is not None or context["acquisition"].requires_grad
    if (misfit := _misfit(job, problem)) and job.give_way("solver", misfit):
        solver = job.components["solver"]
    if solver.factory is None:
        preferred = [*(presets or preference(problem)), "cg", "pogm"]
        if (choice := next(_fitting(problem, preferred, gradients), None)) is None:
            raise InputError(_none_fits(job, problem, gradients))
        job.decide("solver", choice, **(presets or {}).get(choice, {}))
    elif reason := objection(solver.factory, problem):
        raise InputError(
            f"solver={solver.name} {reason}.\n"
            f"Solvers that fit: {', '.join(['auto', *_fitting(problem, [], gradients)])}."
        )
    elif is_direct(solver.name) and problem.regularizers:
        job.note(f"solver={solver.name} does not iterate, so the regularizer plays no part.")
    solver, stopping = job.components["solver"], job.settings.solver
    assert solver.factory is not None
    return problem, Iteration(
        solver.name,
        partial(solver.factory, **solver.settings),
        stopping.max_iter or 100,
        stopping.tol or 0.0,
        from_guess=stopping.start == "guess",
        direct=is_direct(solver.name),
    )


def is_direct(solver: str) -> bool:
    """Tell whether a solver takes one step, and so has no use for a regularizer."""
    return registry.defaults("solver", solver).get("max_iter") == 1


def _misfit(job: Job, problem: Problem) -> str | None:
    """Say why the chosen solver would not solve what was typed."""
    solver = job.components["solver"]
    if solver.factory is None:
        return None
    idle = is_direct(solver.name) and problem.regularizers and job.typed("regularizer")
    return objection(solver.factory, problem) or ("takes no regularizer" if idle else None)


def _candidates(solver: Component, model: Model) -> list[tuple[str, ...]]:
    if is_direct(solver.name):
        return [()]
    if solver.has("low_rank"):
        return [("loraks_s",)]
    in_time = [("tv", "temporal_tv")] if "t" in model.grid.axes else []
    return [*in_time, *_REGULARIZERS]


def _problem(job: Job, model: Model, strength: float, **context: Any) -> Problem:
    regularizers = []
    for name, component in job.regularizers.items():
        built = component.build(grid=model.grid, model=model, job=job, **context)
        for part in built if isinstance(built, list) else [built]:
            regularizers.append(replace(part, name=name, weight=strength * part.weight))
    return Problem(model.operator, model.y, regularizers, model.guess)


def _fitting(problem: Problem, preferred: list[str], gradients: bool) -> Iterator[str]:
    """Yield the iterative solvers that accept the problem, importing each only when it is asked."""
    for name in dict.fromkeys([*preferred, *catalog.options("solver")]):
        solver: Solver | None = registry.factory("solver", name)
        if solver is None or is_direct(name) or (gradients and not has(solver, "differentiable")):
            continue
        if objection(solver, problem) is None:
            yield name


def _none_fits(job: Job, problem: Problem, gradients: bool) -> str:
    chosen = f"regularizer=[{','.join(job.regularizers)}]"
    if gradients and next(_fitting(problem, [], False), None):
        return f"{chosen} gives no gradient: autograd can follow none of its solvers."
    bare = [
        r.name
        for r in problem.nonconvex
        if not r.offers("majorizer") and not isinstance(r, Saturating | Loraks)
    ]
    hint = (
        f" {bare[0]} needs a prox, a gradient with its lipschitz, or a majorizer." if bare else ""
    )
    return f"no solver accepts {chosen} here.{hint}"
