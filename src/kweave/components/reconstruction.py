"""The `Reconstruction` that a config describes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from kweave.components.coils import calibrated
from kweave.components.field import with_field
from kweave.components.scanner import encoding
from kweave.components.solver import chosen_method
from kweave.pipeline import Job, Reconstruction
from kweave.pipeline.reconstruction import Step

#: The groups whose components return a changed acquisition, and those that return a changed model.
PREPARATIONS, STAGES = ("delays", "binning"), ("gating", "motion", "basis", "support")


def configured(job: Job, *checks: Step, signal: Step | None = None) -> Reconstruction:
    """Bind the job's components.

    `checks` see the sorted acquisition, before any costly step. The stage of a `signal` model
    follows the time basis.
    """

    def steps(groups: Sequence[str]) -> list[Step]:
        return [partial(job.build, group) for group in groups]

    return Reconstruction(
        partial(chosen_method, job),
        encoding(job),
        preparations=[
            *steps(PREPARATIONS),
            *checks,
            partial(with_field, job),
            partial(calibrated, job),
        ],
        stages=[*steps(STAGES[:-1]), *filter(None, [signal]), *steps(STAGES[-1:])],
        registration=partial(_register, job),
        race=partial(job.build, "race"),
        strength=job.settings.strength,
        normalize=job.settings.normalize,
        monitor=job.settings.monitor,
        check=True,
    )


def _register(job: Job, **context: Any) -> Any:
    if job.components["registration"].automatic:
        job.decide("registration", "flow")
    return job.build("registration", **context)
