"""Choosing regularizers and a solver that fit each other, before any work."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any

import torch

from kweave.calibration.weights import Levels
from kweave.components.data.contrasts import mapped
from kweave.config import catalog, registry
from kweave.config.registry import Component
from kweave.errors import InputError
from kweave.pipeline import Context, Model
from kweave.pipeline.context import ScanContext
from kweave.pipeline.iteration import Iteration
from kweave.regularizers.joint import Saturating
from kweave.regularizers.loraks import Loraks
from kweave.regularizers.low_rank import LowRank
from kweave.regularizers.term import Term
from kweave.regularizers.weights import Rule
from kweave.sampling.pattern import Pattern
from kweave.sampling.pixels import PixelPattern
from kweave.solvers.auto import preference
from kweave.solvers.cg import cg
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import Solver, gives_gradient, objection

# What regularizer=auto tries, in this order, until the solver accepts one.
_REGULARIZERS = (("tv",), ("wavelet",), ("tikhonov",))
# Under this acceleration, a mask counts as full.
_FULL = 1.05
# What a solver may ask for, after its problem and its start.
_FOR_SOLVERS = ("context", "job", "acquisition", "findings")
#: Keys for some solvers, by their names.
Presets = Mapping[str, Mapping[str, Any]]


def chosen_method(
    context: ScanContext, model: Model, presets: Presets | None = None, **_: object
) -> tuple[Problem, Iteration]:
    """Return the model's problem and its solver, with ``auto`` decided for both.

    With `presets`, ``solver=auto`` is one of those solvers, with those keys.
    """
    context = replace(context, model=model)
    with torch.enable_grad():  # so that no_grad does not change the method, unless it must
        tracked = context.acquisition.requires_grad
    gradients = presets is not None or tracked
    problem, follows_noise = _regularized(context, model, gradients)
    _decide_solver(context, problem, presets, tracked, follows_noise)
    solver, stopping = context.components["solver"], context.settings.solver
    assert solver.factory is not None
    asked = {k: v for k, v in context.offered(solver.factory).items() if k in _FOR_SOLVERS}
    return problem, Iteration(
        solver.name,
        partial(solver.factory, **asked | solver.settings),
        stopping.max_iter or 100,
        stopping.tol or 0.0,
        from_guess=stopping.start == "guess",
        direct=is_direct(solver.name),
        implicit=gradients and solver.factory is cg,
        preconditioned=bool(solver.settings.get("precondition")),
    )


def _regularized(context: ScanContext, model: Model, gradients: bool) -> tuple[Problem, bool]:
    """Return the problem under the chosen regularizers, and whether a weight follows the noise."""
    solver, bare, findings = context.components["solver"], model.problem(), context.findings
    normalized, pattern = context.settings.normalize, context.acquisition.pattern
    levels = cache(lambda: Levels.of(bare, context.noise(), model.grid.ndim, normalized))
    # Missing pixels are no measurement with noise of its own.
    measured = not isinstance(pattern, PixelPattern)
    # Low rank cannot fill in a frame that has no samples: it takes it for zero.
    empty = 0 if model.time_basis or model.motion else _empty_frames(pattern)
    if list(context.regularizers) == ["auto"]:
        candidates = _candidates(solver, model, measured, measured and not gradients and not empty)
        if mapped(context) and pattern.mask is not None and pattern.acceleration < _FULL:
            candidates.insert(0, ())  # shrinkage takes most from the faintest contrast
        for names in [*candidates, candidates[0]]:  # if none will do, refuse the usual one
            open_ = [n for n in names if measured and _rule(registry.factory("regularizer", n))]
            context.decide("regularizer", names, **{name: {"weight": "auto"} for name in open_})
            problem = _problem(context, model, bare, weights := _weights(context, levels))
            if solver.factory is None or objection(solver.factory, problem) is None:
                break
    elif "auto" in context.regularizers:
        raise InputError("regularizer=auto cannot be listed with others.")
    else:
        problem = _problem(context, model, bare, weights := _weights(context, levels))
    if empty and {type(r) for r in problem.regularizers} == {LowRank}:
        findings.warnings.append(
            f"{empty} of the frames have no samples, and low rank alone fades them to zero. "
            "Add temporal_tv or respiratory_tv, or use fewer frames."
        )
    for name, weight in weights.items():
        findings.chosen[f"regularizer.{name}.weight"] = [weight]
        findings.metrics[f"{name}_weight"] = weight
        if not context.acquisition.place.stacked:  # each slice of a stack has weights of its own
            context.decide("regularizer", **{name: {"weight": weight}})
    return problem, any(not context.regularizers[name].has("quadratic") for name in weights)


def _decide_solver(
    context: ScanContext,
    problem: Problem,
    presets: Presets | None,
    tracked: bool,
    follows_noise: bool,
) -> None:
    gradients = presets is not None or tracked
    if misfit := _misfit(context, problem):
        context.give_way("solver", misfit)
    solver = context.components["solver"]
    if solver.factory is None:
        usual = [*preference(problem), "cg", "pogm"]
        # Autograd follows the last two into a regularizer's own parameters as well.
        followed = ["plug_and_play", "cg", "pogm"] if presets or tracked else usual
        choices = _fitting(problem, followed, gradients)
        if presets is None and not context.acquisition.requires_grad:
            choices = chain(choices, _fitting(problem, usual, False))
        if (choice := next(choices, None)) is None:
            raise InputError(_none_fits(context, problem, gradients))
        keys = dict((presets or {}).get(choice, {}))
        if choice == "admm" and context.settings.solver.tol is None and follows_noise:
            keys["tol"] = "auto"
        context.decide("solver", choice, **keys)
    elif reason := objection(solver.factory, problem):
        raise InputError(
            f"solver={solver.name} {reason}.\n"
            f"Solvers that fit: {', '.join(['auto', *_fitting(problem, [], gradients)])}."
        )
    elif is_direct(solver.name) and problem.regularizers:
        context.note(f"solver={solver.name} does not iterate, so the regularizer plays no part.")


def is_direct(solver: str) -> bool:
    """Tell whether a solver takes one step, and so has no use for a regularizer."""
    return registry.defaults("solver", solver).get("max_iter") == 1


def _misfit(context: Context, problem: Problem) -> str | None:
    """Say why the chosen solver would not solve what was typed."""
    solver = context.components["solver"]
    if solver.factory is None:
        return None
    idle = is_direct(solver.name) and problem.regularizers and context.typed("regularizer")
    return objection(solver.factory, problem) or ("takes no regularizer" if idle else None)


def _empty_frames(pattern: Pattern) -> int:
    if pattern.mask is not None:
        return int((~pattern.mask.flatten(-len(pattern.shape)).any(-1)).sum())
    owners = pattern.frame_of_shot
    return 0 if owners is None else math.prod(pattern.frames) - len(owners.unique())


def _candidates(
    solver: Component, model: Model, measured: bool, low_rank: bool
) -> list[tuple[str, ...]]:
    if is_direct(solver.name) or model.nonlinear:
        return [()]
    if solver.has("low_rank"):
        return [("loraks_s",)]
    in_time = [("tv", "temporal_tv")] if "t" in model.grid.axes else []
    if in_time and (solver.has("tilings") or (solver.automatic and low_rank)):
        return [("local_low_rank", *in_time[0])]
    # Its 6 bands cost little in a plane, but a volume has 14 and a series has other priors.
    plane = measured and model.grid.ndim == 2 and not {"b", "t"} & set(model.grid.axes)
    return [*in_time, *[("undecimated_haar",)] * plane, *_REGULARIZERS]


def _rule(factory: object) -> Rule | None:
    return getattr(factory, "weight_rule", None)


def _weights(context: Context, levels: Callable[[], Levels]) -> dict[str, float]:
    """Return a number for each weight that is ``auto``, by its regularizer's own rule."""
    weights = {}
    for name, component in context.regularizers.items():
        if component.settings.get("weight") == "auto":
            if (rule := _rule(component.factory)) is None:
                raise InputError(f"regularizer.{name}.weight has no rule for auto: give a number.")
            weights[name] = float(f"{rule(levels(), context.regularizers):.3g}")
    return weights


