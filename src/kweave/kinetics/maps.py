"""Parameter maps: their flags, their curves, and how they agree with a truth."""

import torch
from torch import Tensor

from kweave.kinetics.exam import Exam
from kweave.kinetics.fits import Fit, Flag
from kweave.kinetics.models import Tracer

Maps = dict[str, Tensor]
# A voxel's residual may be this many times what noise would leave.
_MISFIT = 2.5


def scattered(voxels: Fit, body: Tensor) -> tuple[Maps, Tensor]:
    """Return the maps and the flags of the fits of the voxels in a mask."""
    flags = torch.full(body.shape, Flag.BACKGROUND, dtype=torch.uint8)
    flags[body] = voxels.flags
    blank, values = torch.full(body.shape, torch.nan), voxels.parameters | {"rmse": voxels.rmse}
    return {name: blank.masked_scatter(body, v.float()) for name, v in values.items()}, flags


def flagged(tracer: Tracer, maps: Maps, body: Tensor) -> tuple[Maps, Tensor]:
    """Flag the maps of a `Parametric` fit, and blank the values that mean nothing."""
    exam, flags = tracer.exam, torch.full(body.shape, Flag.FITTED, dtype=torch.uint8)
    for name, values in tracer.unknowns(maps).items():
        if (parameter := tracer.parameters[name]).high > parameter.low:
            flags[values >= (1 - 1e-6) * parameter.high] = Flag.AT_LIMIT
    flags[inflow(maps) + maps.get("vp", 0) == 0] = Flag.NO_ENHANCEMENT
    flags[maps["misfit"] > _MISFIT] = Flag.MISFIT
    flags[maps["misfit"].isnan()] = Flag.OUTSIDE_MODEL
    for known in (exam.t1, exam.b1):
        if isinstance(known, Tensor) and exam.sequence is not None:
            flags[known.isnan().cpu()] = Flag.INVALID
    flags[~body] = Flag.BACKGROUND
    step = torch.full((1,), 1e-3).double()  # mM, to turn a change of signal into one of those
    slope = (tracer.signal(step, {k: m.cpu() for k, m in tracer.known.items()}) - 1) / step
    maps = maps | {"rmse": (maps["rmse"] / slope).float()}
    # Without leakage there is no washout to time.
    maps |= {k: maps[k].where(inflow(maps) > 0, torch.nan) for k in ("kep", "k2") if k in maps}
    blank = (flags == Flag.INVALID) | (flags == Flag.BACKGROUND)
    return {name: m.masked_fill(blank, torch.nan) for name, m in maps.items()}, flags


def inflow(maps: Maps) -> Tensor:
    """Return the rate at which tracer enters the tissue."""
    return maps["ktrans"] if "ktrans" in maps else maps["k1a"] + maps["k1p"]


def voxel_curves(tracer: Tracer, signal: Tensor, maps: Maps, flags: Tensor) -> Tensor:
    """Return (2, time, *space): the concentration in each fitted voxel, and the model's."""
    fitted = (flags <= Flag.AT_LIMIT) | (flags == Flag.MISFIT)
    values = {name: m[fitted].double().nan_to_num(0)[:, None] for name, m in maps.items()}
    curves = torch.full((2, *signal.shape), torch.nan)
    if fitted.any():
        curves[0, fitted] = tracer.exam.concentration(signal, fitted).float()
        curves[1, fitted] = tracer.concentration(tracer.unknowns(values))[:, 0].float()
    return curves.movedim(-1, 1)


def scores(exam: Exam, maps: Maps) -> dict[str, float]:
    """Return the `agreement` of each map with its truth, over the exam's first region."""
    if (region := next(iter(exam.regions.values()), None)) is None:
        return {}
    uniform = {name: torch.full(region.shape, value) for name, value in exam.truth.items()}
    found: dict[str, float] = {}
    for name, truth in (uniform | exam.true_maps).items():
        inside = region.cpu() & truth.cpu().isfinite()
        if name in maps and (true := truth.cpu()[inside]).any():
            # A volume fraction cannot exceed 1, whichever method has fitted it.
            values = maps[name].clamp_max(1) if name in ("ve", "vp") else maps[name]
            found |= {f"{name}_{k}": v for k, v in agreement(values[inside], true).items()}
    return found


def agreement(estimate: Tensor, truth: Tensor) -> dict[str, float]:
    """Return ‖e − t‖/‖t‖, the relative error of the mean, and Lin's (1989) concordance.

    A voxel without a value counts as 0. A uniform truth has no concordance.

    Examples
    --------
    >>> agreement(torch.tensor([6.0, 8.0]), torch.tensor([3.0, 4.0]))["voxel_error"]
    1.0
    """
    e, t = estimate.double().nan_to_num(0, 0, 0), truth.double()
    found = {"voxel_error": (e - t).norm() / t.norm(), "bias": e.mean() / t.mean() - 1}
    if t.max() > t.min():
        spread = e.var(correction=0) + t.var(correction=0) + (e.mean() - t.mean()) ** 2
        found["concordance"] = 1 - (e - t).square().mean() / spread
    return {name: float(value) for name, value in found.items()}
