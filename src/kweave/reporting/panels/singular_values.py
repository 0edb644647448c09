"""The singular values of each LORAKS matrix, and where the rank cuts them."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 50


def panels(result: Result) -> Iterator[Panel]:
    result = result.middle_slice()
    letters = [m for m in "cgs" if f"loraks_{m}_singular_values" in result.arrays]
    if not letters:
        return
    canvas, (row,) = figure(len(letters))
    for ax, letter in zip(row, letters, strict=True):
        values, title = result.arrays[f"loraks_{letter}_singular_values"], letter.upper()
        ax.plot(np.arange(1, len(values) + 1), values, ".-", markersize=4)
        if (rank := result.metrics.get(f"loraks_{letter}_rank")) is not None:
            given = result.config["regularizer"][f"loraks_{letter}"]["rank"] is not None
            title += f": rank {rank:.0f} of {len(values)}{'' if given else ', from the data'}"
            ax.axvline(rank + 0.5, color="C3")
            ax.axvspan(rank + 0.5, len(values) + 0.5, color="C3", alpha=0.08)
        ax.set(title=title, xlabel="index", ylabel="relative to the largest")
        if values.any():
            ax.set_yscale("log", nonpositive="mask")
    caption = "Of the reconstruction's matrix. LORAKS penalizes those to the right of the cut."
    yield Panel("singular_values", "Singular values", canvas, caption, wide=len(letters) > 1)