def _problem(
    context: ScanContext, model: Model, bare: Problem, weights: dict[str, float]
) -> Problem:
    regularizers = []
    for name, component in context.regularizers.items():
        if name in weights:
            component = replace(component, settings=component.settings | {"weight": weights[name]})
        if model.subspace is not None and component.has("in_time"):
            built = _on_frames(context, component, model)
        else:
            built = context.built(component, grid=model.grid)
        for part in built if isinstance(built, list) else [built]:
            regularizers.append(replace(part, name=name, weight=context.strength * part.weight))
    return bare.regularized([*regularizers, *model.priors])


def _on_frames(context: Context, component: Component, model: Model) -> Term:
    """Build a regularizer of the frames that a subspace's coefficients stand for."""
    basis, grid = model.subspace, model.grid
    assert basis is not None
    frames = replace(grid, shape=(*grid.shape[: grid.axes.index("t")], *basis.out_shape))
    series = replace(model, grid=frames, guess=model.guess_through(after=basis))
    term = context.built(component, grid=frames, model=series)
    if not isinstance(term, Term):
        raise InputError(
            f"regularizer.{component.name}.limit needs basis=spline or rect: set it to null."
        )
    return replace(term, transform=term.transform @ basis)


def _fitting(problem: Problem, preferred: list[str], gradients: bool) -> Iterator[str]:
    """Yield the iterative solvers that accept the problem, importing each only when it is asked."""
    for name in dict.fromkeys([*preferred, *catalog.options("solver")]):
        solver: Solver | None = registry.factory("solver", name)
        if solver is None or is_direct(name) or (gradients and not gives_gradient(solver)):
            continue
        if objection(solver, problem) is None:
            yield name


def _none_fits(context: Context, problem: Problem, gradients: bool) -> str:
    chosen = f"regularizer=[{','.join(context.regularizers)}]"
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
