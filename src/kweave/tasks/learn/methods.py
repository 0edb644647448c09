"""The reconstruction that a trajectory is learned for."""

from dataclasses import replace
from functools import partial

import torch
from torch import nn

from kweave import registry
from kweave.errors import InputError
from kweave.learning.reconstructions import Iterative, Unrolled
from kweave.operators.base import Identity
from kweave.operators.grid import Grid
from kweave.regularizers.term import Regularizer
from kweave.solvers.cg import cg
from kweave.solvers.problem import Problem
from kweave.solvers.proximal_gradient import pogm
from kweave.solvers.requirements import objection
from kweave.tasks.job import Job
from kweave.tasks.learn.settings import Method, Plan

_REGULARIZERS = {"cg_sense": "tikhonov", "qpls": "smoothness", "wavelet": "wavelet"}
# The solvers that autograd can follow, with the paper's numbers of iterations.
_ITERATIONS = {"cg": 20, "pogm": 40, "fista": 40}


def chosen_method(job: Job, plan: Plan, grid: Grid) -> nn.Module:
    """Build the job's regularizers and solver. ``task.method`` decides those that are ``auto``."""
    automatic, name = list(job.regularizers) == ["auto"], job.components["solver"].name
    if plan.method == "unrolled":
        if not automatic or name != "auto" or job.settings.solver.max_iter is not None:
            raise InputError(
                "task.method=unrolled takes the place of the regularizer and the solver: leave "
                "those on auto, and set task.network."
            )
        return paper_method(job, plan, grid, "unrolled")
    if name not in ("auto", *_ITERATIONS):
        raise InputError(f"solver={name} gives no gradient. Choose from: {', '.join(_ITERATIONS)}.")
    if automatic:
        regularizer = _REGULARIZERS[plan.method]
        job.decide_regularizers(regularizer)
        job.config["regularizer"][regularizer]["weight"] = getattr(plan.weights, plan.method)
    terms = [_term(job, grid, name, node or {}) for name, node in job.config["regularizer"].items()]
    problem = Problem(Identity(grid.shape), job.tensor(torch.zeros(grid.shape)), terms)
    stopping = job.settings.solver
    if name == "auto":
        name = "cg" if problem.quadratic else "pogm"
        start, max_iter = stopping.start or "guess", stopping.max_iter or _ITERATIONS[name]
        job.decide("solver", name, max_iter=max_iter, start=start, tol=0)
    if stopping.tol:
        job.note("task=learn runs all of solver.max_iter, whatever solver.tol is.")
    component, stopping = job.components["solver"], job.settings.solver
    assert component.factory is not None
    if reason := objection(component.factory, problem):
        raise InputError(f"solver={name} {reason}.")
    if component.settings.get("precondition"):
        raise InputError("a preconditioner gives no gradient: drop solver.precondition.")
    implicit = name == "cg" and plan.gradient == "implicit"
    solver = None if implicit else partial(component.factory, **component.settings)
    iterations = stopping.max_iter or _ITERATIONS[name]
    return Iterative(terms, solver, iterations, stopping.start == "guess")


def paper_method(job: Job, plan: Plan, grid: Grid, method: Method) -> nn.Module:
    """Build one of the four reconstructions of Wang and Fessler 2023."""
    weight = getattr(plan.weights, method)
    if method == "unrolled":
        sizes = plan.network.model_dump(exclude={"rate"})
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(job.rng("network").integers(2**63)))
            network = Unrolled(grid.ndim, weight * (job.settings.strength or 1), **sizes)
        return network.to(job.device, job.dtype.to_real())
    name = _REGULARIZERS[method]
    term = _term(job, grid, name, registry.defaults("regularizer", name)[name] | {"weight": weight})
    solver = pogm if method == "wavelet" else cg
    return Iterative([term], solver, _ITERATIONS[solver.__name__])


def _term(job: Job, grid: Grid, name: str, settings: dict[str, object]) -> Regularizer:
    if name not in (*_REGULARIZERS.values(), "tv"):
        raise InputError(
            f"regularizer={name} gives no gradient. Choose from: "
            f"{', '.join(_REGULARIZERS.values())}, tv."
        )
    term: Regularizer = registry.component("regularizer", name, settings).build(grid=grid, job=job)
    return replace(term, name=name, weight=job.settings.strength * term.weight)
