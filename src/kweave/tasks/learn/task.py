"""``task=learn``: optimize a trajectory for the quality of its reconstructions."""

import json
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kweave.components.examples.sets import DataSets, data_sets
from kweave.components.reconstruction import PREPARATIONS, STAGES
from kweave.components.scanner import choose_pattern, default_sampling
from kweave.components.sequence import Export
from kweave.errors import InputError, dimensions
from kweave.io.export.pulseq import check_raster
from kweave.learning.limits import Limits
from kweave.learning.parallel import ProcessGroup, process_group
from kweave.learning.reconstructions import Unrolled
from kweave.learning.splines import Spline, fitting_spline
from kweave.learning.training import SplineShots, Trainer
from kweave.pipeline import Job
from kweave.runs.checkpoint import pack
from kweave.sampling.pattern import Pattern
from kweave.sampling.units import edge
from kweave.tasks.export import export_trajectory
from kweave.tasks.learn.loop import Progress, Training
from kweave.tasks.learn.methods import Learner, chosen_learner, paper_learner
from kweave.tasks.learn.scoring import Examples
from kweave.tasks.learn.settings import LearnSettings

# The parts of a reconstruction that training leaves out.
_ABSENT = (*STAGES, *PREPARATIONS, "lesion", "kinetics", "race")


@dataclass(frozen=True)
class Learn(LearnSettings):
    """Creating it runs the task."""

    job: Job

    def __post_init__(self) -> None:
        with process_group(self.job.device) as ranks, torch.enable_grad():
            _learn(self.job, self, ranks)


def _learn(job: Job, settings: LearnSettings, ranks: ProcessGroup) -> None:
    _refuse_unused(job)
    check_raster(job.build("hardware"))
    sets = data_sets(job, settings.sets)
    learner = chosen_learner(job, settings, sets.grid)
    limits = Limits(job.build("hardware"), edge("per_meter", sets.grid.shape, sets.fov))
    pattern = _starting_pattern(job, sets, limits)
    start, examples = pattern.samples, Examples(job, settings, sets, pattern)
    with torch.no_grad():  # the first example decides each auto, before a checkpoint sees it
        examples.through("training", 0, learner, start.detach())
    if ranks.size > settings.batch:
        job.note(f"task.batch={settings.batch} leaves some of the {ranks.size} processes idle.")

    def train(
        method: Learner, start: Tensor, shots: SplineShots | None, side: str = ""
    ) -> Progress:
        rates = settings.rate, settings.network.rate
        trainer = Trainer(start, shots, method.network, rates, settings.half_life, ranks)
        return Training(job, settings, examples, method, trainer, side).run()

    progress = train(learner, start, _shots(job, settings, pattern, limits))
    learned = progress.best["trajectory"]
    tests = {"": (learned, learner), "_start": (start, learner)}
    if isinstance(learner.network, Unrolled):  # the start deserves a network of its own
        tests["_start"] = start, paper_learner(job, settings, sets.grid, "unrolled")
    for name in settings.compare:
        same = name == settings.method == "unrolled"
        tests[f"_{name}"] = (
            learned,
            learner if same else paper_learner(job, settings, sets.grid, name),
        )
    for suffix, (trajectory, method) in list(tests.items()):
        if isinstance(method.network, Unrolled) and method is not learner:
            if not job.interrupted:
                train(method, trajectory, None, suffix.lstrip("_"))
            if job.interrupted:
                del tests[suffix]
    if ranks.rank == 0:
        trajectory = limits.per_meter(learned).cpu().clamp(-limits.edge, limits.edge)
        export_trajectory(Export(job, sets.fov, sets.grid.shape), trajectory)
        job.save(trajectory_start=limits.per_meter(start))
        _save_network(job, settings, learner.network)
        _test(job, examples, tests)
        _describe(job, settings, sets, progress)


def _refuse_unused(job: Job) -> None:
    for group in _ABSENT:
        if (component := job.components[group]).factory is not None:
            raise InputError(
                f"task=learn does not use {group}={component.name}: leave {group} at none."
            )
    if not job.components["field"].settings.get("correct", True):
        raise InputError("task=learn reconstructs with the field map: drop field.correct=false.")
    if job.settings.simulation.refine != 1:
        raise InputError("task=learn simulates on the image's own grid: drop simulation.refine.")


