"""The reconstruction that a sampling is learned for."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from kweave.components.network import Network, applied, built
from kweave.components.reconstruction import PREPARATIONS, configured
from kweave.components.solver import chosen_method, is_direct
from kweave.config import registry
from kweave.errors import InputError
from kweave.operators.grid import Grid
from kweave.pipeline import Acquisition, Estimate, Job, Model, Reconstruction
from kweave.pipeline.context import ScanContext
from kweave.pipeline.reconstruction import Iteration, Method, fixed_method, no_gradient
from kweave.solvers.cg import cg
from kweave.solvers.problem import Problem
from kweave.solvers.proximal_gradient import pogm
from kweave.solvers.requirements import gives_gradient
from kweave.tasks.learn.settings import LearnSettings, MethodName
from kweave.traits import declares, has

#: The regularizer of each method of Wang and Fessler 2023 that has one.
REGULARIZERS = {"cg_sense": "tikhonov", "qpls": "smoothness", "wavelet": "wavelet"}
# The paper's numbers of iterations.
_ITERATIONS = {"cg": 20, "pogm": 40}
# What needs a series or measured spokes, and so has no part in training.
_ABSENT = (*PREPARATIONS, "gating", "motion", "basis", "lesion", "kinetics", "mapping", "race")


@dataclass(frozen=True)
class Learner:
    """A reconstruction, and the network inside it, which is empty for an iterative one."""

    reconstruction: Reconstruction
    network: nn.Module = field(default_factory=nn.Identity)

    def __call__(self, acquisition: Acquisition, gain: float = 1.0, **changes: Any) -> Estimate:
        """Reconstruct, with a `gain` on the regularizers' weights."""
        strength = gain * float(self.reconstruction.strength)
        return replace(self.reconstruction, strength=strength, **changes)(acquisition)


def refuse_unused(job: Job, but: Collection[str] = ()) -> None:
    for group in _ABSENT:
        if group not in but and (component := job.components[group]).factory is not None:
            raise InputError(
                f"training does not use {group}={component.name}: leave {group} at none."
            )


@torch.no_grad()
def resolved(job: Job, learner: Learner, scan: Acquisition) -> Learner:
    """Let one example decide each option, before a checkpoint records the settings.

    A weight of ``auto`` goes on following each scan.
    """
    posed = learner.reconstruction.under(before := job.choices).posed(scan)
    job.adopt(posed.choices)
    automatic = [n for n in job.regularizers if f"regularizer.{n}.weight" in posed.findings.chosen]
    job.decide("regularizer", **{name: {"weight": "auto"} for name in automatic})
    if options := job.choices.options_since(before):
        job.note(f"the first example decided for all: {options}.")
    return replace(learner, reconstruction=learner.reconstruction.under(job.choices))


def chosen_learner(job: Job, settings: LearnSettings, grid: Grid) -> Learner:
    """Build the job's regularizers and solver. ``task.method`` decides those that are ``auto``."""
    solver, stopping = job.components["solver"], job.settings.solver
    automatic = list(job.regularizers) == ["auto"]
    if settings.method == "unrolled":
        if not automatic or not solver.automatic or stopping.max_iter is not None:
            raise InputError(
                "task.method=unrolled takes the place of the regularizer and the solver: leave "
                "those on auto, and set task.network."
            )
        return paper_learner(job, settings, grid, "unrolled")
    if not (solver.automatic or gives_gradient(solver.factory) or settings.cartesian):
        raise InputError(no_gradient(solver.name))
    presets: dict[str, dict[str, Any]] = {}
    paper = settings.method != "default"
    if paper and automatic and not is_direct(solver.name):
        name = REGULARIZERS[settings.method]
        job.decide(
            "regularizer", [name], **{name: {"weight": getattr(settings.weights, settings.method)}}
        )
        shared = {"start": stopping.start or "guess", "tol": stopping.tol or 0}
        presets = {
            k: {"max_iter": stopping.max_iter or n, **shared} for k, n in _ITERATIONS.items()
        }
    elif (
        paper
        and REGULARIZERS[settings.method] not in job.regularizers
        and settings.method != registry.defaults("task", "learn")["method"]
    ):
        job.note(f"the regularizer and the solver take the place of task.method={settings.method}.")

    def method(context: ScanContext, model: Model) -> tuple[Problem, Iteration]:
        if settings.cartesian:  # a mask needs no gradient
            return chosen_method(context, model, presets or None)
        problem, iteration = chosen_method(context, model, presets)
        if settings.gradient == "unrolled" and has(iteration.solver, "implicit"):
            raise InputError(
                f"autograd cannot follow solver={iteration.name}: choose solver=pogm, or "
                "task.gradient=implicit."
            )
        implicit = iteration.implicit and settings.gradient == "implicit"
        return problem, replace(
            iteration, implicit=implicit, assume_converged=settings.assume_converged
        )

    return Learner(_reconstruction(job, method))


def paper_learner(job: Job, settings: LearnSettings, grid: Grid, method: MethodName) -> Learner:
    """Build one of the four reconstructions of Wang and Fessler 2023, or the default."""
    if method == "default":
        return Learner(_reconstruction(job, chosen_method).under(job.choices.on_defaults()))
    weight = getattr(settings.weights, method)
    if method != "unrolled":
        name, solver = REGULARIZERS[method], pogm if method == "wavelet" else cg
        keys = registry.defaults("regularizer", name)[name] | {"weight": weight}
        term = registry.component("regularizer", name, keys).build(grid=grid)
        iteration = Iteration(solver.__name__, solver, _ITERATIONS[solver.__name__])
        return Learner(_reconstruction(job, fixed_method(iteration, lambda _: term)))
    return network_learner(job, settings.network, grid, weight, None, settings.assume_converged)


def network_learner(
    job: Job,
    sizes: Network,
    grid: Grid,
    weight: float,
    denoiser: str | None,
    assume_converged: bool = False,
) -> Learner:
    """Build an unrolled network, whose first weights follow from the seed."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(job.rng("network").integers(2**63)))
        network = built(sizes, grid.ndim, weight * (_strength(job) or 1), denoiser)
    network.to(job.device, job.dtype.to_real())
    network.assume_converged = assume_converged

    @declares("differentiable")
    def unrolled(problem: Problem, x: Tensor) -> Iterator[Tensor]:
        yield applied(network, problem, job.settings.normalize)

    iteration = Iteration("unrolled", unrolled, from_guess=False, direct=True)
    return Learner(_reconstruction(job, fixed_method(iteration)), network)


def _reconstruction(job: Job, method: Method) -> Reconstruction:
    """Return that of ``task=reconstruct``, for examples that come with their maps."""
    unused: dict[str, Any] = {"preparations": (), "race": None, "monitor": False, "check": False}
    return replace(configured(job), method=method, strength=_strength(job), **unused)


def _strength(job: Job) -> float:
    if job.settings.strength == "auto":
        raise InputError("training needs one fixed weight: give strength a number.")
    return job.settings.strength
