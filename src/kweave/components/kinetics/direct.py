"""``kinetics.method=direct``: a tracer model in the forward model (Le 2017, 7.5)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor

from kweave.components.basis import in_subspace
from kweave.components.kinetics.joint import Joint, labelled
from kweave.components.kinetics.states import States
from kweave.components.registration import scanner_phase
from kweave.components.solver import chosen_method, is_direct
from kweave.components.trials import Trials
from kweave.errors import InputError
from kweave.kinetics import Exam, Input, population
from kweave.kinetics.exam import time_courses
from kweave.kinetics.segmentation import with_curves_of
from kweave.motion.states import neighbour_pairs
from kweave.operators.base import Diagonal, Operator
from kweave.operators.linalg import norm
from kweave.operators.signal import Label
from kweave.pipeline import Acquisition, Findings, Model, Reconstruction, Truth
from kweave.pipeline.context import Quiet, ScanContext
from kweave.pipeline.iteration import Iteration
from kweave.pipeline.reconstruction import fixed_method
from kweave.pipeline.window import Window
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.gauss_newton import gauss_newton

# Steps of CG for a first series, and of the solve in which inputs are measured.
_FIRST_STEPS, _INPUT_STEPS = 6, 8
# Steps of the series of low rank, and of the model's solve that is compared with it.
_SURVEY_STEPS, _TRIAL_STEPS = 40, 12
# At this share, the model's squared error is twice that of the series of low rank, if the two are
# independent. Up to there it is kept, since it gives far better maps than an equally good series.
_LEAST_TRUST = 1 / 3
_PENALIZES = "penalizes the maps, by kinetics.weight and kinetics.motion_weight"
_Pose = Callable[[Model], Model]


def direct(joint: Joint, context: ScanContext, model: Model) -> Model | None:
    """Return the model whose series follows the tracer's, or None if it may depart from that."""
    exam = exam_on_grid(joint, context.acquisition, context.truth)
    if exam.values == "concentration":
        raise InputError("k-space holds no kinetics.values=concentration: use enhancement.")
    if joint.trust is False or (joint.trust == "auto" and joint.align is True):
        context.findings.metrics["model_trust"] = 0.0
        return None
    _refuse_other_methods(joint, model)
    # Breathing states and a named solver leave no choice, and a simulation's own input no doubt.
    bound = exam.on_time or "b" in model.grid.axes or not context.components["solver"].automatic
    if joint.trust is True or bound:
        survey = cache(lambda: _low_rank(context)(context.acquisition).image)
        pose: _Pose | None = _posing(joint, context, exam, model, survey)
    elif (pose := _on_trial(joint, context, exam, model)) is None:
        return None
    if idle := [name for name in context.regularizers if name != "auto"]:
        context.note(f"regularizer=[{','.join(idle)}] plays no part: {joint.name} {_PENALIZES}.")
    context.decide("regularizer", [])
    assert pose is not None
    return pose(model)


def _on_trial(joint: Joint, context: ScanContext, exam: Exam, model: Model) -> _Pose | None:
    """Return the `_posing`, unless a series of low rank predicts held-out samples far better."""
    trials, findings = Trials(context, "kinetics.trust"), context.findings
    series, by_rank = trials.solve(_low_rank(context))
    quiet = Quiet(Findings(choices=context.choices), context.given, context.digests)
    segmentation = joint.segmentation or "auto"
    joint = replace(joint, context=quiet, segmentation=segmentation)
    pose = _posing(joint, context, exam, model, lambda: series)
    _, by_model = trials.solve(_descent(context, pose(trials.model), _TRIAL_STEPS))
    trust = trials.share(by_model, by_rank)
    errors = f"{trials.error(by_model):.1%}, and a series of low rank {trials.error(by_rank):.1%}"
    findings.metrics["model_trust"] = trust
    if trust < _LEAST_TRUST:
        context.decide("kinetics", trust=False)
        context.decide("regularizer", ["auto"])
        context.note(
            f"in held-out samples the tracer model misses {errors}. So the series is of low rank, "
            "and the maps are its regularized fit. kinetics.trust=true holds it to the model."
        )
        return None
    context.adopt(quiet.choices.decided("kinetics", trust=True, segmentation=segmentation))
    findings.metrics |= quiet.findings.metrics
    findings.arrays |= quiet.findings.arrays
    context.note(f"in held-out samples the tracer model misses {errors}, so it is trusted.")
    for message in quiet.findings.notes:
        context.note(message)
    return pose


