"""The one way from an acquisition to an image."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor

from kweave.calibration.noise import noise_level
from kweave.clock import clock, timed
from kweave.config import catalog, registry
from kweave.errors import InputError, Interrupted, dimensions
from kweave.io.memory import trim_heap
from kweave.operators.base import Operator
from kweave.operators.fourier.field import OffResonance
from kweave.operators.grid import Grid
from kweave.operators.linalg import as_tensor, distance, is_large, norm, root_sum_of_squares
from kweave.pipeline.acquisition import Acquisition, FieldMap
from kweave.pipeline.checks import Check, relative_noise
from kweave.pipeline.choices import Choices
from kweave.pipeline.context import Context, ScanContext
from kweave.pipeline.encoding import Encoding
from kweave.pipeline.estimate import Estimate, Findings
from kweave.pipeline.holdout import held_out_error, score, search, split
from kweave.pipeline.iteration import Iteration, Watch, run_solver
from kweave.pipeline.model import Model
from kweave.pipeline.scoring import score_breathing
from kweave.pipeline.solved import Solved
from kweave.pipeline.truth import Truth
from kweave.regularizers.term import Regularizer
from kweave.sampling.pattern import Pattern
from kweave.solvers.driver import Solution
from kweave.solvers.iterate import Iterate
from kweave.solvers.majorizers import is_deep
from kweave.solvers.monitor import Monitor
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import gives_gradient
from kweave.solvers.scaling import normalized
from kweave.solvers.slabs import Schedule, in_order, slabs
from kweave.traits import has

# Steps far under the noise no longer lower the error. The factor is empirical.
_TOL_OVER_NOISE, _FINEST_TOL, _COARSEST_TOL = 0.08, 5e-4, 4e-3
# Without coil maps only the regularizer fills the gaps, and it does so in small steps.
_WITHOUT_COILS = 0.2
# Under the tapered bound of a large volume, steps are so much longer at the same error.
_TAPERED = 4
# From so many samples on, freed memory is worth returning to the system around the solve.
_HEAVY = 2**23

#: A function whose parameters name what it needs of a `ScanContext`.
Step = Callable[..., Any]
#: Sees each row of the history, and the most iterations that there will be.
Observer = Callable[[dict[str, float], int], None]


#: A step that poses the problem of its ``model``.
Method = Callable[..., tuple[Problem, Iteration]]


def fixed_method(iteration: Iteration, *regularizers: Callable[[Grid], Regularizer]) -> Method:
    """Return a method that leaves nothing to be chosen."""

    def method(model: Model, strength: float) -> tuple[Problem, Iteration]:
        built = _scaled((regularizer(model.grid) for regularizer in regularizers), strength)
        return model.problem([*built, *model.priors]), iteration

    return method


@dataclass(frozen=True)
class Reconstruction:
    """Minimizes ½‖Ax − y‖² + strength·Σ weight·R(x) for any acquisition. See `kweave.configure`.

    Attributes
    ----------
    method
        Poses the problem of a model, and chooses its solver.
    encoding
        Makes the sampling operator of a pattern and a field map.
    preparations, stages
        Each returns a changed acquisition, or a changed model, or None.
    registration, race
        Give the motion between breathing states, and what measures each iterate.
    strength
        With ``auto``, it is the one that best predicts held-out samples of each acquisition.
    normalize, monitor
        Whether data and maps are scaled to 1, and whether the history has the cost and the error.
    check
        Whether an estimate gets its residual, and warnings if the model leaves too much of it.
    schedule
        Solves the slabs of a large volume that splits exactly.
    holdout
        The share of the samples that a second solve must predict, for ``holdout_error``.
    uncertainty
        Sees what was ``solved``, and may solve it again.
    finish
        Sees the ``estimate``, and may add to it.
    context
        Has the settings. Each call works in a fork of it, and so leaves nothing for the next.
    """

    method: Method
    encoding: Callable[[Pattern, FieldMap | None], Operator] = Encoding()
    preparations: Sequence[Step] = ()
    stages: Sequence[Step] = ()
    registration: Step | None = None
    race: Step | None = None
    strength: float | Literal["auto"] = 1.0
    normalize: bool = True
    monitor: bool = False
    check: bool = False
    schedule: Schedule = in_order
    finish: Step | None = None
    context: Context = field(default_factory=Context, repr=False)
    holdout: float | None = None
    uncertainty: Step | None = None

    def __call__(
        self,
        acquisition: Acquisition,
        *,
        strength: float | Literal["auto"] | None = None,
        start: Tensor | None = None,
        truth: Truth | None = None,
        observe: Observer | None = None,
        resolved: Callable[[Choices], None] | None = None,
    ) -> Estimate:
        """Reconstruct. Autograd follows the data and the trajectory, or the solver refuses.

        `start` is the `unknown` of an earlier estimate. A `truth` gives the estimate its reference.
        `resolved` is given the choices once each ``auto`` is decided, before the first iteration.
        After Ctrl-C, the `KeyboardInterrupt` may have the estimate so far as its ``partial``.
        """
        strength = self.strength if strength is None else strength
        context = self._context(acquisition, truth, strength)
        findings, given = context.findings, acquisition
        with timed(findings.metrics, "calibration"):
            context = self._prepared(context)
        maps, truth = context.acquisition.maps, context.truth
        with timed(findings.metrics, "check"):
            reference = None if truth is None else truth.reference(context.acquisition)
        context, gain = self._with_unit_maps(context)
        acquisition, started = context.acquisition, clock()

        model, problem, iteration = self._pose(context)
        if resolved is not None:
            resolved(context.choices)
        # The gradient by the scale is a small difference, which a perturbation cannot resolve.
        constant = has(iteration.solver, "implicit")
        problem, scale = normalized(problem, constant) if self.normalize else (problem, 1.0)
        if strength == "auto" and problem.regularizers and not iteration.direct:
            context = replace(
                context, strength=self._search(context, model, problem, iteration, scale)
            )
            problem = problem.regularized(_scaled(problem.regularizers, context.strength))
        race = self.race and context.call(self.race, problem=problem, scale=scale)
        scale = scale / gain
        target = reference / scale if reference is not None and self.monitor else None
        target_norm = 1.0 if target is None else norm(target) or 1.0
        set_up, start = clock() - started, None if start is None else as_tensor(start) / scale

        error = _combined_distance if "c" in model.image_grid.axes else distance

        def watcher(problem: Problem, part: Callable[[Tensor], Tensor]) -> Watch:
            cost = Monitor(problem) if self.monitor else None

            @torch.no_grad()
            @timed(findings.metrics, "monitor")
            def watch(iterate: Iterate, row: dict[str, float]) -> None:
                if cost is not None:
                    row["cost"] = cost(iterate)
                if target is not None:
                    row["nrmse"] = error(model.image(iterate.x), part(target)) / target_norm
                if race is not None:
                    race(iterate.x, row)
                if observe is not None:
                    observe(row, iteration.max_iter)

            return watch

        tidy = trim_heap if is_large(acquisition.kspace, size=_HEAVY) else lambda: None
        tidy()
        whole = race or model.synthesis or acquisition.requires_grad or iteration.direct
        if parts := [] if whole else slabs(problem):
            findings.info["slabs"] = len(parts)
        solution = run_solver(problem, iteration, parts, start, set_up, watcher, self.schedule)
        tidy()
        _describe(findings, acquisition, problem, iteration, solution)
        findings.metrics["channels"] = len(given.kspace)
        if self.check:
            with timed(findings.metrics, "check"):
                check = Check(acquisition, model, problem, solution, context.noise())
                check.report(findings, iteration.name, iteration.direct)
        if (self.holdout or self.uncertainty) and not solution.interrupted:
            remodel, x = partial(self._remodel, context), solution.x.detach()
            ended = (problem, iteration, scale * gain, gain, x, len(solution.history))
            with timed(findings.metrics, "check"):
                try:
                    self._assess(context, Solved(given, acquisition, model, remodel, *ended))
                except KeyboardInterrupt:  # the image is whole, and worth keeping
                    solution.interrupted = True
        unknown, channels = scale * solution.x, len(acquisition.kspace)
        size = dimensions(acquisition.grid.shape)
        estimate = Estimate(
            **vars(findings),
            image=model.image(unknown),
            grid=model.image_grid,
            geometry=acquisition.geometry,
            reference=reference,
            unknown=unknown,
            exam=(truth and truth.exam) or acquisition.exam,
            history=solution.history,
            place=acquisition.place,
            description=f"{size}, {channels} coil{'s' * (channels > 1)}",
            interrupted=solution.interrupted,
            virtual_maps=maps,
            unmixing=acquisition.unmixing,
        )
        if truth is not None and truth.breathing is not None:
            score_breathing(truth.breathing, acquisition, estimate)
        if solution.interrupted:
            raise Interrupted(estimate, self)
        if self.finish is not None:
            context.call(self.finish, estimate=estimate)
        return estimate

    def resolve(self, acquisition: Acquisition, truth: Truth | None = None) -> "Reconstruction":
        """Return the reconstruction with each option and weight as this acquisition decides it.

        Coil maps, ``strength=auto`` and ``solver.tol=auto`` still follow each scan.
        """
        return self.under(self.posed(acquisition, truth).findings.choices)

    def posed(self, acquisition: Acquisition, truth: Truth | None = None) -> ScanContext:
        """Return the context as a call has it just before the solver starts."""
        context = self._prepared(self._context(acquisition, truth, self.strength))
        self._pose(self._with_unit_maps(context)[0])
        return context

    def under(self, choices: Choices | None) -> "Reconstruction":
        """Return the reconstruction whose steps see other choices, such as an estimate's."""
        return replace(self, context=self.context.fork(choices))

    def prepare(
        self, acquisition: Acquisition, truth: Truth | None, findings: Findings
    ) -> tuple[Acquisition, Truth | None]:
        """Correct, sort and calibrate an acquisition. The truth follows it into its bins."""
        context = self._context(acquisition, truth, self.strength)
        findings.choices = context.findings.choices
        context = self._prepared(replace(context, findings=findings))
        return context.acquisition, context.truth

    def decide(self, acquisition: Acquisition, truth: Truth | None) -> Acquisition:
        """Return the acquisition prepared. To keep what it decides, use `resolve`."""
        return self.prepare(acquisition, truth, Findings())[0]

    def plain(self, method: Method, *stages: Step) -> "Reconstruction":
        """Return another reconstruction of acquisitions that this one has prepared."""
        return Reconstruction(method, self.encoding, stages=stages, context=self.context)

    def _context(
        self, acquisition: Acquisition, truth: Truth | None, strength: float | Literal["auto"]
    ) -> ScanContext:
        if not isinstance(acquisition, Acquisition):
            raise InputError(
                f"a reconstruction takes one Acquisition, not {type(acquisition).__name__}. Take "
                "one of those that kweave.read gives, or hand arrays to kweave.reconstruct."
            )
        return ScanContext(
            **vars(self.context.fork()),
            reconstruction=self,
            acquisition=acquisition,
            truth=truth,
            strength=1.0 if strength == "auto" else strength,
            noise=partial(_deviation, acquisition),
        )

    def _prepared(self, context: ScanContext) -> ScanContext:
        for step in self.preparations:
            acquisition, truth = context.call(step) or context.acquisition, context.truth
            if truth is not None and acquisition.grid != context.acquisition.grid:
                truth = truth.binned(acquisition)
            noise = partial(_deviation, acquisition)
            context = replace(context, acquisition=acquisition, truth=truth, noise=noise)
        return context

    def _with_unit_maps(self, context: ScanContext) -> tuple[ScanContext, float]:
        """Return the context of the stages, and the gain by which its maps were divided."""
        acquisition, gain = context.acquisition, 1.0
        if self.normalize and acquisition.maps is not None:
            gain = float(root_sum_of_squares(acquisition.maps.detach()).max())
            if abs(gain - 1) < 1e-6:  # as for ESPIRiT's maps, which then need no copy
                gain = 1.0
            else:
                acquisition = replace(acquisition, maps=acquisition.maps / gain)
        context = replace(context, acquisition=acquisition, noise=cache(context.noise))
        if self.registration is not None:
            context = replace(context, registration=cache(partial(context.call, self.registration)))
        return context, gain

    def _pose(self, context: ScanContext) -> tuple[Model, Problem, Iteration]:
        model = self._model(context)
        problem, iteration = context.call(self.method, model=model)
        if iteration.tol == "auto":
            noise = relative_noise(context.acquisition, context.noise())
            tol = max(_TOL_OVER_NOISE * noise, _FINEST_TOL) * (_TAPERED if is_deep(problem) else 1)
            tol = min(tol, _COARSEST_TOL)
            tol = float(f"{tol * (_WITHOUT_COILS if model.coils is None else 1):.2g}")
            iteration, context.findings.metrics["tol"] = replace(iteration, tol=tol), tol
        if context.acquisition.requires_grad and not gives_gradient(iteration.solver):
            raise InputError(no_gradient(iteration.name))
        return model, problem, iteration

    def _model(self, context: ScanContext) -> Model:
        """Start from sampling and coils, and let each stage add itself."""
        acquisition = context.acquisition
        plain = model = Model.of(acquisition, self.encoding(acquisition.pattern, acquisition.field))
        if isinstance(model.fourier, OffResonance):
            context.findings.metrics["field_segments"] = len(model.fourier.knots)
        for stage in self.stages:
            model = replace(context, model=model).call(stage) or model
        return replace(model, guess=model.sharing) if model is plain else model

    def _remodel(self, context: ScanContext, acquisition: Acquisition) -> Model:
        """Return the model of other samples, whose stages report nothing."""
        apart = Findings(choices=context.findings.choices)
        return self._model(replace(context, acquisition=acquisition, findings=apart))

    def _assess(self, context: ScanContext, solved: Solved) -> None:
        if self.holdout:
            fourier = self.encoding(context.acquisition.pattern, context.acquisition.field)
            context.findings.metrics |= score(solved, fourier, self.holdout)
        if self.uncertainty is not None:
            context.call(self.uncertainty, solved=solved)

    @torch.no_grad()
    def _search(
        self,
        context: ScanContext,
        model: Model,
        problem: Problem,
        iteration: Iteration,
        scale: Tensor | float,
    ) -> float:
        """Return the strength at which the rest of the samples best predict a held-out part."""
        acquisition, findings = context.acquisition, context.findings
        kept, weights = split(acquisition)
        fewer = self._remodel(context, kept)
        bare = replace(fewer, y=fewer.y / scale).problem()
        bare.first_image  # noqa: B018 (cached once, for all trials)
        whole = Model.of(acquisition, self.encoding(acquisition.pattern, acquisition.field))

        def error(strength: float) -> float:
            trial = bare.regularized(_scaled(problem.regularizers, strength))
            solution = run_solver(trial, iteration, slabs(trial))
            if solution.interrupted:
                raise KeyboardInterrupt
            predicted = whole.operator(model.series(solution.x))
            return held_out_error(predicted, whole.y / scale, weights)

        strength, trials = search(error)
        findings.save(strength_search=trials)
        findings.metrics["strength"], findings.chosen["strength"] = strength, [strength]
        return strength


