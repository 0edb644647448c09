"""Choosing regularizers and a solver that fit each other, before any work."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from kweave.calibration.weights import Levels
from kweave.config import catalog, registry
from kweave.config.registry import Component
from kweave.errors import InputError
from kweave.pipeline import Findings, Job, Model
from kweave.pipeline.iteration import Iteration
from kweave.regularizers.joint import Saturating
from kweave.regularizers.loraks import Loraks
from kweave.regularizers.low_rank import LowRank
from kweave.regularizers.term import Term
from kweave.sampling.pattern import Pattern
from kweave.sampling.pixels import PixelPattern
from kweave.solvers.auto import preference
from kweave.solvers.cg import cg
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver, objection
from kweave.traits import has

# What regularizer=auto tries, in this order, until the solver accepts one.
_REGULARIZERS = (("tv",), ("wavelet",), ("tikhonov",))
# The weights that suit these, relative to that of total variation.
_SPARSE = {"tv": 1.0, "wavelet": 1.5, "temporal_tv": 2.5, "local_low_rank": 1.7, "low_rank": 3.5}
# Regularizers share the work. In each company, the first that fits, weights keep these shares.
_SHARES = [
    ({"local_low_rank", "temporal_tv"}, {"local_low_rank": 0.7, "tv": 0.1, "temporal_tv": 0.14}),
    ({"local_low_rank", "tv"}, {"local_low_rank": 0.8, "tv": 0.1}),
    ({"temporal_tv"}, {"tv": 0.5, "wavelet": 0.5, "temporal_tv": 0.5}),
]


def chosen_method(
    job: Job, presets: Mapping[str, Mapping[str, Any]] | None = None, **context: Any
) -> tuple[Problem, Iteration]:
    """Return the job's problem and solver, with ``auto`` decided for both.

    With `presets`, ``solver=auto`` is one of those solvers, with those keys.
    """
    solver, model = job.components["solver"], context["model"]
    bare = Problem(model.operator, model.y, guess=model.guess)
    levels = cache(lambda: Levels.of(bare, context["noise"](), model.grid.ndim))
    # Missing pixels are no measurement with noise of its own.
    measured = not isinstance(pattern := context["acquisition"].pattern, PixelPattern)
    # Low rank cannot fill in a frame that has no samples: it takes it for zero.
    empty = 0 if model.time_basis or model.motion else _empty_frames(pattern)
    gradients = presets is not None or context["acquisition"].requires_grad
    if list(job.regularizers) == ["auto"]:
        candidates = _candidates(solver, model, measured and not gradients and not empty)
        for names in [*candidates, candidates[0]]:  # if none will do, refuse the usual one
            open_ = [name for name in names if measured and name in (*_SPARSE, "tikhonov")]
            job.decide("regularizer", names, **{name: {"weight": "auto"} for name in open_})
            problem = _problem(job, bare, levels, **context)
            if solver.factory is None or objection(solver.factory, problem) is None:
                break
    elif "auto" in job.regularizers:
        raise InputError("regularizer=auto cannot be listed with others.")
    else:
        problem = _problem(job, bare, levels, **context)
    if empty and {type(r) for r in problem.regularizers} == {LowRank}:
        context["findings"].warnings.append(
            f"{empty} of the frames have no samples, and low rank alone fades them to zero. "
            "Add temporal_tv or respiratory_tv, or use fewer frames."
        )
    _record_weights(job, levels, context["findings"], context["acquisition"].place.stacked)
    if (misfit := _misfit(job, problem)) and job.give_way("solver", misfit):
        solver = job.components["solver"]
    if solver.factory is None:
        as_usual = not presets and not context["acquisition"].requires_grad
        preferred = [*(preference(problem) if as_usual else []), "cg", "pogm"]
        if (choice := next(_fitting(problem, preferred, gradients), None)) is None:
            raise InputError(_none_fits(job, problem, gradients))
        keys = dict((presets or {}).get(choice, {}))
        # Where the weights follow the noise, so does the tolerance.
        if (
            choice == "admm"
            and job.settings.solver.tol is None
            and _follow_noise(context["findings"])
        ):
            keys["tol"] = "auto"
        job.decide("solver", choice, **keys)
    elif reason := objection(solver.factory, problem):
        raise InputError(
            f"solver={solver.name} {reason}.\n"
            f"Solvers that fit: {', '.join(['auto', *_fitting(problem, [], gradients)])}."
        )
    elif is_direct(solver.name) and problem.regularizers:
        job.note(f"solver={solver.name} does not iterate, so the regularizer plays no part.")
    solver, stopping = job.components["solver"], job.settings.solver
    assert solver.factory is not None
    wanted = inspect.signature(solver.factory).parameters.keys() & {
        "job",
        "acquisition",
        "findings",
    }
    asked = {name: job if name == "job" else context[name] for name in wanted}
    return problem, Iteration(
        solver.name,
        partial(solver.factory, **asked, **solver.settings),
        stopping.max_iter or 100,
        stopping.tol or 0.0,
        from_guess=stopping.start == "guess",
        direct=is_direct(solver.name),
        implicit=gradients and solver.factory is cg,
        preconditioned=bool(solver.settings.get("precondition")),
    )


def _follow_noise(findings: Findings) -> bool:
    return any(f"regularizer.{name}.weight" in findings.chosen for name in _SPARSE)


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


def _empty_frames(pattern: Pattern) -> int:
    if pattern.mask is not None:
        return int((~pattern.mask.flatten(-len(pattern.shape)).any(-1)).sum())
    owners = pattern.frame_of_shot
    return 0 if owners is None else math.prod(pattern.frames) - len(owners.unique())


def _candidates(solver: Component, model: Model, low_rank: bool) -> list[tuple[str, ...]]:
    if is_direct(solver.name):
        return [()]
    if solver.has("low_rank"):
        return [("loraks_s",)]
    in_time = [("tv", "temporal_tv")] if "t" in model.grid.axes else []
    if in_time and (solver.has("tilings") or (solver.automatic and low_rank)):
        return [("local_low_rank", *in_time[0])]
    return [*in_time, *_REGULARIZERS]


def _weights(job: Job, levels: Callable[[], Levels]) -> dict[str, float]:
    """Return a number for each weight that is ``auto``."""
    weights = {}
    shares = next((own for company, own in _SHARES if company <= set(job.regularizers)), {})
    for name, component in job.regularizers.items():
        if component.settings.get("weight") == "auto":
            unit = 1.0 if job.settings.normalize else levels().white
            unit *= shares.get(name, 1.0)
            sparse = name in _SPARSE
            weight = _SPARSE[name] * unit * levels().sparse() if sparse else levels().quadratic()
            weights[name] = float(f"{weight:.3g}")
    return weights


def _record_weights(
    job: Job, levels: Callable[[], Levels], findings: Findings, stacked: bool
) -> None:
    """Each of several slices has weights of its own, so their config keeps ``auto``."""
    for name, weight in _weights(job, levels).items():
        findings.chosen[f"regularizer.{name}.weight"] = [weight]
        findings.metrics[f"{name}_weight"] = weight
        if not stacked:
            job.decide("regularizer", **{name: {"weight": weight}})


def _problem(
    job: Job,
    bare: Problem,
    levels: Callable[[], Levels],
    model: Model,
    strength: float,
    **context: Any,
) -> Problem:
    regularizers, weights = [], _weights(job, levels)
    for name, component in job.regularizers.items():
        if name in weights:
            component = replace(component, settings=component.settings | {"weight": weights[name]})
        if model.subspace is not None and component.has("in_time"):
            built = _on_frames(component, model, job=job, **context)
        else:
            built = component.build(grid=model.grid, model=model, job=job, **context)
        for part in built if isinstance(built, list) else [built]:
            regularizers.append(replace(part, name=name, weight=strength * part.weight))
    return bare.regularized([*regularizers, *model.priors])


def _on_frames(component: Component, model: Model, **context: Any) -> Term:
    """Build a regularizer of the frames that a subspace's coefficients stand for."""
    basis, grid = model.subspace, model.grid
    assert basis is not None
    frames = replace(grid, shape=(*grid.shape[: grid.axes.index("t")], *basis.out_shape))
    series = replace(model, grid=frames, guess=model.guess_through(after=basis))
    term = component.build(grid=frames, model=series, **context)
    if not isinstance(term, Term):
        raise InputError(
            f"regularizer.{component.name}.limit needs basis=spline or rect: set it to null."
        )
    return replace(term, transform=term.transform @ basis)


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
