"""A designed trajectory beside its input, and their sampling densities beside the target."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 40
_MOST_POINTS = 100_000


def panels(result: Result) -> Iterator[Panel]:
    if "input_curve" in result.arrays and "kmax" in result.info:
        yield _curves(result)
        yield _densities(result)


def _curves(result: Result) -> Panel:
    given, shots = result.arrays["input_curve"], result.arrays["trajectory"]
    every = -(-shots[..., 0].size // _MOST_POINTS)
    planes = [(-1, -2)] if shots.shape[-1] == 2 else [(-1, -2), (-1, -3)]
    canvas, (row,) = figure(len(planes) + 1, size=(4.6, 4.4))
    for ax, (across, down) in zip(row, planes, strict=False):
        for curves, colour in ((given[::every], "0.7"), (shots[::every], "C0")):
            ax.plot(curves[..., across].T, curves[..., down].T, color=colour, linewidth=0.6)
        ax.set(xlabel="$k_x$ (1/m)", ylabel=f"$k_{'zyx'[down]}$ (1/m)", title="All shots")
    worst = int(np.square(shots[0] - given[0]).sum(-1).argmax())
    near = slice(max(worst - 200, 0), worst + 200)
    for curves, colour in ((given, "0.7"), (shots, "C0")):
        points = curves[0, near]
        row[-1].plot(points[:, -1], points[:, -2], ".-", color=colour, linewidth=0.5, markersize=2)
    row[-1].set(xlabel="$k_x$ (1/m)", ylabel="$k_y$ (1/m)", title="Where the first changed most")
    for ax in row:
        ax.set_aspect(1, adjustable="datalim")
        ax.invert_yaxis()
    return Panel("design", "Curves", canvas, "The input is grey, and the design blue.")


def _densities(result: Result) -> Panel:
    target, given, found = (
        100 * np.array(result.arrays[f"{prefix}density"]) for prefix in ("target_", "input_", "")
    )
    volume = target.ndim == 3
    if volume:
        target, given, found = target.sum(0), given.sum(0), found.sum(0)
    height, width = result.info["kmax"][-2:]
    extent, peak = (-width, width, height, -height), max(target.max(), found.max())
    canvas, (row,) = figure(4, size=(2.9, 2.7))
    titles = ("Target", "Input", "Design")
    for ax, title, values in zip(row, titles, (target, given, found), strict=False):
        image = ax.imshow(values, cmap="magma", vmin=0, vmax=peak, extent=extent)
        ax.set(title=title, xlabel="$k_x$ (1/m)")
    canvas.colorbar(image, ax=row[2], shrink=0.8)
    image = row[3].imshow(
        found - target, cmap="RdBu_r", vmin=-peak / 2, vmax=peak / 2, extent=extent
    )
    row[3].set(title="Design less target", xlabel="$k_x$ (1/m)")
    canvas.colorbar(image, ax=row[3], shrink=0.8)
    caption = "The share of the samples in each bin, in %." + " Summed along z." * volume
    return Panel("densities", "Sampling densities", canvas, caption)
