"""``mapping.method=regularized`` and ``direct``: all voxels as one problem."""

from dataclasses import replace

import torch
from torch import Tensor

from kweave.components.solver import chosen_method, is_direct
from kweave.errors import InputError
from kweave.kinetics.maps import Maps
from kweave.kinetics.separable import Flag, kept
from kweave.mapping.frequency import continued
from kweave.mapping.models import Relaxation
from kweave.operators.base import Identity
from kweave.operators.linalg import norm
from kweave.operators.signal import SignalStage
from kweave.pipeline import Context, Estimate, Model
from kweave.pipeline.context import ScanContext
from kweave.regularizers.parametric import OnBlock, variation
from kweave.solvers.driver import STALLED, drive
from kweave.solvers.gauss_newton import gauss_newton
from kweave.solvers.problem import Problem

_MAX_ITER, _TOL = 20, 1e-3
_FIRST_STEPS = 40


def start(model: Relaxation, maps: Maps, flags: Tensor) -> Maps:
    """Return the parameters of a plain fit, with its gaps filled from around them."""
    if not (known := kept(flags)).any():
        return {}
    values = {"rate": 1 / maps[model.name]} | {k: maps[k] for k in model.parameters if k in maps}
    return {k: torch.from_numpy(continued(m.numpy(), known.numpy())) for k, m in values.items()}


def regularized(
    context: Context, model: Relaxation, curves: Tensor, flags: Tensor, first: Maps, weight: float
) -> Maps:
    """Return the model's maps of real (*space, contrast) curves, under total variation."""
    inside = ((flags != Flag.BACKGROUND) & (flags != Flag.INVALID)).to(context.device)
    series = context.tensor(curves.movedim(-1, 0).contiguous()) * inside
    stage = SignalStage(model, torch.eye(len(series)).to(series.real), inside.byte(), inside.ndim)
    stage.first = first
    priors = [OnBlock(weight, *pair) for pair in variation(stage)]
    problem = Problem(Identity(series.shape), series, priors, nonlinear=stage)
    solution = drive(problem, gauss_newton, None, _MAX_ITER, _TOL, None)
    if solution.interrupted or solution.fit is None:
        raise KeyboardInterrupt
    if solution.stalled:
        context.warn(f"mapping.method=regularized {STALLED}")
    return {k: m.cpu() for k, m in model.maps(stage.values(solution.fit.unknown)).items()}


def refuse_other_methods(context: ScanContext, model: Model) -> None:
    name, solver = "mapping.method=direct", context.components["solver"].name
    if "c" in model.image_grid.axes:
        raise InputError(f"{name} needs coil maps: use coils=auto.")
    if model.time_basis is not None:
        raise InputError(f"{name} takes the place of a time basis: use basis=none.")
    if is_direct(solver):
        raise InputError(f"solver={solver} fits no maps, as {name} asks: use solver=auto.")
    if idle := [n for n in context.regularizers if n != "auto"]:
        raise InputError(
            f"{name} penalizes the maps, by mapping.weight, and takes no "
            f"regularizer=[{','.join(idle)}]. Leave it out."
        )


def first_estimate(context: ScanContext) -> Estimate:
    """Return the default reconstruction of each contrast."""
    choices = context.choices.on_defaults(_FIRST_STEPS)
    return context.reconstruction.plain(chosen_method).under(choices)(context.acquisition)


def direct(
    context: ScanContext,
    model: Model,
    signal: Relaxation,
    first: Estimate,
    maps: Maps,
    weight: float,
) -> Model:
    """Return the model whose contrasts follow the signal's, and start from these `maps`.

    The phase has a local minimum at every turn, so the start matters.
    """
    assert first.unknown is not None
    unit = first.unknown / norm(model.y)
    model = model.with_signal(signal, context.strength * weight)
    assert isinstance(model.nonlinear, SignalStage)
    model.nonlinear.first = maps
    return replace(model, guess=lambda y: unit * norm(y))