def _combined_distance(channels: Tensor, target: Tensor) -> float:
    """Compare roots of sums of squares and their relative phase, as the metric ``nrmse`` does."""
    turn = (target.conj() * channels).sum(0).angle()
    return norm(torch.polar(root_sum_of_squares(channels), turn) - root_sum_of_squares(target))


def _deviation(acquisition: Acquisition) -> float:
    return acquisition.deviation or noise_level(acquisition.kspace, acquisition.pattern)


def _scaled(regularizers: Iterable[Regularizer], strength: float) -> list[Regularizer]:
    return [replace(r, weight=strength * r.weight) for r in regularizers]


def no_gradient(solver: str) -> str:
    """Say that autograd cannot follow a solver, and name those that it can."""
    names = [n for n in catalog.options("solver") if gives_gradient(registry.factory("solver", n))]
    return f"solver={solver} gives no gradient. Choose from: {', '.join(names)}."


def _describe(
    findings: Findings,
    acquisition: Acquisition,
    problem: Problem,
    iteration: Iteration,
    solution: Solution,
) -> None:
    pattern = acquisition.pattern
    findings.save(
        **{f"sampling_{'trajectory' if pattern.mask is None else 'mask'}": pattern.samples}
    )
    findings.metrics |= {
        "iterations": len(solution.history),
        "converged": int(not solution.interrupted and (solution.converged or iteration.direct)),
        "solve_seconds": solution.seconds,
        "acceleration": pattern.acceleration,
    }
    if solution.fit is not None and (maps := solution.fit.maps()):
        findings.save(**maps, **solution.fit.states())
        findings.info |= {"maps": list(maps), "units": solution.fit.stage.units()}
    for regularizer in problem.regularizers:
        for name, value in regularizer.diagnostics(solution.x.detach()).items():
            if isinstance(value, Tensor):
                findings.save(**{name: value})
            else:
                findings.metrics[name] = value
        if maps := regularizer.maps():
            findings.save(**maps)
            findings.info |= {"maps": list(maps), "units": regularizer.units()}
        for key, choice in regularizer.chosen().items():
            findings.chosen[f"regularizer.{regularizer.name}.{key}"] = [choice]
