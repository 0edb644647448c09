"""From any option of ``data`` to its acquisitions."""

from collections.abc import Iterator

from kweave.components.scanner import choose_pattern, simulator
from kweave.errors import InputError
from kweave.pipeline import Acquisition, Job, Phantom, Truth


def acquisitions(job: Job) -> Iterator[tuple[Acquisition, Truth | None]]:
    """Yield those of the job's source, or the simulated scan of its phantom."""
    source = job.build("data")
    source = job.build("lesion", source=source) or source
    if hasattr(source, "acquisitions"):
        yield from source.acquisitions()
    elif hasattr(source, "acquire"):  # see components/released.py
        found = source.acquire(job)
        yield found if isinstance(found, tuple) else (found, None)
    elif isinstance(source, Phantom):
        yield simulator(job).scan(source, choose_pattern(job, source.grid, source.fov))
    else:
        name = job.components["data"].name
        raise InputError(f"data={name} holds nothing to reconstruct: try task=fit.")
