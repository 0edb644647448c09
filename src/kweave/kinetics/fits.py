"""Fits of the tracer models to any number of concentration curves."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.kinetics.inputs import Input
from kweave.kinetics.projection import Columns, variable_projection
from kweave.kinetics.responses import Responses, even_grid, log_rate_grid

#: The range of the outflow rate, in 1/min.
RATES = (0.01, 60.0)
_GRID_RATES, _GRID_DELAYS = 24, 12


class Flag(IntEnum):
    """How a curve's fit went. The parameters are NaN, except for the first two and a misfit."""

    FITTED = 0
    AT_LIMIT = 1
    NO_ENHANCEMENT = 2
    INVALID = 3
    BACKGROUND = 4
    MISFIT = 5
    OUTSIDE_MODEL = 6


@dataclass(frozen=True)
class Fit:
    """Each parameter by name, the root-mean-square residual, and a `Flag`, for each curve."""

    parameters: dict[str, Tensor]
    rmse: Tensor
    flags: Tensor


def fit_tofts(
    time: Tensor,
    curves: Tensor,
    aif: Input,
    extended: bool = False,
    rates: tuple[float, float] = RATES,
    max_delay: float = 0.0,
) -> Fit:
    """Fit `ktrans`, `kep` and `ve`; `vp` if `extended`; and `delay` if `max_delay` allows one."""
    log_rates = log_rate_grid(rates, time)
    tables = [Responses(aif, time, log_rates, max_delay)]
    if extended:
        tables.append(Responses(aif, time, None, max_delay))
    # Without a delay, all columns lie in a space of some 20 dimensions, however long the curves.
    span = None if max_delay else _span(torch.cat([table.rows for table in tables]))
    for table in tables:
        table.rows = table.rows if span is None else table.rows @ span

    def columns(parameters: Tensor) -> Tensor:
        return torch.stack([table(*parameters.T) for table in tables], 1)

    axes = [even_grid(log_rates[0], log_rates[-1], _GRID_RATES, time)]
    axes += [even_grid(0, max_delay, _GRID_DELAYS, time)] if max_delay else []
    # Fast washout looks like plasma, so the extended model starts from three ranges of the rate.
    nodes = torch.cartesian_prod(*axes).view(3 if extended else 1, -1, len(axes))
    found, amplitudes, rmse, flags = _fit(time, curves, columns, nodes, span)
    ktrans, kep = amplitudes[..., 0], found[..., 0].exp()
    # Without leakage there is no washout to time.
    parameters = {"ktrans": ktrans, "kep": kep.where(ktrans > 0, torch.nan), "ve": ktrans / kep}
    parameters |= {"vp": amplitudes[..., 1]} if extended else {}
    return Fit(parameters | ({"delay": found[..., 1]} if max_delay else {}), rmse, flags)


def fit_dual_input(
    time: Tensor,
    curves: Tensor,
    aif: Input,
    portal: Input,
    rates: tuple[float, float] = RATES,
    max_delay: float = 20.0,
) -> Fit:
    """Fit `k1a`, `k1p`, `k2`, `tau_a` and `tau_p`, none of them negative.

    `max_delay` bounds τ_a, and also the lag τ_p − τ_a, whose sign keeps the delays in order.
    """
    log_rates = log_rate_grid(rates, time)
    artery = Responses(aif, time, log_rates, max_delay)
    vein = Responses(portal, time, log_rates, 2 * max_delay)

    def columns(parameters: Tensor) -> Tensor:
        log_rate, delay, lag = parameters.T
        arterial, venous = artery(log_rate, delay), vein(log_rate, delay + lag)
        arterial = torch.cat([arterial, torch.zeros_like(arterial[:, :1])], 1)
        return torch.stack([arterial, venous[:, [0, 1, 2, 2]]], 1)

    delays = even_grid(0, max_delay, _GRID_DELAYS, time)
    outflows = even_grid(log_rates[0], log_rates[-1], _GRID_RATES, time)
    # The delays have local minima, so the fit starts from four ranges of the lag.
    nodes = torch.cartesian_prod(delays, delays, outflows)
    found, amplitudes, rmse, flags = _fit(time, curves, columns, nodes.flip(1).view(4, -1, 3))
    (log_rate, delay, lag), (k1a, k1p) = found.unbind(-1), amplitudes.unbind(-1)
    parameters = {"k1a": k1a, "k1p": k1p, "k2": log_rate.exp()}
    parameters["tau_a"] = delay.where(k1a > 0, torch.nan)
    parameters["tau_p"] = (delay + lag).where(k1p > 0, torch.nan)
    return Fit(parameters | {"arterial_fraction": k1a / (k1a + k1p)}, rmse, flags)


def _fit(
    time: Tensor, curves: Tensor, columns: Columns, nodes: Tensor, span: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the parameters, the amplitudes, the residual and the flag of each curve."""
    unknowns = nodes.shape[-1] + columns(nodes[0, :1]).shape[1]
    if curves.shape[-1:] != time.shape or len(time) <= unknowns:
        raise InputError(
            f"the model needs {unknowns + 1} or more samples, each with its time, but there are "
            f"{curves.shape[-1]} samples and {len(time)} times."
        )
    flat = curves.reshape(-1, len(time)).double()
    energy = flat.norm(dim=1).square()
    valid = energy.isfinite()
    inside = (flat if span is None else flat @ span).where(valid[:, None], 0)
    found, amplitudes, residual = variable_projection(inside, columns, nodes)
    residual = (residual + energy - inside.norm(dim=1).square()).clamp_min(0)
    flags = torch.full_like(valid, Flag.FITTED, dtype=torch.uint8)
    slowest, highest = nodes[..., 0].min(), nodes.amax((0, 1))
    flags[(found[:, 0] <= slowest) | (found >= highest).any(1)] = Flag.AT_LIMIT
    # The model must beat a constant, by three deviations of the noise.
    gain = energy - flat.sum(1).square() / len(time) - residual
    flags[gain <= 9 * residual / (len(time) - unknowns) + 1e-12 * energy] = Flag.NO_ENHANCEMENT
    flags[~valid] = Flag.INVALID
    found[flags > Flag.AT_LIMIT] = amplitudes[flags > Flag.AT_LIMIT] = torch.nan
    shape = curves.shape[:-1]
    return (
        found.view(*shape, found.shape[-1]),
        amplitudes.view(*shape, amplitudes.shape[-1]),
        (residual / len(time)).sqrt().where(valid, torch.nan).view(shape),
        flags.view(shape),
    )


def _span(rows: Tensor) -> Tensor:
    """Return orthonormal columns that span the rows, to far below the table's error."""
    _, sizes, directions = torch.linalg.svd(torch.nn.functional.normalize(rows), False)
    return directions[sizes > 1e-8 * sizes[0]].T
