"""An estimate of a job's peak memory, made before its first large array."""

import math

from kweave.errors import dimensions
from kweave.io.memory import require_memory
from kweave.operators.grid import Grid
from kweave.pipeline.job import Job


def check_simulation(job: Job, grid: Grid) -> None:
    """Refuse to simulate an object on `grid` if the job's coils and sampling would not fit."""
    coils, sampling = job.components["coils"].settings, job.components["sampling"].settings
    samples = None
    if not job.components["sampling"].has("cartesian"):
        counts = (sampling.get(key) for key in ("shots", "samples"))
        samples = math.prod(n for n in counts if isinstance(n, int))
    advice = "Lower data.shape, coils.count, simulation.refine or the number of samples."
    check_job(job, grid, coils.get("count", 1), samples, advice, job.settings.simulation.refine)


def check_job(
    job: Job,
    grid: Grid,
    coils: int,
    samples: int | None,
    advice: str,
    refine: int = 1,
    besides: int = 0,
) -> None:
    """Refuse a job that would not fit.

    `samples` counts a trajectory's points, if it has one, and `besides` any other complex values.
    """
    subject = f"a {dimensions(grid.shape)} image with {coils} coil{'s' * (coils > 1)}"
    if samples is not None and samples > 1:
        subject += f" and {samples:,} samples"
    values = peak_values(grid, coils, samples, refine)
    values = besides + (values // 2 if job.components["solver"].has("frugal") else values)
    require_memory(job.dtype.itemsize * values, subject, advice)


def peak_values(grid: Grid, coils: int, samples: int | None, refine: int = 1) -> int:
    """Count the complex values that a default reconstruction holds at once.

    The factors are fitted to measured peaks, and err on the low side: a job that might fit runs.
    """
    pixels = math.prod(grid.shape)
    drawing = refine**grid.ndim * pixels * (4 * coils + 4)
    if samples is None:
        return max(drawing, pixels * (10 * coils + 40))
    kernel = 2 * 2**grid.ndim * math.prod(grid.spatial)  # the Toeplitz form doubles each axis
    return max(drawing, pixels * (7 * coils + 36) + kernel) + samples * (4 * coils + 4)
