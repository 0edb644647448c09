"""``kinetics.method=regularized`` and ``direct``: the maps of all voxels as one problem."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from kweave.components.basis import in_subspace
from kweave.components.registration import Motion, registered, scanner_phase
from kweave.components.solver import is_direct
from kweave.config import registry
from kweave.errors import InputError
from kweave.kinetics import Exam, Input, population
from kweave.kinetics.exam import time_courses
from kweave.motion.registration import optical_flow
from kweave.motion.states import neighbour_pairs
from kweave.operators.base import Diagonal, Operator
from kweave.operators.basis import Basis, principal_curves
from kweave.operators.coils import CoilSets
from kweave.operators.grid import Grid
from kweave.operators.linalg import root_sum_of_squares
from kweave.operators.signal import Label, SignalStage
from kweave.operators.warp import Warp, WarpedDifferences
from kweave.pipeline import Acquisition, Estimate, Findings, Model, Reconstruction
from kweave.pipeline.reconstruction import Iteration
from kweave.regularizers.parametric import DELTA, SHARES, Parametric
from kweave.regularizers.potentials import Huber
from kweave.regularizers.term import Term
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.driver import solve
from kweave.solvers.gauss_newton import gauss_newton
from kweave.solvers.problem import Problem

if TYPE_CHECKING:
    from kweave.components.kinetics.models import Kinetics

# The principal curves may leave out this share of the model's.
_TOLERANCE = 1e-3
# Steps of the solve in which inputs are measured, and of CG for a first series.
_STEPS, _FIRST_STEPS = 8, 6


@dataclass(frozen=True)
class States:
    """The motion between `count` breathing states, with the phase that stays in place."""

    motion: Motion
    count: int
    cycle: bool
    phase: Tensor | None

    def carried(self, values: Tensor) -> Tensor:
        """Return a map of the first state as each state sees it, without mixing its values."""
        fields = (self._field(state, 0).round() for state in range(1, self.count))
        index = torch.arange(values.numel()).double().reshape(values.shape)
        sources = [index, *(Warp(field.double())(index).real for field in fields)]
        return values.cpu().flatten()[torch.stack(sources).round().long()]

    def terms(self, stage: SignalStage, weight: float) -> list[tuple[str, Term]]:
        """Penalize each block's differences between neighbouring states (Le 2017, 7.5)."""
        pairs, like = neighbour_pairs(self.count, self.cycle), stage.projection.real
        fields, terms = [self._field(*pair).to(like) for pair in pairs], []
        for name, block in stage.blocks.items():
            warps = [Warp(field, None if name == "maps" else self.phase) for field in fields]
            inside = (stage.free if name == "free" else stage.modelled).to(like)
            shape = (self.count, 1, *inside.shape[-stage.ndim :])
            plain = WarpedDifferences(shape, pairs, [Warp(field) for field in fields])
            # Both ends of a difference must lie among the voxels that the block describes.
            kept = plain(inside.unsqueeze(stage.axis)).abs() < 1e-3
            kept = kept * inside.unsqueeze(stage.axis).index_select(
                stage.axis - 1, torch.tensor([t for t, _ in pairs], device=like.device)
            )
            kept = kept * torch.stack([warp.inside for warp in warps])[:, None] / 2
            length = (block.stop - block.start) // (1 if name == "maps" else 2)
            differences = WarpedDifferences((self.count, length, *shape[2:]), pairs, warps)
            potential = Huber(DELTA, group=stage.axis)
            terms.append((name, Term(SHARES[name] * weight, differences, potential, kept)))
        return terms

    def _field(self, target: int, source: int) -> Tensor:
        return torch.from_numpy(self.motion.gain * self.motion.between(target, source))