def _starting_pattern(job: Job, sets: DataSets, limits: Limits) -> Pattern:
    """Return the job's sampling as playable shots, in double precision."""
    default_sampling(job, "radial")
    pattern = choose_pattern(job, sets.grid, sets.fov)
    given = pattern.samples.double() if pattern.mask is None else _lines(job, pattern.mask)
    if given.shape[-2] < 4:
        raise InputError(f"a shot needs at least 4 samples, but these have {given.shape[-2]}.")
    if not math.isclose(pattern.dwell or 0, dt := limits.hardware.dt):
        job.note(f"the samples are hardware.dt={dt:g} s apart, whatever sampling.dwell is.")
    if (load := limits.hardware.load(limits.per_meter(given))) > 1.01:
        job.note(
            f"the sampling needs {load:.3g} times the hardware's limits, so its projection onto "
            "them is the start."
        )
    start = limits.project(given.reshape(-1, *given.shape[-2:]).clamp(-math.pi, math.pi))
    return Pattern(pattern.shape, trajectory=start, dwell=dt, echo_time=pattern.echo_time)


def _lines(job: Job, mask: Tensor) -> Tensor:
    """Make a shot of each line of a mask, along the axis in which the lines are longest."""
    for axis in reversed(range(mask.ndim)):
        rows = mask.movedim(axis, -1)
        kept = rows[rows.any(-1)]
        if bool((kept == kept[0]).all()):
            cells = torch.cartesian_prod(*(torch.arange(n).double() - n // 2 for n in mask.shape))
            points = 2 * math.pi * cells / cells.new_tensor(mask.shape)
            points = points.to(mask.device).reshape(*mask.shape, -1).movedim(axis, -2)
            return points[rows].reshape(len(kept), -1, mask.ndim)
    raise InputError(
        f"the points of sampling={job.components['sampling'].name} lie on no readout lines. "
        "sampling=tsp joins scattered points into shots."
    )


def _shots(job: Job, settings: LearnSettings, pattern: Pattern, limits: Limits) -> SplineShots:
    start, cell = pattern.samples, 2 * math.pi / max(pattern.shape)
    samples, at_rest = start.shape[-2], limits.hardware.ends == "rest"
    if settings.kernels is None:
        spline = fitting_spline(start, cell / 4, at_rest)
    elif settings.kernels <= samples:
        spline = Spline(samples, settings.kernels, at_rest)
    else:
        raise InputError(
            f"task.kernels={settings.kernels} exceeds the {samples} samples of a shot."
        )
    if (misfit := spline.misfit(start) / cell) > 1:
        job.note(
            f"{spline.kernels} kernels miss the start by {misfit:.2g} cells: raise task.kernels."
        )
    job.result.metrics["kernels"] = spline.kernels
    return SplineShots(
        start, spline, limits, (settings.gradient_penalty, settings.slew_penalty), settings.project
    )


def _save_network(job: Job, settings: LearnSettings, method: nn.Module) -> None:
    if weights := {k: v.numpy(force=True) for k, v in method.state_dict().items()}:
        job.result.files["network.npz"] = pack({"network": settings.network.model_dump()}, weights)


def _test(job: Job, examples: Examples, tests: dict[str, tuple[Tensor, Learner]]) -> None:
    """Score each pair of trajectory and reconstruction on the same unseen images."""
    metrics = job.result.metrics
    for suffix, (trajectory, method) in tests.items():
        scores, image = examples.score("test", trajectory, method, ProcessGroup())
        metrics |= {name + suffix: value for name, value in scores.items()}
        if suffix in ("", "_start") and image is not None:
            job.save(**{f"image{suffix}": image})
    job.save(reference=examples.sets.draw("test", 0)[0])
    job.keep(examples.findings)
    if "psnr_start" in metrics:
        metrics["psnr_gain"] = metrics["psnr"] - metrics["psnr_start"]


def _describe(job: Job, settings: LearnSettings, sets: DataSets, progress: Progress) -> None:
    result, names = job.result, {group: part.name for group, part in job.components.items()}
    result.history[:] = progress.history
    result.metrics |= {
        "iterations": progress.step,
        "best_step": progress.best_step,
        "train_seconds": progress.history[-1]["seconds"],
    }
    result.files["split.json"] = json.dumps(sets.names, indent=2).encode()
    method = (
        "an unrolled network" if settings.method == "unrolled" else " + ".join(job.regularizers)
    )
    title = (
        f"{dimensions(result.arrays['trajectory'].shape[:2])} samples learned from "
        f"{names['sampling']}, on {names['data']} {dimensions(sets.grid.shape)}, "
        f"for {method or 'least squares'}"
    )
    headline = ["psnr", "psnr_start", "psnr_gain", "ssim", "peak_gradient", "peak_slew"]
    result.info |= {"title": title, "headline": headline, "axes": sets.grid.axes, "fov": sets.fov}
    if progress.step and not progress.best_step:
        job.note(
            "no validation beat the start, which is kept. Try more task.steps or another rate."
        )
