"""What every run of ``task=learn`` reports."""

import json
from collections.abc import Sequence

from kweave.components.examples.sets import DataSets
from kweave.errors import dimensions
from kweave.pipeline import Job
from kweave.tasks.export import verdict
from kweave.tasks.learn.loop import Progress


def describe(
    job: Job, sets: DataSets, progress: Progress, what: str, headline: Sequence[str]
) -> None:
    """Record the training's course and sets, and a title that says `what` was learned."""
    record_training(job, sets, progress)
    data = f"{job.components['data'].name} {dimensions(sets.grid.shape)}"
    task = job.config["task"]
    aim = "an unrolled network" if task["method"] == "unrolled" else " + ".join(job.regularizers)
    aim = task.get("parameter") or aim or job.components["solver"].name
    title = f"{what}, on {data}, for {aim}{verdict(job)}"
    job.info |= {"title": title, "headline": [*headline], "axes": sets.grid.axes, "fov": sets.fov}


def record_training(job: Job, sets: DataSets, progress: Progress) -> None:
    job.result.history[:] = progress.history
    job.metrics |= {
        "iterations": progress.step,
        "best_step": progress.best_step,
        "train_seconds": progress.history[-1]["seconds"],
    }
    job.result.files["split.json"] = json.dumps(sets.names, indent=2).encode()
    if progress.step and not progress.best_step:
        job.note(
            "no validation beat the start, which is kept. Try more task.steps or another rate."
        )
