"""A tumour with a mottled rim and a dead core, among enhancing scalp, muscle and vessels."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from kweave.kinetics.inputs import Input
from kweave.kinetics.responses import Responses, log_rate_grid
from kweave.operators.base import Shape
from kweave.phantoms.brain import brain_labels
from kweave.phantoms.geometry import coordinates, ellipsoid, random_field
from kweave.phantoms.tissues import PROTON_DENSITY, T1, Tissue

# Ktrans (1/min), ve and vp of the tissues that take up contrast. The brain has only its blood.
_NORMAL = {
    Tissue.GREY: (0.0, 0.2, 0.025),
    Tissue.WHITE: (0.0, 0.2, 0.012),
    Tissue.GLIAL: (0.0, 0.2, 0.02),
    Tissue.SKIN: (0.1, 0.3, 0.02),
    Tissue.FAT: (0.02, 0.1, 0.005),
    Tissue.MUSCLE: (0.06, 0.12, 0.015),
    Tissue.CONNECTIVE: (0.08, 0.2, 0.03),
}
# Seconds by which the bolus may come later than in the artery.
_LATEST = 4.0


def tumour_maps(shape: Shape, seed: int, hematocrit: float = 0.45) -> dict[str, Tensor]:
    """Return ``m0``, ``t1``, ``ktrans``, ``ve``, ``vp`` and ``delay``, and two masks.

    ``tumour`` is the enhancing rim, and ``artery`` a vessel of pure blood without delay.
    """
    labels, rng = brain_labels(shape, seed).long(), np.random.default_rng([seed, 2])
    points = coordinates(shape)

    def varied(spread: float, high: float, low: float = 0.0) -> Tensor:
        return torch.exp(spread * random_field(points, rng, high, low))

    table = torch.tensor([_NORMAL.get(tissue, (0.0, 0.2, 0.0)) for tissue in Tissue])
    ktrans, ve, vp = (values * varied(0.2, 5) for values in table[labels].unbind(-1))
    maps = {
        "m0": PROTON_DENSITY[labels] * varied(0.02, 10),
        "t1": T1[labels].clamp_min(0.3) * varied(0.05, 3),
    }
    maps |= {"ktrans": ktrans, "ve": ve, "vp": vp}
    maps["delay"] = _LATEST * torch.sigmoid(1.5 * random_field(points, rng, 3))

    def paint(where: Tensor, **values: Tensor | float) -> None:
        for name, value in values.items():
            maps[name] = torch.where(where, value, maps[name])

    side = rng.choice([-1, 1])
    centre = (0.0, rng.uniform(-0.3, 0.3), side * rng.uniform(0.27, 0.33))[-len(shape) :]
    depth = ellipsoid(points, centre, rng.uniform(0.2, 0.26, len(shape)).tolist()) * varied(0.08, 6)
    core = depth * varied(0.15, 9) < 0.45
    paint(depth < 1, m0=0.85, t1=1.3 * varied(0.1, 6), ktrans=0.25 * varied(0.4, 14, 3))
    paint(depth < 1, ve=(0.3 * varied(0.25, 10, 2)).clamp_max(0.8), vp=0.04 * varied(0.4, 12, 2))
    paint(core, m0=0.95, t1=2.0, ktrans=0.01, ve=0.6, vp=0.0)
    blood = {"m0": 0.9, "t1": 1.65, "ktrans": 0.0, "vp": 1 - hematocrit}
    places = [(-0.35, -0.3 * side, 0.045, 0.0), (0.68, 0.0, 0.04, _LATEST)]
    places += [(y, side * x, 0.018, 2.0) for y, x in rng.uniform(-0.5, (0.5, -0.1), (4, 2))]
    vessels = [(ellipsoid(points[-2:], (y, x), (r, r)) < 1) & (labels > 0) for y, x, r, _ in places]
    for vessel, (*_, delay) in reversed(list(zip(vessels, places, strict=True))):
        paint(vessel, delay=delay, **blood)
    return maps | {"tumour": (depth < 1) & ~core, "artery": vessels[0]}


def tumour_curves(
    maps: Mapping[str, Tensor], time: Tensor, aif: Input, flow: float | None
) -> Tensor:
    """Return (*space, time) concentrations by the extended Tofts model.

    With a plasma `flow` (1/min), they follow the two-compartment exchange model instead, with the
    same Ktrans, ve and vp (Sourbron and Buckley 2011). Vessels stay as they are.
    """
    log_rates = log_rate_grid((1e-3, 3e3), time)
    tissue, plasma = (Responses(aif, time, rates, _LATEST) for rates in (log_rates, None))
    inside = maps["m0"] > 0
    ktrans, ve, vp, delay = (maps[k][inside].double() for k in ("ktrans", "ve", "vp", "delay"))

    def response(amplitude: Tensor, rate: Tensor) -> Tensor:
        log_rate = rate.clamp_min(1e-30).log().clamp(log_rates[0], log_rates[-1])
        return amplitude[:, None] * tissue(log_rate, delay)[:, 0]

    curves = response(ktrans, ktrans / ve) + vp[:, None] * plasma(delay, delay)[:, 0]
    if flow is not None:
        inflow = torch.clamp_min(1.2 * ktrans, flow)
        exchange, vp = ktrans * inflow / (inflow - ktrans), vp.clamp_min(1e-3)
        total, product = (inflow + exchange) / vp + exchange / ve, inflow * exchange / (vp * ve)
        fast = (total + (total**2 - 4 * product).sqrt()) / 2
        slow = product / fast
        share = (inflow / vp - slow) / (fast - slow)
        richer = response(inflow * share, fast) + response(inflow * (1 - share), slow)
        curves = torch.where(ktrans[:, None] > 0, richer, curves)
    series = curves.new_zeros(*inside.shape, len(time))
    series[inside] = curves.clamp_min(0)
    return series
