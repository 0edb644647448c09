"""The reconstruction that a trajectory is learned for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from kweave.components.solver import chosen_method
from kweave.config import registry
from kweave.errors import InputError
from kweave.learning.reconstructions import Unrolled
from kweave.operators.grid import Grid
from kweave.pipeline import Job, Reconstruction
from kweave.pipeline.reconstruction import Iteration, Method, fixed_method, no_gradient
from kweave.solvers.cg import cg
from kweave.solvers.problem import Problem
from kweave.solvers.proximal_gradient import pogm
from kweave.tasks.learn.settings import LearnSettings, MethodName
from kweave.traits import declares

#: The regularizer of each method of Wang and Fessler 2023 that has one.
REGULARIZERS = {"cg_sense": "tikhonov", "qpls": "smoothness", "wavelet": "wavelet"}
# The paper's numbers of iterations.
_ITERATIONS = {"cg": 20, "pogm": 40}


@dataclass(frozen=True)
class Learner:
    """A reconstruction, and the network inside it, which is empty for an iterative one."""

    reconstruction: Reconstruction
    network: nn.Module = field(default_factory=nn.Identity)


def chosen_learner(job: Job, settings: LearnSettings, grid: Grid) -> Learner:
    """Build the job's regularizers and solver. ``task.method`` decides those that are ``auto``."""
    automatic, solver, stopping = (
        list(job.regularizers) == ["auto"],
        job.components["solver"],
        job.settings.solver,
    )
    if settings.method == "unrolled":
        if not automatic or not solver.automatic or stopping.max_iter is not None:
            raise InputError(
                "task.method=unrolled takes the place of the regularizer and the solver: leave "
                "those on auto, and set task.network."
            )
        return paper_learner(job, settings, grid, "unrolled")
    if not (solver.automatic or solver.has("differentiable")):
        raise InputError(no_gradient(solver.name))
    if solver.settings.get("precondition"):
        raise InputError("a preconditioner gives no gradient: drop solver.precondition.")
    name = REGULARIZERS[settings.method]
    if automatic:
        job.decide(
            "regularizer", [name], **{name: {"weight": getattr(settings.weights, settings.method)}}
        )
    elif (
        name not in job.regularizers
        and settings.method != registry.defaults("task", "learn")["method"]
    ):
        job.note(f"the regularizer takes the place of task.method={settings.method}.")
    if stopping.tol:
        job.note("task=learn runs all of solver.max_iter, whatever solver.tol is.")
    presets = {
        name: {"max_iter": stopping.max_iter or count, "start": stopping.start or "guess", "tol": 0}
        for name, count in _ITERATIONS.items()
    }

    def method(**context: Any) -> tuple[Problem, Iteration]:
        problem, iteration = chosen_method(job, presets, **context)
        implicit = settings.gradient == "implicit" and job.components["solver"].factory is cg
        return problem, replace(iteration, tol=0.0, implicit=implicit)

    return Learner(_reconstruction(job, method))


def paper_learner(job: Job, settings: LearnSettings, grid: Grid, method: MethodName) -> Learner:
    """Build one of the four reconstructions of Wang and Fessler 2023."""
    weight = getattr(settings.weights, method)
    if method != "unrolled":
        name, solver = REGULARIZERS[method], pogm if method == "wavelet" else cg
        keys = registry.defaults("regularizer", name)[name] | {"weight": weight}
        term = registry.component("regularizer", name, keys).build(grid=grid)
        iteration = Iteration(solver.__name__, solver, _ITERATIONS[solver.__name__])
        return Learner(_reconstruction(job, fixed_method(iteration, lambda _: term)))
    sizes = settings.network.model_dump(exclude={"rate"})
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(job.rng("network").integers(2**63)))
        network = Unrolled(grid.ndim, weight * (_strength(job) or 1), **sizes)
    network.to(job.device, job.dtype.to_real())

    @declares("differentiable")
    def unrolled(problem: Problem, x: Tensor) -> Iterator[Tensor]:
        yield network(problem.A, problem.y)

    iteration = Iteration("unrolled", unrolled, from_guess=False, direct=True)
    return Learner(_reconstruction(job, fixed_method(iteration)), network)


def _reconstruction(job: Job, method: Method) -> Reconstruction:
    """Examples come with their maps, and with a peak of 1, so nothing is calibrated or scaled."""
    return Reconstruction(method, strength=_strength(job), normalize=False)


def _strength(job: Job) -> float:
    if job.settings.strength == "auto":
        raise InputError("task=learn trains for one fixed weight: give strength a number.")
    return job.settings.strength