def regularized(kinetics: "Kinetics", exam: Exam, estimate: Estimate, body: Tensor) -> Findings:
    """Fit the maps to a series (Le 2017, 7.3), in all its breathing states (7.4)."""
    series, grid, states = estimate.image.cpu(), estimate.grid, None
    if "c" in grid.axes:
        series, grid = root_sum_of_squares(series), Grid(grid.shape[1:], grid.axes[1:])
    valid = series.isfinite().all(-grid.ndim - 1, True)
    series = kinetics.job.tensor(series.where(valid, 0))
    held = exam.values == "concentration"
    series = series + 1 if held else series / series.abs().max()
    labels = torch.where(body, _labels(exam, grid.spatial), Label.EMPTY)
    labels = labels.where(labels != Label.FREE, Label.EMPTY)  # an image's voxels share no data
    if "b" in grid.axes:
        flow, images = registry.defaults("registration", "flow"), series.abs().mean(1).float()
        method = partial(optical_flow, smoothness=flow["smoothness"], detail=flow["detail"])
        motion = registered(images.numpy(force=True), method, 1.0)
        cycle = estimate.info.get("breathing_cycle", False)
        states = States(motion, len(series), cycle, None)
        series = series.abs().to(series)
        exam, labels = exam.mapped(states.carried), states.carried(labels)
    labels = labels.where(valid.squeeze(-grid.ndim - 1), Label.EMPTY)
    basis = Basis(
        principal_curves(_examples(kinetics, exam), kinetics.rank, _TOLERANCE).to(series.real),
        grid.spatial,
    )
    prior = _prior(kinetics, exam, basis.matrix.T, labels, grid.ndim, states, 1.0 if held else None)
    series = series * prior.stage.modelled.unsqueeze(-grid.ndim - 1)
    stopping = registry.defaults("solver", "gauss_newton")
    problem = Problem(basis, series, [prior])
    solution = solve(
        problem, gauss_newton, max_iter=2 * stopping["max_iter"], tol=stopping["tol"] / 10
    )
    if solution.interrupted:
        raise KeyboardInterrupt
    findings = Findings()
    findings.save(**prior.maps(), **prior.states())
    findings.info["maps"] = list(prior.maps())
    return findings


def direct(
    kinetics: "Kinetics",
    exam: Exam,
    model: Model,
    acquisition: Acquisition,
    reconstruction: Reconstruction,
    registration: Callable[[], Motion],
    findings: Findings,
) -> Model:
    """Return the model whose series follows the tracer model (Le 2017, 7.5)."""
    _clear_the_way(kinetics, exam, model)
    model = _evened(model)
    grid, states, labels = model.grid, None, _labels(exam, model.grid.spatial)
    if "b" in grid.axes:
        count, cycle = grid.shape[grid.axes.index("b")], acquisition.shots.cycle
        states = States(registration(), count, cycle, scanner_phase(reconstruction, acquisition))
        states.motion.fields(neighbour_pairs(count, cycle), acquisition, findings)
    carried = states.carried if states else lambda values: values
    labels = carried(labels).to(model.y.device)
    if isinstance(model.coils, CoilSets):  # what folds in from elsewhere has no maps of its own
        labels = torch.stack([labels] + [torch.full_like(labels, Label.FREE)] * (grid.shape[0] - 1))
    if model.coils is not None and model.motion is None:
        seen = (model.coils.energy > 0).expand(grid.shape).select(-grid.ndim - 1, 0)
        labels = labels.where(seen, Label.EMPTY)

    masks = (k * carried(mask) for k, mask in enumerate(exam.vessels.values(), 1))
    regions = sum(masks, torch.zeros(labels.shape[-grid.ndim :])).to(labels.device)

    def posed(exam: Exam, curves: Tensor, labels: Tensor) -> Model:
        functions = principal_curves(curves, kinetics.rank, _TOLERANCE)
        inner = model if model.time_basis else in_subspace(model, functions)
        assert inner.time_basis is not None
        projection = torch.linalg.pinv(inner.time_basis.matrix)
        prior = _prior(
            kinetics, exam.mapped(carried), projection, labels, grid.ndim, states, regions=regions
        )
        return replace(inner, priors=(prior,), guess=partial(_least_squares, inner.operator))

    if vessels := exam.vessels:
        # A first solve knows no model, only the curves that any bolus can cause.
        exams = list(_with_typical_inputs(exam))
        curves = torch.cat([_examples(kinetics, each, 200) for each in exams])
        assert exam.time is not None
        curves = curves.where(exam.time > (exam.arrival or 0.0), curves[:, :1])
        first = posed(exams[0], curves, labels.where(labels == Label.EMPTY, Label.FREE))
        series = first.series(_roughly(reconstruction, acquisition, first))
        exam = exam.with_measured_inputs(_courses(series, model))
        findings.save(**{name: getattr(exam, name).values for name in vessels})
    return posed(exam, _examples(kinetics, exam), labels)


def _with_typical_inputs(exam: Exam) -> Iterator[Exam]:
    """Yield the exam with the population's bolus for each vessel, at several delays and widths."""
    assert exam.time is not None
    bolus = Input.of(population, float(exam.time[-1]) + 20, exam.arrival or 0.0)
    for delay, transit in itertools.product((-4, -2, 0, 2, 4, 7, 10, 15), (0, 5)):
        aif = bolus.transported(transit, delay)
        typical = {"aif": aif, "portal": aif.transported(10.0)}
        inputs: dict[str, Any] = {name: typical[name] for name in exam.vessels}
        yield replace(exam, **inputs)


