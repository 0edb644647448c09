"""Where k-space was sampled."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure, show
from kweave.runs.result import Result

RANK = 50
_MOST_POINTS = 60_000


def panels(result: Result) -> Iterator[Panel]:
    result = result.middle_slice()
    if not result.arrays.keys() & {"sampling_mask", "sampling_trajectory"}:
        return
    canvas, ((ax,),) = figure(size=(4.2, 3.6))
    volume = "z" in result.info["axes"] and "slices" not in result.info
    if "sampling_mask" in result.arrays:
        mask = result.arrays["sampling_mask"]
        mask = mask.reshape(-1, *mask.shape[-2 - volume :])[0]
        show(ax, mask[..., mask.shape[-1] // 2] if volume else mask, peak=1)
        caption = "White is sampled." + " The plane across the readout." * volume
    else:
        points = result.arrays["sampling_trajectory"]
        shots = points.reshape(-1, *points.shape[-2:])
        shots = shots[:: -(-shots[..., 0].size // _MOST_POINTS)] / np.pi
        ax.plot(shots[..., -1].ravel(), shots[..., -2].ravel(), ",", color="C0")
        ax.plot(shots[0, :, -1], shots[0, :, -2], ".", color="C1", markersize=1.5)
        ax.set(xlim=(-1, 1), ylim=(1, -1), aspect=1, xlabel="$k_x$", ylabel="$k_y$")
        caption = "The edge of k-space is at 1. The first shot is orange."
        caption += " Seen along z." * volume
    yield Panel("sampling", "Sampling", canvas, caption, wide=False)
