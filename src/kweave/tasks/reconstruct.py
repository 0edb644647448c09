"""``task=reconstruct``."""

from functools import partial

import torch
from torch import Tensor

from kweave.clock import clock
from kweave.errors import InputError, dimensions
from kweave.operators.linalg import norm
from kweave.reporting.metrics import quality
from kweave.solvers.driver import Solution, solve
from kweave.solvers.problem import Problem
from kweave.solvers.scaling import normalized
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.choice import pose_problem
from kweave.tasks.coils import calibrate
from kweave.tasks.job import Job
from kweave.tasks.model import Model, build_model, in_frames

#: The groups whose components take ``acquisition`` and return a changed one, before calibration.
PREPARATIONS = ("delays", "binning")


@torch.no_grad()
def reconstruct(job: Job) -> None:
    source = job.build("data")
    if not hasattr(source, "acquire"):
        name = job.components["data"].name
        raise InputError(f"data={name} holds nothing to reconstruct: try task=fit.")
    source = job.build("lesion", source=source) or source
    if hasattr(source, "stream"):  # a scan that is read and solved a slice at a time
        source.stream(job, partial(reconstruct_acquisition, whole=False))
    else:
        reconstruct_acquisition(job, source.acquire(job))


def reconstruct_acquisition(job: Job, acquisition: Acquisition, whole: bool = True) -> None:
    """Calibrate, solve, and put the image and its quality into the job's result."""
    for group in PREPARATIONS:
        acquisition = job.build(group, acquisition=acquisition) or acquisition
    acquisition = in_frames(acquisition)
    if kinetics := job.build("kinetics"):
        kinetics.follow(acquisition.grid, acquisition.extras.get("exam"), whole)
    acquisition, maps = calibrate(job, acquisition)
    reference, gain = acquisition.reference(maps), 1.0
    if job.settings.normalize and maps is not None:
        peak = float(maps.abs().max())
        gain = peak * float((maps / peak).abs().square().sum(0).max()) ** 0.5
        maps = maps / gain

    started = clock()
    model = build_model(job, acquisition, maps)
    problem = pose_problem(job, model, acquisition)
    problem, scale = normalized(problem) if job.settings.normalize else (problem, 1.0)
    stopping = job.settings.solver
    start = problem.first_image if stopping.start == "guess" else problem.zeros()
    set_up = clock() - started

    scale /= gain
    target = None if reference is None else reference / scale
    solution = _iterate(job, model, problem, start, target, set_up)
    job.interrupted = solution.interrupted
    job.save(image=scale * model.image(solution.x))
    _describe(job, acquisition, model)
    metrics = job.result.metrics
    if reference is not None:
        job.save(reference=reference)
        metrics |= quality(job.result.image, job.result.arrays["reference"], model.grid.ndim)
    metrics["iterations"] = len(solution.history)
    metrics["solve_seconds"] = set_up + solution.seconds
    metrics["acceleration"] = acquisition.pattern.acceleration
    for regularizer in problem.regularizers:
        for name, value in regularizer.diagnostics(solution.x).items():
            if isinstance(value, Tensor):
                job.save(**{name: value})
            else:
                metrics[name] = value


def _iterate(
    job: Job, model: Model, problem: Problem, start: Tensor, target: Tensor | None, set_up: float
) -> Solution:
    component, stopping = job.components["solver"], job.settings.solver
    assert component.factory is not None
    max_iter = stopping.max_iter or 100
    race = job.build("race", problem=problem)
    with job.progress(component.name, max_iter) as bar:

        def observe(x: Tensor, row: dict[str, float]) -> None:
            row["seconds"] += set_up
            if job.settings.monitor:
                row["cost"] = problem.cost(x)
                if target is not None:
                    row["nrmse"] = norm(model.image(x) - target) / (norm(target) or 1.0)
            if race is not None:
                race(x, row)
            job.record(row)
            bar.set_postfix({k: row[k] for k in ("cost", "nrmse") if k in row}, refresh=False)
            bar.update()

        solver = partial(component.factory, **component.settings)
        tol = stopping.tol or 0.0
        return solve(problem, solver, start, max_iter=max_iter, tol=tol, observe=observe)


def _describe(job: Job, acquisition: Acquisition, model: Model) -> None:
    """Save what the summary and the report say about the run."""
    pattern, names = acquisition.pattern, {g: c.name for g, c in job.components.items()}
    job.save(
        **{"sampling_trajectory" if pattern.mask is None else "sampling_mask": pattern.samples}
    )
    channels = len(acquisition.kspace)
    title = (
        f"{names['data']} {dimensions(acquisition.grid.shape)}, "
        f"{channels} coil{'s' * (channels > 1)}, {names['sampling']} sampling, "
        f"{' + '.join(job.regularizers) or 'no regularizer'}, {names['solver']}"
    )
    job.result.info |= {"title": title, "axes": model.image_grid.axes, "fov": acquisition.fov}
