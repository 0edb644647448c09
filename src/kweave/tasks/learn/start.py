"""Where learning begins: the job's sampling as playable shots, or the best hand design."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from kweave.components.examples.sets import DataSets
from kweave.components.scanner import choose_pattern, default_sampling
from kweave.errors import InputError
from kweave.learning.limits import Limits
from kweave.learning.parallel import ProcessGroup
from kweave.learning.spirals import LAYOUTS, Spiral, best_design, best_spiral
from kweave.pipeline import Job
from kweave.sampling.pattern import Pattern
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.scoring import Examples
from kweave.tasks.learn.settings import LearnSettings
from kweave.waveforms.coverage import Coverage

# Validation images for each trial of the search. One volume holds as much.
_IMAGES = 3


def decide_start(job: Job, settings: LearnSettings, limits: Limits) -> str:
    """Return ``task.start``, with ``auto`` decided."""
    sampling, start = job.components["sampling"], str(settings.start)
    volume = len(limits.edge) == 3  # in a plane, the best hand design is a spiral
    if start == "auto":
        start = "sampling" if not sampling.automatic else "best" if volume else "spiral"
    elif start != "sampling" and "sampling" in job.choices.typed:
        job.note(
            f"with task.start={start}, sampling={sampling.name} gives only the numbers of shots "
            "and samples. Add task.start=sampling to start from it."
        )
    if start == "in_out" and limits.constraints.start == "centre":
        job.note("an in-out spiral cannot start at the centre, so task.start=spiral is taken.")
        start = "spiral"
    job.decide("task", start=start)
    return start


def playable_sampling(job: Job, sets: DataSets, limits: Limits, is_start: bool) -> Pattern:
    """Return the job's sampling as playable shots, in double precision."""
    default_sampling(job, "radial")
    pattern = choose_pattern(job, sets.grid, sets.fov)
    given = pattern.samples.double() if pattern.mask is None else _lines(job, pattern.mask)
    if pattern.mask is not None:
        job.note("training bends the lines off the grid. task.cartesian=true keeps them on it.")
    if given.shape[-2] < 4:
        raise InputError(f"a shot needs at least 4 samples, but these have {given.shape[-2]}.")
    if not math.isclose(pattern.dwell or 0, dt := limits.hardware.dt):
        job.note(f"the points are hardware.dt={dt:g} s apart, whatever sampling.dwell is.")
    if is_start and (load := limits.hardware.load(limits.per_meter(given))) > 1.01:
        job.note(
            f"the sampling needs {load:.3g} times the hardware's limits, so its projection onto "
            "them is the start."
        )
    given = given.reshape(-1, *given.shape[-2:]).clamp(-math.pi, math.pi)
    shots = limits.project(given)
    if is_start:
        _check_coverage(job, shots, given, pattern)
    return Pattern(pattern.shape, trajectory=shots, dwell=dt, echo_time=pattern.echo_time)


def _check_coverage(job: Job, shots: Tensor, given: Tensor, pattern: Pattern) -> None:
    cell = math.tau / np.array(pattern.shape)
    if losses := Coverage.of(shots.numpy(force=True), given.numpy(force=True), cell).losses():
        advice = "Raise sampling.samples, or time the curve with task=design first."
        if pattern.mask is not None:
            advice = "A line has one point for each pixel. task=design plays a mask as it is."
        job.warn(
            f"within the hardware's limits, the start {', and '.join(losses)}: its "
            f"{shots.shape[1]} points, hardware.dt apart, are too short a time. {advice}"
        )


def rivals_of(
    examples: Examples,
    learner: Learner,
    limits: Limits,
    sampling: Tensor,
    start: str,
    group: ProcessGroup,
) -> dict[str, Tensor]:
    """Return the ``_start``, and as ``_spiral`` the best hand design unless it is the start."""
    job, volume = examples.job, sampling.shape[-1] == 3
    count = 1 if volume else min(_IMAGES, examples.settings.sets.validation)

    def shots(spiral: Spiral) -> Tensor:
        return spiral.shots(limits, *sampling.shape[:2]).to(sampling.device)

    @cache
    def score(spiral: Spiral) -> float:
        bar.update()
        return examples.score("validation", shots(spiral), learner, group, count)[0]["psnr"]

    with job.progress("spirals", None) as bar:
        own = best_spiral(score, in_out=True, falloff=1.0) if start == "in_out" else None
        own = best_spiral(score, falloff=1.0) if start == "spiral" else own
        rivals = {"_start": sampling if own is None else shots(own)}
        if start in ("best", "spiral") or examples.settings.baseline:
            layouts = LAYOUTS if volume else LAYOUTS[:1]
            found = [best_spiral(score, layout=layout, falloff=1.0) for layout in layouts]
            best = best_design(score, layout=max(found, key=score).layout)
            best = max([best, *filter(None, [own])], key=score)
            values = {k: v for k, v in vars(best).items() if k != "layout"}
            job.metrics |= {f"spiral_{k}": float(value) for k, value in values.items()}
            if len(layouts) > 1:
                tried = ", ".join(f"{each.layout} {score(each):.2f}" for each in found)
                job.note(
                    f"the best hand design is {best.layout}. In dB, the search found: {tried}."
                )
            is_start = start == "best" or (start == "spiral" and best == own)
            rivals["_start" if is_start else "_spiral"] = shots(best)
    return rivals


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
        "sampling=tsp joins scattered points into shots, and task.cartesian=true learns a mask."
    )
