"""``task=fit``, and ``data=curves``."""

from kweave.errors import InputError, dimensions
from kweave.io.curves import Curves, Decimal, read_curves
from kweave.tasks.job import Job
from kweave.tasks.simulate import Phantom


def fit(job: Job) -> None:
    source, kinetics, name = job.build("data"), job.build("kinetics"), job.components["data"].name
    if kinetics is None:
        raise InputError("task=fit needs a model: kinetics=tofts, extended_tofts or dual_input.")
    if isinstance(source, Curves):
        kinetics.fit_table(source)
        subject = f"{len(source.tissues)} curve{'s' * (len(source.tissues) > 1)}"
    elif isinstance(source, Phantom):
        source = job.build("lesion", source=source) or source
        exam = kinetics.prepare(source.grid, getattr(source, "exam", None))
        series = source.draw(source.grid.spatial)
        job.save(series=series.abs().float())
        job.result.info |= {"axes": source.grid.axes, "fov": source.fov}
        kinetics.fit_series(series, source.grid, exam)
        subject = f"{name} {dimensions(source.grid.shape)}"
    else:
        raise InputError(
            f"task=fit takes data=curves or a series as data=image. For data={name}, leave "
            "task=fit out: the reconstruction is then fitted."
        )
    job.result.info["title"] = f"{subject}, {job.components['kinetics'].name}"


def curves(job: Job, *, path: str, decimal: Decimal | None) -> Curves:
    """``data=curves``."""
    table = read_curves(file := job.input(path, "data.path"), decimal, "data.decimal")
    if not table.tissues:
        raise InputError(f"{file.name} has no column for a tissue, besides time and the inputs.")
    for note in table.notes:
        job.note(note)
    return table
