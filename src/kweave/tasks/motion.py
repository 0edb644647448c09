"""What a binned scan adds to the cost: regularizers across states, ``motion`` and ``gating``."""

from dataclasses import replace

import numpy as np
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from kweave.errors import InputError
from kweave.motion.states import neighbour_pairs
from kweave.operators.base import Diagonal
from kweave.operators.grid import Grid
from kweave.operators.warp import Translation, Warp, WarpedStates
from kweave.regularizers import breathing
from kweave.regularizers.spatial import PotentialName, sparsity
from kweave.regularizers.temporal import along
from kweave.regularizers.term import Term
from kweave.sampling.sharing import Sharing
from kweave.tasks.acquisition import Acquisition, fourier_operator
from kweave.tasks.job import Job
from kweave.tasks.model import Model
from kweave.tasks.registration import motion_fields, scanner_phase


def respiratory_tv(
    job: Job,
    grid: Grid,
    *,
    weight: NonNegativeFloat,
    potential: PotentialName,
    delta: PositiveFloat,
) -> Term:
    _states(grid, "regularizer=respiratory_tv")
    return breathing.across_states(grid, weight, sparsity(potential, delta), _is_cycle(job))


def motion_informed(
    job: Job,
    model: Model,
    acquisition: Acquisition,
    *,
    weight: NonNegativeFloat,
    confidence: NonNegativeFloat,
    still_phase: bool,
    potential: PotentialName,
    delta: PositiveFloat,
) -> Term:
    pairs = neighbour_pairs(_states(model.grid, "regularizer=motion_informed"), _is_cycle(job))
    motion, fields = motion_fields(job, model, acquisition, pairs)
    trust = motion.confidence(pairs, fields) if confidence else None
    trust = None if trust is None else trust**confidence
    phase = scanner_phase(job, model, acquisition) if still_phase else None
    term = breathing.motion_informed(
        model.grid, weight, sparsity(potential, delta), pairs, fields, trust, phase
    )
    if isinstance(model.motion, Translation):  # the fields hold the whole motion
        return replace(term, transform=term.transform @ model.motion)
    return term


def adaptive_temporal_tv(
    model: Model,
    *,
    weight: NonNegativeFloat,
    bolus: NonNegativeFloat,
    spatial: NonNegativeFloat,
    potential: PotentialName,
    delta: PositiveFloat,
) -> Term:
    term = along(model.grid, "t", weight, sparsity(potential, delta))
    y = model.y / model.y.abs().max()
    first = model.operator.adjoint(y) if model.guess is None else model.guess(y)
    return replace(term, emphasis=breathing.temporal_emphasis(first, model.grid, bolus, spatial))


def warp(
    job: Job,
    model: Model,
    acquisition: Acquisition,
    *,
    reference: NonNegativeInt,
    still_phase: bool,
) -> Model:
    """``motion=warp``: the unknown is one state, and the others are its warps."""
    fields = _from_reference(job, model, acquisition, reference)
    axis, grid = model.grid.axes.index("b"), model.grid
    phase = scanner_phase(job, model, acquisition) if still_phase else None
    states = WarpedStates(grid.shape[axis + 1 :], [Warp(field, phase) for field in fields])
    grid = Grid(grid.shape[:axis] + grid.shape[axis + 1 :], grid.axes.replace("b", ""))
    guess = replace(_sharing(model), after=lambda series: series.select(axis, reference))
    return replace(
        model, grid=grid, motion=states, synthesis=(*model.synthesis, states), guess=guess
    )


def translation(
    job: Job, model: Model, acquisition: Acquisition, *, reference: NonNegativeInt
) -> Model:
    """``motion=translation``: each state of the unknown is shifted rigidly (Le 2017, eq. 7.18)."""
    along_z = _from_reference(job, model, acquisition, reference)[:, 0].flatten(1)
    # The mean over the tissue, since air has no motion to speak of.
    images = acquisition.extras["motion"].images
    mass = (
        torch.ones_like(along_z) if images is None else along_z.new_tensor(images).flatten(1) ** 2
    )
    shifts = along_z.new_zeros(len(along_z), model.grid.ndim)
    shifts[:, 0] = (mass * along_z).sum(1) / mass.sum(1)
    job.result.info["motion_shifts"] = shifts[:, 0].tolist()
    shift = Translation(model.grid.shape[model.grid.axes.index("b") :], shifts)
    guess = replace(_sharing(model), after=shift.adjoint)
    return replace(model, motion=shift, synthesis=(*model.synthesis, shift), guess=guess)


def soft_states(
    job: Job, model: Model, acquisition: Acquisition, *, decay: NonNegativeFloat, reach: PositiveInt
) -> Model:
    """``gating=soft_states``: a view also counts for nearby states (Le 2017, eq. 7.15)."""
    count, bins = _states(model.grid, "gating=soft_states"), acquisition.extras["bins"]
    distance = np.abs(bins.state - np.arange(count)[:, None])
    distance = np.minimum(distance, count - distance) if _is_cycle(job) else distance
    # Each view in its own state comes first, which keeps the measured data at the front of y.
    state, view = np.concatenate([np.argwhere(d == distance.T) for d in range(reach + 1)]).T[::-1]
    frames = acquisition.grid.shape[:2]
    index = torch.from_numpy(view.copy())
    owners = torch.from_numpy(state * frames[1] + bins.frame[view])
    fourier = fourier_operator(job, bins.views.select(index).pattern(frames, owners))
    per_view, shots = fourier.out_shape[0] // len(view), model.y.shape[-2]
    weights = torch.from_numpy(np.exp(-decay * distance[state, view])).to(model.y.real)
    gating = Diagonal(weights.repeat_interleave(per_view)[:, None], fourier.out_shape)
    y = model.y.unflatten(-2, (-1, per_view))[..., index, :, :].flatten(-3, -2)
    guess = replace(_sharing(model), before=lambda y: y[..., :shots, :])
    return replace(model, y=gating(y), fourier=fourier, gating=gating, guess=guess)


def _from_reference(job: Job, model: Model, acquisition: Acquisition, reference: int) -> Tensor:
    count = _states(model.grid, f"motion={job.components['motion'].name}")
    if reference >= count:
        raise InputError(f"motion.reference={reference} is no state: choose from 0 to {count - 1}.")
    return motion_fields(job, model, acquisition, [(state, reference) for state in range(count)])[1]


def _states(grid: Grid, user: str) -> int:
    if "b" not in grid.axes:
        raise InputError(
            f"{user} needs an unknown with breathing states: use binning=breathing, and not "
            "motion=warp, which leaves one."
        )
    return grid.shape[grid.axes.index("b")]


def _is_cycle(job: Job) -> bool:
    return bool(job.result.info.get("breathing_cycle"))


def _sharing(model: Model) -> Sharing:
    sharing = model.guess or model.sharing
    if not isinstance(sharing, Sharing):
        raise InputError("motion and gating across states cannot be used with a field map.")
    return sharing