def _clear_the_way(kinetics: "Kinetics", exam: Exam, model: Model) -> None:
    """Refuse what cannot go with the signal model, and name what it replaces."""
    job = kinetics.job
    if exam.values == "concentration":
        raise InputError(
            "k-space holds signal, not kinetics.values=concentration: use enhancement."
        )
    if "c" in model.image_grid.axes:
        raise InputError("kinetics.method=direct needs coil maps: use coils=auto.")
    if is_direct(name := job.components["solver"].name) and not job.give_way(
        "solver", "fits no maps"
    ):
        raise InputError(
            f"solver={name} fits no maps, as kinetics.method=direct asks: use solver=auto."
        )
    if idle := [name for name in job.regularizers if name != "auto"]:
        job.note(
            f"regularizer=[{','.join(idle)}] plays no part: kinetics.method=direct penalizes the "
            "maps, by kinetics.weight and kinetics.motion_weight."
        )
    job.decide("regularizer", [])


def _evened(model: Model) -> Model:
    """Weigh the samples of a trajectory by their density in each frame.

    The centre of k-space otherwise slows the solver, and its errors, as from motion within a
    state, outweigh the rest of the data.
    """
    density = getattr(model.fourier, "density", None)
    if density is None or not isinstance(model.gating, Diagonal | None):
        return model
    root = (density / density.max()).clamp_min(1e-3).sqrt().to(model.y.real)
    weights = root if model.gating is None else root * model.gating.weights
    gating = Diagonal(weights, model.fourier.out_shape)
    return replace(model, y=root * model.y, gating=gating)


def _least_squares(A: Operator, y: Tensor) -> Tensor:
    b = A.adjoint(y)
    return next(
        itertools.islice(conjugate_gradients(A.gram, b, torch.zeros_like(b)), _FIRST_STEPS, None)
    )


def _labels(exam: Exam, shape: tuple[int, ...]) -> Tensor:
    """Vessels, and tissue whose T1 or flip angle is unknown, lie outside the model."""
    labels = (
        torch.full(shape, Label.MODELLED, dtype=torch.uint8) if exam.labels is None else exam.labels
    )
    unknown = [~m.isfinite() for m in (exam.t1, exam.b1) if isinstance(m, Tensor)]
    for mask in [*exam.vessels.values(), *unknown]:
        labels = labels.where(~mask.cpu() | (labels == Label.EMPTY), Label.FREE)
    return labels


def _examples(kinetics: "Kinetics", exam: Exam, count: int = 2000) -> Tensor:
    return kinetics.tracer(exam).examples(np.random.default_rng(0), count)


def _prior(
    kinetics: "Kinetics",
    exam: Exam,
    projection: Tensor,
    labels: Tensor,
    ndim: int,
    states: States | None,
    baseline: float | None = None,
    regions: Tensor | None = None,
) -> Parametric:
    labels = labels.to(projection.device)
    stage = SignalStage(kinetics.tracer(exam), projection, labels, ndim, baseline)
    # The model holds even without a penalty, and a regularizer of weight 0 would be left out.
    strength = 1.0 if baseline or kinetics.method != "direct" else kinetics.job.settings.strength
    weight = max(kinetics.weight * (1.0 if strength == "auto" else strength), math.ulp(1.0))
    prior = Parametric.of(stage, weight, kinetics.penalty == "joint", regions)
    across = states.terms(stage, kinetics.motion_weight) if states else []
    return replace(prior, terms=prior.terms + across, name=f"kinetics.method={kinetics.method}")


def _courses(series: Tensor, frames: Model) -> Tensor:
    return time_courses(series[0] if "c" in frames.grid.axes else series, frames.image_grid)


def _roughly(reconstruction: Reconstruction, acquisition: Acquisition, model: Model) -> Tensor:
    """Return the coefficients after a few steps."""
    problem = Problem(model.operator, model.y, model.priors, model.guess)
    iteration = Iteration("gauss_newton", gauss_newton, _STEPS)
    estimate = reconstruction.plain(lambda **_: (problem, iteration), lambda **_: model)(
        acquisition
    )
    if estimate.interrupted:
        raise KeyboardInterrupt
    assert estimate.unknown is not None
    return estimate.unknown
