"""Learning a trajectory (Wang and Fessler 2023)."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from kweave.components import network
from kweave.components.examples.sets import DataSets, data_sets
from kweave.components.sequence import Export
from kweave.components.trained import record_noise
from kweave.errors import InputError, dimensions
from kweave.learning.limits import Limits
from kweave.learning.parallel import ProcessGroup
from kweave.learning.reconstructions import Unrolled
from kweave.learning.splines import Spline, fitting_spline
from kweave.learning.training import SplineShots, Trainer, rotations
from kweave.pipeline import Job
from kweave.sampling.units import edge
from kweave.tasks.export import export_trajectory
from kweave.tasks.learn.errors import Faults
from kweave.tasks.learn.loop import Progress, Training
from kweave.tasks.learn.methods import (
    Learner,
    chosen_learner,
    paper_learner,
    refuse_unused,
    resolved,
)
from kweave.tasks.learn.outcome import describe
from kweave.tasks.learn.scoring import Examples
from kweave.tasks.learn.settings import LearnSettings
from kweave.tasks.learn.start import decide_start, playable_sampling, rivals_of
from kweave.waveforms.constraints import Constraints
from kweave.waveforms.projection import Projector

_STARTS = {
    "best": "the best hand design",
    "spiral": "a tuned spiral",
    "in_out": "a tuned in-out spiral",
}
#: Pairs of a trajectory and a reconstruction, by the suffix of their metrics.
Tests = dict[str, tuple[Tensor, Learner]]


def learn_trajectory(job: Job, settings: LearnSettings, ranks: ProcessGroup) -> None:
    refuse_unused(job)
    sets = data_sets(job, settings.sets)
    learner = chosen_learner(job, settings, sets.grid)
    export = Export(job, sets.fov, sets.grid.shape)
    export.fix_dwell()
    constraints = job.build("constraints") if "constraints" in job.components else Constraints()
    kmax = edge("per_meter", sets.grid.shape, sets.fov)
    limits = Limits(export.hardware, kmax, constraints, sets.grid.shape[0])
    origin = decide_start(job, settings, limits)
    pattern = playable_sampling(job, sets, limits, is_start=origin == "sampling")
    start, examples = pattern.samples, Examples(job, settings, sets, export.hardware, pattern)
    learner = resolved(job, learner, examples.scan("training", 0, start, Faults())[0])
    if ranks.size > settings.batch:
        job.note(f"task.batch={settings.batch} leaves some of the {ranks.size} processes idle.")
    rivals = rivals_of(examples, learner, limits, start, origin, ranks)

    def train(
        method: Learner, start: Tensor, shots: SplineShots | None, side: str = ""
    ) -> Progress:
        rates = settings.rate, settings.network.rate
        trainer = Trainer(start, shots, method.network, rates, settings.half_life, ranks)
        # Files are read, and a network keeps its state, in one thread.
        drawn = job.components["data"].has("subjects") and not isinstance(method.network, Unrolled)
        trainer.side_by_side = drawn and job.device.type == "cpu"
        return Training(job, settings, examples, method, trainer, side).run()

    start = rivals["_start"]
    progress = train(learner, start, _shots(job, settings, start, sets, limits))
    learned = _in_sequence(export, limits, progress.best["trajectory"])
    tests, trains = {"": (learned, learner)}, isinstance(learner.network, Unrolled)
    for suffix, rival in rivals.items():  # each deserves a network of its own
        method = paper_learner(job, settings, sets.grid, "unrolled") if trains else learner
        tests[suffix] = _in_sequence(export, limits, rival), method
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
        export_trajectory(export, limits.per_meter(learned).cpu().clamp(-limits.edge, limits.edge))
        for suffix, rival in rivals.items():
            shots = tests[suffix][0] if suffix in tests else rival
            job.save(**{f"trajectory{suffix}": limits.per_meter(shots)})
        if trains:
            job.result.files[network.FILE] = network.packed(settings.network, learner.network)
        _test(job, examples, tests)
        _describe(job, sets, progress, origin)


def _in_sequence(export: Export, limits: Limits, trajectory: Tensor) -> Tensor:
    """Training limits the stimulation by the readout alone. Leave room for the other gradients."""
    if limits.hardware.nerves is None:
        return trajectory
    projector = Projector(limits.hardware, limits.constraints, limits.edge)
    shots = export.project(limits.per_meter(trajectory).numpy(force=True), projector)
    return limits.radians(torch.from_numpy(shots).to(trajectory.device))


def _shots(
    job: Job, settings: LearnSettings, start: Tensor, sets: DataSets, limits: Limits
) -> SplineShots:
    cell = 2 * math.pi / max(sets.grid.shape)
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
    job.metrics["kernels"] = spline.kernels
    penalties = settings.gradient_penalty, settings.slew_penalty
    averaged = (
        job.config["task"]["start"] in _STARTS if settings.averaged is None else settings.averaged
    )
    turns = rotations(start, limits) if settings.rotated else None
    if settings.rotated and turns is None:
        job.note(
            "task.rotated had no effect: it needs 2D shots that are rotated copies, square pixels, "
            "and the same limits at every angle."
        )
    return SplineShots(start, spline, limits, penalties, settings.project, averaged, turns)


def _test(job: Job, examples: Examples, tests: Tests) -> None:
    """Score each pair on the same unseen images, and the trajectories under errors as well."""
    metrics, settings, alone = job.metrics, examples.settings, ProcessGroup()
    cases: dict[str, Callable[[int], Faults]] = {}
    if delay := settings.test_delay:  # late in one image, and early in the next
        cases["psnr_delayed"] = lambda number: Faults((delay * (-1) ** number,))
    if settings.errors.of_readouts:
        cases["psnr_errors"] = partial(examples.faults, "test")
    for suffix, pair in tests.items():
        scores, image = examples.score("test", *pair, alone, faults=lambda _: Faults())
        if suffix in ("", "_start", "_spiral") and image is not None:
            job.save(**{f"image{suffix}": image})
            for name, faults in cases.items():
                scores[name] = examples.score("test", *pair, alone, faults=faults)[0]["psnr"]
        twice = suffix == "_start" and "_spiral" not in tests and "spiral_reach" in metrics
        for ending in (suffix, "_spiral") if twice else (suffix,):
            metrics |= {name + ending: value for name, value in scores.items()}
    scan = partial(examples.scan, "test", 0, tests[""][0].detach())
    job.save(reference=scan(Faults())[1])
    record_noise(job, [scan(Faults(noise=noise))[0] for noise in settings.errors.noise_range])
    job.keep(examples.findings)
    for name, rival in (("psnr_gain", "psnr_start"), ("psnr_over_spiral", "psnr_spiral")):
        if rival in metrics:
            metrics[name] = metrics["psnr"] - metrics[rival]


def _describe(job: Job, sets: DataSets, progress: Progress, origin: str) -> None:
    start = _STARTS.get(origin, job.components["sampling"].name)
    what = f"{dimensions(job.result.arrays['trajectory'].shape[:2])} samples learned from {start}"
    headline = ["psnr", *["psnr_start"] * ("trajectory_spiral" in job.result.arrays), "psnr_spiral"]
    headline += ["psnr_start"] * ("psnr_spiral" not in job.metrics) + ["psnr_gain"]
    headline += ["psnr_delayed", "psnr_delayed_spiral", "psnr_errors", "psnr_errors_spiral"]
    describe(job, sets, progress, what, [*headline, "ssim", "peak_slew", "peak_stimulation"])
