"""The job's sampling and its simulator."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from kweave.components.field import scanner_field
from kweave.io.geometry import Lengths
from kweave.operators.base import Shape
from kweave.operators.grid import Grid
from kweave.pipeline import Job
from kweave.pipeline.budget import check_simulation
from kweave.pipeline.encoding import Encoding
from kweave.pipeline.simulate import Simulator
from kweave.sampling.pattern import Pattern


def choose_pattern(job: Job, grid: Grid, fov: Lengths | None, scan: object = None) -> Pattern:
    """Build the job's sampling. Its component may ask for any of these, and for ``shape``."""
    if scan is None:  # a scan is checked before it is read
        check_simulation(job, grid, early=True)
    pattern = job.build("sampling", shape=grid.spatial, grid=grid, fov=fov, scan=scan)
    timing = job.settings.sampling
    if pattern.dwell is None:
        pattern = replace(pattern, dwell=timing.dwell)
    if scan is None:
        check_simulation(job, grid, pattern)
    return replace(pattern, echo_time=timing.echo_time or pattern.echo_time).to(
        job.device, job.dtype
    )


def default_sampling(job: Job, name: str) -> None:
    """Let ``sampling=auto`` mean this option, with the keys that were given for it."""
    if (sampling := job.components["sampling"]).automatic:
        job.decide(
            "sampling", name, **{k: v for k, v in sampling.settings.items() if v is not None}
        )


def encoding(job: Job) -> Encoding:
    return Encoding(job.settings.fourier.backend, job.settings.fourier.tolerance)


def simulator(job: Job) -> Simulator:
    def maps(shape: Shape) -> Tensor | None:
        if (coils := job.components["coils"]).automatic:
            job.decide("coils", "birdcage", **coils.settings)
        found = job.build("coils").simulate(shape)
        return None if found is None else job.tensor(found)

    settings, field = job.settings, partial(scanner_field, job)
    return Simulator(
        encoding(job), maps, field, settings.simulation, settings.noise.snr_db, job.rng, job.tensor
    )