def _posing(
    joint: Joint, context: ScanContext, exam: Exam, model: Model, survey: Callable[[], Tensor]
) -> _Pose:
    """Complete the exam, by a first series from `survey` if need be, and return what adds it."""
    acquisition, grid, states = context.acquisition, model.grid, None
    if "b" in grid.axes:
        count, cycle = grid.lengths["b"], acquisition.shots.cycle
        assert context.registration is not None
        phase = scanner_phase(context.reconstruction, acquisition)
        states = States(context.registration(), count, cycle, phase)
        states.motion.fields(neighbour_pairs(count, cycle), acquisition, context.findings)
    carried = states.carried if states else lambda values: values
    seek, courses = joint.seeks_shift(exam), None
    if seek or exam.aif is None or joint.segmentation == "auto" or joint.baseline == "tied":
        courses = time_courses(survey(), model.image_grid)
        exam = joint.with_artery(joint.with_t1_in_place(exam, courses), courses)
    vessels = exam.vessels
    masks = (k * carried(mask) for k, mask in enumerate(vessels.values(), 1))
    regions = sum(masks, torch.zeros(grid.spatial)).to(model.y.device)

    def posed(
        exam: Exam, functions: Tensor, labels: Tensor, tie: Tensor | None, model: Model
    ) -> Model:
        inner = _evened(model)
        inner = inner if inner.time_basis else in_subspace(inner, functions)
        stage = inner.signal_stage(joint.tracer(exam.mapped(carried)), labels)
        stage.tie(tie)
        priors = joint.priors(stage, states, context.strength, regions)
        guess: Callable[[Tensor], Tensor] = partial(_least_squares, inner.operator)
        plain = inner.grid.axes == inner.image_grid.axes  # no sets of maps, and no warp
        if courses is not None and inner.time_basis is not None and plain:
            guess = partial(_scaled, inner.time_basis.project(survey()) / norm(inner.y))
        return replace(inner, nonlinear=stage, priors=priors, guess=guess)

    masked = exam
    if vessels:
        # The first solve has no tracer model, only a subspace of the curves of any bolus.
        assert exam.time is not None
        exams, labels = list(_with_typical_inputs(exam)), carried(labelled(exam, grid.spatial))
        curves = torch.cat([joint.examples(each, 200) for each in exams])
        curves = curves.where(exam.time > (exam.arrival or 0.0), curves[:, :1])
        labels = labels.where(labels == Label.EMPTY, Label.FREE)
        first = posed(exams[0], joint.functions(curves), labels, None, model)
        free = _descent(context, first, _INPUT_STEPS)(acquisition).image
        exam = joint.with_inputs(exam, time_courses(free, model.image_grid))
        joint.findings.save(**{name: getattr(exam, name).values for name in vessels})
    exam = joint.shifted(exam, torch.zeros(()) if courses is None else courses.abs(), seek)
    if seek:
        joint.context.decide("kinetics", shift=exam.shift)
    functions = joint.functions(joint.examples(exam), tie := joint.tie(exam, False))
    if courses is not None and joint.segmentation == "auto":
        exam = joint.segmented(exam, courses.abs(), joint.nearest(exam, courses.abs()))
        assert exam.labels is not None
        functions = with_curves_of(functions, courses[exam.labels == Label.FREE])
        window = Window(acquisition.crop, grid.spatial)
        joint.findings.save(segmentation=window.to_image(exam.labels))
    labels = carried(labelled(replace(masked, labels=exam.labels), grid.spatial))
    return partial(posed, exam, functions, labels, tie)


