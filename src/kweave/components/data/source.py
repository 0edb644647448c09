"""From any option of ``data`` to its acquisitions."""

from collections.abc import Iterator
from typing import Any

from kweave.components.scanner import choose_pattern, simulator
from kweave.errors import InputError
from kweave.pipeline import Acquisition, Job, Phantom, Truth


def opened(job: Job) -> Any:
    """Return the job's source, or its phantom."""
    source = job.build("data")
    return job.build("lesion", source=source) or source


def acquisitions(job: Job, source: Any = None) -> Iterator[tuple[Acquisition, Truth | None]]:
    """Yield those of the job's source, or the simulated scan of its phantom."""
    source = opened(job) if source is None else source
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
