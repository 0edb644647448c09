"""``task=reconstruct``."""

from collections.abc import Iterable, Iterator

import torch

from kweave.clock import timed
from kweave.components.data.source import acquisitions
from kweave.components.reconstruction import configured
from kweave.pipeline import Acquisition, Estimate, Job, Reconstruction, Truth
from kweave.reporting.metrics import border_error, quality
from kweave.sampling.pixels import PixelPattern


@torch.no_grad()
def reconstruct(job: Job) -> None:
    reconstruct_all(job, acquisitions(job))


def reconstruct_all(job: Job, source: Iterable[tuple[Acquisition, Truth | None]]) -> None:
    """Reconstruct each slice, score and fit their stack, and put it into the job's result."""
    kinetics = job.build("kinetics")
    checks, signal = ([kinetics.check], kinetics.stage) if kinetics else ([], None)
    slices = _slices(job, configured(job, *checks, signal=signal), source)
    estimate, ndim, count = Estimate.stack(slices), slices[0].grid.ndim, slices[0].place.count
    if estimate.interrupted:
        job.interrupted = True
    if job.interrupted and "slices" in estimate.info and len(slices) < count:
        job.note(f"{len(slices)} of {count} slices were reconstructed; the rest are zero.")
    del slices
    job.save(image=estimate.image)
    if estimate.reference is not None:
        job.save(reference=estimate.reference)
        with timed(estimate.metrics, "check"):
            job.result.metrics |= quality(job.result.image, job.result.arrays["reference"], ndim)
    job.result.history[:] = estimate.history
    job.keep(estimate)
    _describe(job, estimate)
    if kinetics:
        job.keep(kinetics.fit(estimate))


def _slices(
    job: Job, reconstruction: Reconstruction, source: Iterable[tuple[Acquisition, Truth | None]]
) -> list[Estimate]:
    """Return the estimates, or after Ctrl-C those that there are."""
    slices: list[Estimate] = []

    def observe(row: dict[str, float], max_iter: int) -> None:
        if row["iteration"] == 1:
            place, title = acquisition.place, job.components["solver"].name
            bar.set_description(title + f", slice {place.index + 1}/{place.count}" * place.stacked)
            bar.reset(max_iter)
        job.record(row)
        bar.set_postfix({k: row[k] for k in ("cost", "nrmse") if k in row}, refresh=False)
        bar.update()

    try:
        with job.progress("preparing", None) as bar:
            for acquisition, truth in _read(job, source):
                simulated = truth is not None and truth.coil_images is None
                if simulated and job.settings.simulation.refine == 1:
                    job.result.info["own_grid"] = True
                estimate = reconstruction(acquisition, truth=truth, observe=observe)
                slices.append(estimate := estimate.cropped(acquisition.crop))
                if isinstance(acquisition.pattern, PixelPattern) and estimate.reference is not None:
                    estimate.metrics |= border_error(
                        estimate.image.numpy(), estimate.reference.numpy()
                    )
                if estimate.interrupted:
                    break
    except KeyboardInterrupt:
        if not slices:
            raise
        job.interrupted = True
    return slices


def _read(
    job: Job, source: Iterable[tuple[Acquisition, Truth | None]]
) -> Iterator[tuple[Acquisition, Truth | None]]:
    """Yield what the source does, and time it."""
    acquired = iter(source)
    while True:
        with timed(job.result.metrics, "read"):
            found = next(acquired, None)
        if found is None:
            return
        yield found


def _describe(job: Job, estimate: Estimate) -> None:
    """Save what the summary and the report say about the run."""
    names, count = {g: c.name for g, c in job.components.items()}, estimate.info.get("slices")
    title = (
        f"{names['data']} {estimate.description}, {names['sampling']} sampling, "
        f"{' + '.join(job.regularizers) or 'no regularizer'}, {names['solver']}"
    )
    title = f"{count} slices of {title}" if count else title
    job.result.info |= {"title": title, **estimate.layout()}
