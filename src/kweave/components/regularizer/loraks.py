"""The LORAKS options of ``regularizer``, whose regime depends on the rest of the job."""

from collections.abc import Callable
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt

from kweave.components.solver import is_direct
from kweave.errors import InputError
from kweave.operators.liftings import CMatrix, GMatrix, Lifting, SMatrix
from kweave.pipeline import Findings, Job, Model
from kweave.regularizers.loraks import Loraks
from kweave.solvers.loraks_steps import sampling_mask
from kweave.traits import declares

# Single precision cannot tell a smaller weight from the limit in which samples are kept.
_VANISHING = 1e-6
# The weight where samples cannot be kept exactly.
_WEIGHT = 2.0
# The eigenvectors of a larger Gram matrix take many seconds an iteration.
_MOST_COLUMNS = 4096


def _component(matrix: type[Lifting]) -> Callable[..., Loraks]:
    @declares("low_rank")
    def penalty(
        job: Job,
        findings: Findings,
        model: Model,
        *,
        radius: PositiveInt,
        rank: PositiveInt | Annotated[float, Field(gt=0, lt=1)] | None,
        weight: NonNegativeFloat | None,
    ) -> Loraks:
        return _penalty(job, findings, model, matrix(model.grid, radius, job.device), rank, weight)

    return penalty


loraks_c, loraks_g, loraks_s = map(_component, (CMatrix, GMatrix, SMatrix))


def _penalty(
    job: Job,
    findings: Findings,
    model: Model,
    lifting: Lifting,
    rank: float | None,
    weight: float | None,
) -> Loraks:
    """Keep the measured samples if the model allows it, and no regularizer has a real weight."""
    name = f"loraks_{lifting.letter}"
    if rank is not None:
        rank = max(1, round(rank * lifting.columns if rank < 1 else rank))
    if direct := is_direct(job.components["solver"].name):  # such a run is for the singular values
        findings.info.setdefault("headline", []).append(f"{name}_effective_rank")
    _check_size(f"regularizer.{name}", lifting, rank)
    mask = sampling_mask(model.operator)
    weights = {key: c.settings.get("weight") for key, c in job.regularizers.items()}
    active = {key: value for key, value in weights.items() if value != 0}
    vanishing = all(
        job.regularizers[k].has("low_rank") and (w or 0) < _VANISHING for k, w in active.items()
    )
    if mask is not None and vanishing:
        if mask.all() and not direct:
            job.note(
                "every sample is measured and kept, so LORAKS changes nothing. "
                f"To denoise, set a weight: regularizer.{name}.weight=10."
            )
        largest = max(filter(None, active.values()), default=1.0)
        return Loraks(1.0 if weight is None else weight / largest, lifting, rank, exact=True)
    if weight is None:
        weight = _WEIGHT
        job.decide("regularizer", **{name: {"weight": weight}})
        job.note(
            "samples are kept exactly only with Cartesian sampling, no maps and no other weight: "
            f"using regularizer.{name}.weight={weight}."
        )
    return Loraks(weight, lifting, rank)


def _check_size(setting: str, lifting: Lifting, rank: int | None) -> None:
    rows, columns = lifting.out_shape
    found = f"at {setting}.radius={lifting.radius} the matrix has {columns} columns"
    if columns > min(rows, _MOST_COLUMNS):
        limit = f"only {rows} rows" if columns > rows else f"at most {_MOST_COLUMNS} are practical"
        fewer = ", or keep fewer channels with coils.compress" * (lifting.channels > 1)
        raise InputError(f"{found}, and {limit}. Lower the radius{fewer}.")
    if rank is not None and rank >= columns:
        raise InputError(
            f"{setting}.rank={rank} constrains nothing: {found}. "
            f"Choose a rank under {columns}, or null to have it chosen from the data."
        )
