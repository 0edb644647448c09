"""The field map that a reconstruction corrected for."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 55


def panels(result: Result) -> Iterator[Panel]:
    result = result.middle_slice()
    if (frequencies := result.arrays.get("field_map")) is None:
        return
    plane = frequencies if frequencies.ndim == 2 else frequencies[len(frequencies) // 2]
    canvas, ((ax,),) = figure(size=(4.2, 3.4))
    reach = float(np.abs(plane).max()) or 1.0
    canvas.colorbar(ax.imshow(plane, cmap="RdBu_r", vmin=-reach, vmax=reach), label="Hz")
    ax.set_axis_off()
    yield Panel("field", "Field map", canvas, wide=False, shows_subject=True)
