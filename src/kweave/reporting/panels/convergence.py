"""The solver's history."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 60
_CURVES = {"cost": "Cost", "nrmse": "NRMSE", "change": "Relative change"}


def panels(result: Result) -> Iterator[Panel]:
    first = result.history[0] if len(result.history) > 1 else {}
    names = [name for name in _CURVES if name in first][:2]
    if "iteration" not in first or not names:
        return
    canvas, (row,) = figure(len(names), size=(3.0, 3.2))
    for ax, name in zip(row, names, strict=True):
        values = np.array([step.get(name, np.nan) for step in result.history])
        ax.plot([step["iteration"] for step in result.history], values)
        ax.set(title=_CURVES[name], xlabel="iteration")
        positive = values[values > 0]
        if positive.size and positive.max() > 10 * positive.min():
            ax.set_yscale("log", nonpositive="mask")
            # Minor ticks and typeset powers would take longer than the rest of the report.
            ax.minorticks_off()
            ax.yaxis.set_major_formatter("{x:g}")
    yield Panel("convergence", "Convergence", canvas, wide=False)
