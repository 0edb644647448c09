"""The coil maps, where the residual lies, and the search for the strength."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure, planes, show
from kweave.runs.result import Result

RANK = 54


def panels(result: Result) -> Iterator[Panel]:
    result = result.middle_slice()
    arrays, metrics = result.arrays, result.metrics
    if (picture := arrays.get("residual_map")) is not None:
        view = 100 * planes(picture, "zyx"[-picture.ndim :])[0]
        canvas, ((ax,),) = figure(size=(4.4, 3.6))
        drawn = show(ax, view, peak=max(5.0, float(np.percentile(view, 99.8))), cmap="magma")
        canvas.colorbar(drawn, ax=ax, shrink=0.8, label="% of white")
        caption = (
            f"The image of what the model leaves unexplained: {metrics['residual']:.1%} of the "
            f"data, where noise accounts for {metrics['noise']:.1%}. Noise shows no anatomy."
        )
        yield Panel("residual", "Residual", canvas, caption, wide=False, shows_subject=True)
    if (trials := arrays.get("strength_search")) is not None:
        canvas, ((ax,),) = figure(size=(4.4, 3.4))
        ax.semilogx(*trials.T, "o-")
        ax.minorticks_off()
        ax.set_xticks(trials[:, 0], [f"{strength:.3g}" for strength in trials[:, 0]])
        ax.axvline(metrics["strength"], color="C1")
        ax.set(xlabel="strength", ylabel="error of the held-out samples")
        caption = f"The line marks the choice, {metrics['strength']:g}."
        yield Panel("strength", "Strength", canvas, caption, wide=False)
    if (maps := arrays.get("coil_preview")) is not None:
        sets, coils, height, width = maps.shape
        columns = min(coils, 8)
        tiles = np.pad(maps, [(0, 0), (0, -coils % columns), (1, 1), (1, 1)])
        sheet = np.block([list(row) for row in tiles.reshape(-1, columns, height + 2, width + 2)])
        inches = 11 * columns / 8
        canvas, ((ax,),) = figure(size=(inches, min(inches * len(sheet) / sheet.shape[1], 9)))
        show(ax, sheet, cmap="viridis")
        caption = "Magnitudes in the central plane" + (
            ", one set after the other." if sets > 1 else "."
        )
        yield Panel("coils", "Coil maps", canvas, caption, shows_subject=True)
