"""The one way from an acquisition to an image."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor

from kweave.calibration.noise import noise_level
from kweave.clock import clock, timed
from kweave.config import catalog, registry
from kweave.errors import InputError, dimensions
from kweave.io.memory import trim_heap
from kweave.operators.base import Operator
from kweave.operators.fourier.field import OffResonance
from kweave.operators.grid import Grid
from kweave.operators.linalg import distance, is_large, norm, root_sum_of_squares
from kweave.pipeline import holdout
from kweave.pipeline.acquisition import Acquisition, FieldMap
from kweave.pipeline.checks import Check, relative_noise
from kweave.pipeline.encoding import Encoding
from kweave.pipeline.estimate import Estimate, Findings
from kweave.pipeline.iteration import Iteration, Watch, run_solver
from kweave.pipeline.model import Model
from kweave.pipeline.truth import Truth
from kweave.regularizers.term import Regularizer
from kweave.sampling.pattern import Pattern
from kweave.solvers.driver import Solution
from kweave.solvers.monitor import Monitor
from kweave.solvers.problem import Problem
from kweave.solvers.scaling import normalized
from kweave.solvers.slabs import Schedule, in_order, slabs
from kweave.traits import has

# Steps far under the noise no longer lower the error. The factor is empirical.
_TOL_OVER_NOISE, _FINEST_TOL, _COARSEST_TOL = 0.08, 5e-4, 4e-3
# From so many samples on, the gaps on the heap count in the peak.
_HEAVY = 2**23

#: A component with its settings. It takes what it needs by name, as docs/architecture.md lists.
Step = Callable[..., Any]
#: Sees each row of the history, and the most iterations that there will be.
Observer = Callable[[dict[str, float], int], None]


#: Takes ``model``, ``strength`` and whatever a stage may take.
Method = Callable[..., tuple[Problem, Iteration]]


def fixed_method(iteration: Iteration, *regularizers: Callable[[Grid], Regularizer]) -> Method:
    """Return a method that leaves nothing to be chosen."""

    def method(model: Model, strength: float, **_: object) -> tuple[Problem, Iteration]:
        built = (regularizer(model.grid) for regularizer in regularizers)
        return Problem(model.operator, model.y, _scaled(built, strength), model.guess), iteration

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

    def __call__(
        self,
        acquisition: Acquisition,
        *,
        strength: float | Literal["auto"] | None = None,
        start: Tensor | None = None,
        truth: Truth | None = None,
        observe: Observer | None = None,
    ) -> Estimate:
        """Reconstruct. Autograd follows the data and the trajectory, or the solver refuses.

        `start` is the `unknown` of an earlier estimate. A `truth` gives the estimate its reference.
        """
        findings, strength = Findings(), self.strength if strength is None else strength
        with timed(findings.metrics, "calibration"):
            acquisition, truth = self.prepare(acquisition, truth, findings)
        with timed(findings.metrics, "check"):
            reference = None if truth is None else truth.reference(acquisition)
        context, gain = self._context(acquisition, truth, findings, strength)
        acquisition = context["acquisition"]

        started = clock()
        model, problem, iteration = self._pose(context)
        problem, scale = normalized(problem) if self.normalize else (problem, 1.0)
        if strength == "auto" and problem.regularizers and not iteration.direct:
            context["strength"] = self._search(context, model, problem, iteration, scale)
            problem = problem.regularized(_scaled(problem.regularizers, context["strength"]))
        race = self.race and self.race(problem=problem, scale=scale, **context)
        scale = scale / gain
        target = reference / scale if reference is not None and self.monitor else None
        target_norm = 1.0 if target is None else norm(target) or 1.0
        set_up, start = clock() - started, None if start is None else start / scale

        def watcher(problem: Problem, part: Callable[[Tensor], Tensor]) -> Watch:
            cost = Monitor(problem) if self.monitor else None

            @torch.no_grad()
            @timed(findings.metrics, "monitor")
            def watch(x: Tensor, row: dict[str, float]) -> None:
                if cost is not None:
                    row["cost"] = cost(x)
                if target is not None:
                    row["nrmse"] = distance(model.image(x), part(target)) / target_norm
                if race is not None:
                    race(x, row)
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
        if self.check:
            with timed(findings.metrics, "check"):
                check = Check(acquisition, model, problem, solution, context["noise"]())
                check.report(findings, iteration.name, iteration.direct)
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
        )
        if truth is not None and truth.breathing is not None:
            truth.breathing.assess(acquisition, estimate)
        return estimate

    def prepare(
        self, acquisition: Acquisition, truth: Truth | None, findings: Findings
    ) -> tuple[Acquisition, Truth | None]:
        """Correct, sort and calibrate an acquisition. The truth follows it into its bins."""
        for step in self.preparations:
            grid = acquisition.grid
            acquisition = (
                step(acquisition=acquisition, truth=truth, findings=findings) or acquisition
            )
            if truth is not None and acquisition.grid != grid:
                truth = truth.binned(acquisition)
        return acquisition, truth

    def decide(self, acquisition: Acquisition, truth: Truth | None) -> Acquisition:
        """Settle each ``auto`` as reconstructing this acquisition would, and return it prepared."""
        acquisition, truth = self.prepare(acquisition, truth, findings := Findings())
        self._pose(self._context(acquisition, truth, findings, self.strength)[0])
        return acquisition

    def plain(self, method: Method, *stages: Step) -> "Reconstruction":
        """Return another reconstruction of acquisitions that this one has prepared."""
        return Reconstruction(method, self.encoding, stages=stages)

    def _context(
        self,
        acquisition: Acquisition,
        truth: Truth | None,
        findings: Findings,
        strength: float | Literal["auto"],
    ) -> tuple[dict[str, Any], float]:
        """Return what the steps may ask for, and the gain by which its maps were divided."""
        gain = 1.0
        if self.normalize and acquisition.maps is not None:
            gain = float(root_sum_of_squares(acquisition.maps.detach()).max())
            if abs(gain - 1) < 1e-6:  # as ESPIRiT's maps have it: spare the copy
                gain = 1.0
            else:
                acquisition = replace(acquisition, maps=acquisition.maps / gain)
        context: dict[str, Any] = {"acquisition": acquisition, "truth": truth, "findings": findings}
        context |= {
            "reconstruction": self,
            "strength": 1.0 if strength == "auto" else strength,
            "noise": cache(partial(_deviation, acquisition)),
        }
        if self.registration is not None:  # found once, and only if something asks
            context["registration"] = cache(partial(self.registration, **context))
        return context, gain

    def _pose(self, context: dict[str, Any]) -> tuple[Model, Problem, Iteration]:
        model = self._model(context)
        problem, iteration = self.method(model=model, **context)
        if iteration.tol == "auto":
            noise = relative_noise(context["acquisition"], context["noise"]())
            tol = float(f"{min(max(_TOL_OVER_NOISE * noise, _FINEST_TOL), _COARSEST_TOL):.2g}")
            iteration, context["findings"].metrics["tol"] = replace(iteration, tol=tol), tol
        if context["acquisition"].requires_grad and not has(iteration.solver, "differentiable"):
            raise InputError(no_gradient(iteration.name))
        return model, problem, iteration

    def _model(self, context: dict[str, Any]) -> Model:
        """Start from sampling and coils, and let each stage add itself."""
        acquisition: Acquisition = context["acquisition"]
        plain = model = Model.of(acquisition, self.encoding(acquisition.pattern, acquisition.field))
        if isinstance(model.fourier, OffResonance):
            context["findings"].metrics["field_segments"] = len(model.fourier.knots)
        for stage in self.stages:
            model = stage(model=model, **context) or model
        return replace(model, guess=model.sharing) if model is plain else model

    @torch.no_grad()
    def _search(
        self,
        context: dict[str, Any],
        model: Model,
        problem: Problem,
        iteration: Iteration,
        scale: Tensor | float,
    ) -> float:
        """Return the strength at which the rest of the samples best predict a held-out part."""
        acquisition, findings = context["acquisition"], context["findings"]
        kept, weights = holdout.split(acquisition)
        fewer = self._model(context | {"acquisition": kept, "findings": Findings()})
        bare = Problem(fewer.operator, fewer.y / scale, guess=fewer.guess)
        bare.first_image  # noqa: B018 (paid for once, and kept by each trial)
        whole = Model.of(acquisition, self.encoding(acquisition.pattern, acquisition.field))

        def error(strength: float) -> float:
            trial = bare.regularized(_scaled(problem.regularizers, strength))
            solution = run_solver(trial, iteration, slabs(trial))
            if solution.interrupted:
                raise KeyboardInterrupt
            predicted = whole.operator(model.series(solution.x))
            return holdout.held_out_error(predicted, whole.y / scale, weights)

        strength, trials = holdout.search(error)
        findings.save(strength_search=trials)
        findings.metrics["strength"], findings.chosen["strength"] = strength, [strength]
        return strength


def _deviation(acquisition: Acquisition) -> float:
    return acquisition.deviation or noise_level(acquisition.kspace, acquisition.pattern)


def _scaled(regularizers: Iterable[Regularizer], strength: float) -> list[Regularizer]:
    return [replace(r, weight=strength * r.weight) for r in regularizers]


def no_gradient(solver: str) -> str:
    """Say that autograd cannot follow a solver, and name those that it can."""
    names = [
        n for n in catalog.options("solver") if has(registry.factory("solver", n), "differentiable")
    ]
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
