"""Concentration curves with their fits, and the table of their parameters."""

import csv
import io
from collections.abc import Iterator, Sequence

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 20
_MOST_CURVES, _MOST_ROWS, _COLUMNS = 8, 50, 3


def panels(result: Result) -> Iterator[Panel]:
    if "curves" not in result.info:
        return
    arrays, labels = result.arrays, result.info["curves"]["labels"]
    time, shown = arrays["time"], labels[:_MOST_CURVES]
    unit = "relative enhancement" if result.info["curves"]["relative"] else "mM"
    columns = min(len(shown) + 1, _COLUMNS)
    canvas, grid = figure(columns, len(shown) // columns + 1, (11.4 / columns, 7.5 / columns))
    for k, (ax, label) in enumerate(zip(grid.flat, shown, strict=False)):
        if "curves_true" in arrays:
            ax.plot(time, arrays["curves_true"][k], color="black", label="truth")
        ax.plot(time, arrays["curves"][k], ".", markersize=4, label="measured")
        ax.plot(time, arrays["curves_fitted"][k], "--", label="fit")
        ax.set(xlabel="s", ylabel=unit)
        ax.set_title(label, parse_math=False)
    grid.flat[0].legend(frameon=False)
    inputs, *spare = grid.flat[len(shown) :]
    for name in ("aif", "portal"):
        if name in arrays:
            inputs.plot(time, arrays[name], label=name)
    inputs.set(title="Input", xlabel="s", ylabel="plasma")
    inputs.legend(frameon=False)
    for ax in spare:
        ax.set_axis_off()
    caption = f"The first {len(shown)} of {len(labels)}." * (len(labels) > len(shown))
    yield Panel("curves", "Curves", canvas, caption)

    header, *rows = csv.reader(io.StringIO(result.files["parameters.csv"].decode()))
    table: list[Sequence[object]] = [header]
    table += [[label, *map(float, values)] for label, *values in rows[:_MOST_ROWS]]
    caption = "Rates are in 1/min and delays in s. Flag 0 is a good fit. From parameters.csv."
    yield Panel("parameters", "Parameters", table, caption)