def _low_rank(context: ScanContext) -> Reconstruction:
    """Return the default reconstruction of a series: local low rank, with total variation."""
    choices = context.choices.on_defaults(_SURVEY_STEPS)
    return context.reconstruction.plain(chosen_method).under(choices)


def _descent(context: ScanContext, model: Model, steps: int) -> Reconstruction:
    method = fixed_method(Iteration("gauss_newton", gauss_newton, steps))
    return context.reconstruction.plain(method, lambda: model)


def _scaled(unit: Tensor, y: Tensor) -> Tensor:
    return unit * norm(y)


def exam_on_grid(joint: Joint, acquisition: Acquisition, truth: Truth | None) -> Exam:
    """Return the exam on the grid of a slice's solve. Its maps are given on the image's."""
    grid, place = acquisition.grid, acquisition.place
    window = Window(acquisition.crop, grid.spatial)
    shape = (place.count, *window.shape) if place.stacked else window.shape
    known = (truth and truth.exam) or acquisition.exam
    exam = joint.exam(known, grid.lengths["t"], shape, acquisition.image_geometry)

    def own(values: Tensor) -> Tensor:
        outside = torch.nan if values.is_floating_point() else 0
        outside = Label.FREE if values.dtype == torch.uint8 else outside
        return window.to_grid((values[place.index] if place.stacked else values).cpu(), outside)

    exam = exam.mapped(own)
    if empty := [name for name, mask in exam.vessels.items() if not mask.any()]:
        raise InputError(
            f"the mask in kinetics.{empty[0]} misses slice {place.index}, and each slice is "
            "solved alone. Measure the input in one that has the vessel, with data.slice, "
            f"and give that run's input.csv as kinetics.{empty[0]}."
        )
    return exam


def _with_typical_inputs(exam: Exam) -> Iterator[Exam]:
    """Yield the exam with the population's bolus for each vessel, at several delays and widths."""
    assert exam.time is not None
    bolus = Input.of(population, float(exam.time[-1]) + 20, exam.arrival or 0.0)
    for delay, transit in product((-4, -2, 0, 2, 4, 7, 10, 15), (0, 5)):
        aif = bolus.transported(transit, delay)
        typical = {"aif": aif, "portal": aif.transported(10.0)}
        inputs: dict[str, Any] = {name: typical[name] for name in exam.vessels}
        yield replace(exam, **inputs)


def _refuse_other_methods(joint: Joint, model: Model) -> None:
    """Refuse what cannot go with the signal model."""
    context = joint.context
    if "c" in model.image_grid.axes:
        raise InputError(f"{joint.name} needs coil maps: use coils=auto.")
    if joint.align is True:
        raise InputError("kinetics.align=true needs a series that moves: use kinetics.trust=false.")
    solver = context.components["solver"].name
    if is_direct(solver) and not context.give_way("solver", "fits no maps"):
        raise InputError(f"solver={solver} fits no maps, as {joint.name} asks: use solver=auto.")
    if (idle := [n for n in context.regularizers if n != "auto"]) and context.typed("regularizer"):
        raise InputError(
            f"{joint.name} {_PENALIZES}, and takes no regularizer=[{','.join(idle)}]. Leave it out."
        )


def _evened(model: Model) -> Model:
    """Weigh the samples of a trajectory by their density in each frame.

    The centre of k-space otherwise slows the solver, and its errors, as from motion within a
    state, outweigh the rest of the data.
    """
    density = model.fourier.density
    if density is None or not isinstance(model.gating, Diagonal | None):
        return model
    root = (density / density.max()).clamp_min(1e-3).sqrt().to(model.y.real)
    weights = root if model.gating is None else root * model.gating.weights
    gating = Diagonal(weights, model.fourier.out_shape)
    y = root * model.y
    gain = float(root.square().mean().sqrt()) * norm(model.y) / norm(y)
    return replace(model, y=y, gating=gating, noise_gain=gain)


def _least_squares(A: Operator, y: Tensor) -> Tensor:
    b = A.adjoint(y)
    return next(islice(conjugate_gradients(A.gram, b, torch.zeros_like(b)), _FIRST_STEPS, None))
