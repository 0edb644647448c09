"""Fits of the tracer models to any number of concentration curves."""

import math
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.kinetics.inputs import Input
from kweave.kinetics.projection import Columns, variable_projection

#: The range of the outflow rate, in 1/min.
RATES = (0.01, 60.0)
_TABLE_RATES, _TABLE_DELAY = 96, 0.25
_GRID_RATES, _GRID_DELAYS = 24, 12
# Row k holds the cubic that is 1 at the k-th of the points −1, 0, 1, 2 and 0 at the others.
_LAGRANGE = torch.linalg.inv(torch.linalg.vander(torch.arange(-1.0, 3.0).double())).T


class Flag(IntEnum):
    """How a curve's fit went. The parameters are NaN, except for the first two."""

    FITTED = 0
    AT_LIMIT = 1
    NO_ENHANCEMENT = 2
    INVALID = 3
    BACKGROUND = 4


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
    log_rates = _log_rates(rates, time)
    tables = [_Table(aif, time, log_rates, max_delay)]
    if extended:
        tables.append(_Table(aif, time, None, max_delay))
    # Without a delay, all columns lie in a space of some 20 dimensions, however long the curves.
    span = None if max_delay else _span(torch.cat([table.rows for table in tables]))
    for table in tables:
        table.rows = table.rows if span is None else table.rows @ span

    def columns(parameters: Tensor) -> Tensor:
        return torch.stack([table(*parameters.T) for table in tables], 1)

    axes = [_grid(log_rates[0], log_rates[-1], _GRID_RATES, time)]
    axes += [_grid(0, max_delay, _GRID_DELAYS, time)] if max_delay else []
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
    log_rates = _log_rates(rates, time)
    artery = _Table(aif, time, log_rates, max_delay)
    vein = _Table(portal, time, log_rates, 2 * max_delay)

    def columns(parameters: Tensor) -> Tensor:
        log_rate, delay, lag = parameters.T
        arterial, venous = artery(log_rate, delay), vein(log_rate, delay + lag)
        arterial = torch.cat([arterial, torch.zeros_like(arterial[:, :1])], 1)
        return torch.stack([arterial, venous[:, [0, 1, 2, 2]]], 1)

    delays = _grid(0, max_delay, _GRID_DELAYS, time)
    outflows = _grid(log_rates[0], log_rates[-1], _GRID_RATES, time)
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


class _Table:
    """An input's response at the sample times, for any rate and delay, by cubic interpolation.

    Without `log_rates`, it holds the input itself.
    """

    def __init__(
        self, source: Input, time: Tensor, log_rates: Tensor | None, longest: float
    ) -> None:
        step = _TABLE_DELAY / (8 if log_rates is None else 1)  # the input itself has corners
        count = max(4, math.ceil(longest / step) + 1) if longest else 1
        self.delays = _grid(0, longest, count, time)
        self.log_rates = self.delays[:1] if log_rates is None else log_rates
        since = time - self.delays[:, None]
        rows = (
            source(since)
            if log_rates is None
            else source.convolved(log_rates.exp()[:, None], since)
        )
        self.rows = rows.reshape(-1, len(time))
        if not self.rows.max() > 0:
            raise InputError(
                f"an input function is never positive between {time[0]:g} s and {time[-1]:g} s, "
                "so nothing can enhance."
            )

    def __call__(self, log_rate: Tensor, delay: Tensor | None = None) -> Tensor:
        """Return (curve, order, time): the values, and their derivative in each argument."""
        rows, weights = _stencil(self.log_rates, log_rate)
        if delay is not None:
            columns, across = _stencil(self.delays, delay)
            rows = (rows[..., None] * len(self.delays) + columns[:, None]).flatten(1)
            weights = (weights[:, [0, 1, 0], :, None] * across[:, [0, 0, 1], None]).flatten(2)
        return weights @ torch.nn.functional.embedding(rows, self.rows)


def _stencil(knots: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the even knots around each x, and their weights in a value and in a derivative."""
    if len(knots) == 1:
        return torch.zeros_like(x).long()[:, None], x.new_tensor([[1], [0]]).expand(len(x), 2, 1)
    step = knots[1] - knots[0]
    position = (x - knots[0]) / step
    second = position.floor().clamp(1, len(knots) - 3)
    u, one = position - second, torch.ones_like(x)
    powers = [one, u, u**2, u**3, 0 * one, one / step, 2 * u / step, 3 * u**2 / step]
    weights = torch.stack(powers, 1).view(-1, 2, 4) @ _LAGRANGE.to(x).T
    return second.long()[:, None] + torch.arange(-1, 3, device=x.device), weights


def _span(rows: Tensor) -> Tensor:
    """Return orthonormal columns that span the rows, to far below the table's error."""
    _, sizes, directions = torch.linalg.svd(torch.nn.functional.normalize(rows), False)
    return directions[sizes > 1e-8 * sizes[0]].T


def _log_rates(rates: tuple[float, float], time: Tensor) -> Tensor:
    if not 0 < rates[0] < rates[1]:
        raise InputError(f"the range of rates must be positive and rise, not {list(rates)}.")
    return _grid(math.log(rates[0]), math.log(rates[1]), _TABLE_RATES, time)


def _grid(first: Tensor | float, last: Tensor | float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64, device=like.device)
