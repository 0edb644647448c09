"""``task=reconstruct``."""

from collections.abc import Iterable

import torch

from kweave.clock import stages, timed
from kweave.components.data.contrasts import named
from kweave.components.reconstruction import fitted_model
from kweave.components.trained import compare_with_training
from kweave.pipeline import Estimate, Job
from kweave.reporting.metrics import quality
from kweave.runs.result import HEADLINE
from kweave.tasks.slices import Scanned, estimates


@torch.no_grad()
def reconstruct(job: Job) -> None:
    reconstruct_all(job)


def reconstruct_all(job: Job, source: Iterable[Scanned] | None = None) -> None:
    """Reconstruct each slice, score and fit their stack, and put it into the job's result."""
    model, slices = fitted_model(job.fork()), estimates(job, source)
    if not slices:  # under torchrun, rank 0 has them
        return
    estimate, ndim, count = Estimate.stack(slices), slices[0].grid.ndim, slices[0].place.count
    if estimate.interrupted:
        job.interrupted = True
    if job.interrupted and "slices" in estimate.info and len(slices) < count:
        job.note(f"{len(slices)} of {count} slices were reconstructed; the rest are zero.")
        if (folder := job.result.folder) is not None:
            job.note(f"to go on, repeat the command with hydra.run.dir={folder}.")
    del slices
    for stage in stages(job.metrics):  # this process's own: slices.csv has those of all
        estimate.metrics.pop(f"{stage}_seconds", None)
    job.save(image=estimate.image)
    if estimate.reference is not None:
        job.save(reference=estimate.reference)
        with timed(job.metrics, "check"):
            channels = "c" in estimate.grid.axes
            job.metrics |= quality(job.result.image, job.result.arrays["reference"], ndim, channels)
        if job.components["data"].has("scans"):  # its background is noise, which methods remove
            job.info["headline"] = [
                f"{name}_object" if name in ("nrmse", "psnr", "ssim") else name for name in HEADLINE
            ]
    job.result.history[:] = estimate.history
    job.keep(estimate)
    _describe(job, estimate)
    compare_with_training(job, estimate)
    if model:
        job.keep(model.fit(estimate))
    if not named(job):
        job.result.merge()


def _describe(job: Job, estimate: Estimate) -> None:
    """Save what the summary and the report say about the run."""
    names, count = {g: c.name for g, c in job.components.items()}, estimate.info.get("slices")
    title = (
        f"{names['data']} {estimate.description}, {names['sampling']} sampling, "
        f"{' + '.join(job.regularizers) or 'no regularizer'}, {names['solver']}"
    )
    title = f"{count} slices of {title}" if count else title
    job.info |= {"title": title, **estimate.layout()}
