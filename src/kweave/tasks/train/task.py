"""``task=train``: an unrolled network for a fixed sampling."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from pydantic import Field, PositiveFloat

from kweave.components import network
from kweave.components.reconstruction import configured
from kweave.config.registry import keys_of
from kweave.errors import InputError, dimensions
from kweave.learning.parallel import ProcessGroup, process_group
from kweave.learning.training import Trainer
from kweave.pipeline import Job
from kweave.tasks.learn.loop import Progress, Training
from kweave.tasks.learn.methods import Learner, network_learner, refuse_unused
from kweave.tasks.learn.outcome import record_training
from kweave.tasks.learn.settings import LoopSettings
from kweave.tasks.train.examples import Scans


@dataclass(frozen=True, kw_only=True)
class TrainSettings(LoopSettings):
    denoiser: str
    weight: PositiveFloat
    self_supervised: bool | None
    held_out: Annotated[float, Field(gt=0, lt=1)]


@keys_of(TrainSettings)
def train(job: Job, **keys: Any) -> None:
    settings = TrainSettings(**keys)
    refuse_unused(job)
    if not job.components["field"].settings.get("correct", True):
        raise InputError("task=train reconstructs with the field map: drop field.correct=false.")
    with process_group(job.device) as ranks, torch.enable_grad():
        scans = Scans(job, settings.sets, settings.self_supervised, settings.held_out)
        grid = scans.first.grid
        if len(grid.shape) > grid.ndim:
            raise InputError(f"task=train takes still images, but these have the axes {grid.axes}.")
        if scans.self_supervised:
            job.note(f"training sees no reference, and predicts {scans.share:.0%} of the samples.")
        learner = network_learner(job, settings.network, grid, settings.weight, settings.denoiser)
        nothing, rates = scans.first.kspace.real.new_zeros(1), (0.0, settings.network.rate)
        trainer = Trainer(nothing, None, learner.network, rates, settings.half_life, ranks)
        untrained = _scores(job, scans, learner, "_start") if ranks.rank == 0 else {}
        progress = Training(job, settings, scans, learner, trainer).run()
        if ranks.rank == 0:
            job.metrics |= untrained
            _finish(job, settings, scans, learner, progress)


def _scores(job: Job, scans: Scans, learner: Learner, suffix: str) -> dict[str, float]:
    """Return the test's scores, and save its first image."""
    scores, image = scans.score("test", torch.empty(0), learner, ProcessGroup())
    assert image is not None
    job.save(**{f"image{suffix}": image})
    return {name + suffix: value for name, value in scores.items()}


def _finish(
    job: Job, settings: TrainSettings, scans: Scans, learner: Learner, progress: Progress
) -> None:
    """Save the network, and test it beside the reconstruction that the config describes."""
    first, result = scans.first, job.result
    facts = {
        "denoiser": settings.denoiser,
        "ndim": first.grid.ndim,
        "sampling": network.sampling_facts(first.pattern),
    }
    result.files[network.FILE] = network.packed(settings.network, learner.network, **facts)
    record_training(job, scans.sets, progress)
    baseline = replace(configured(job), preparations=(), monitor=False, check=False)
    job.metrics |= _scores(job, scans, learner, "") | _scores(
        job, scans, Learner(baseline), "_baseline"
    )
    scan, reference = scans.example("test", 0)
    if reference is not None:
        job.save(reference=reference)
    score = "psnr" if "psnr" in job.metrics else "holdout_db"
    how = "self-supervised" if scans.self_supervised else "supervised"
    job.info |= {
        "title": f"{how} network ({settings.denoiser}), on {job.components['data'].name} "
        f"{dimensions(first.grid.shape)} at an acceleration of {first.pattern.acceleration:.2g}",
        "headline": [score, f"{score}_start", f"{score}_baseline", "ssim", "best_step"],
        "axes": "c" * (result.image.ndim > scan.grid.ndim) + scan.grid.axes,
    }
