"""Maps of kinetic parameters."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure, looks, planes, show, white_level
from kweave.runs.result import Result

RANK = 22
_COLUMNS = 3
_UNITS = dict.fromkeys(["ktrans", "kep", "k1a", "k1p", "k2"], "1/min")
_UNITS |= dict.fromkeys(["delay", "tau_a", "tau_p"], "s")
_INFLOWS = ("ktrans", "k1a", "k1p")


def panels(result: Result) -> Iterator[Panel]:
    if not (names := result.info.get("maps")):
        return
    arrays, axes = result.arrays, result.info["axes"]
    anatomy = planes(arrays["image" if "image" in arrays else "series"], axes)[0]
    maps = {name: arrays[name] for name in [*names, "flags"]}
    maps = {name: m[len(m) // 2] if "z" in axes else m for name, m in maps.items()}
    inflow = np.nan_to_num(sum(maps[name] for name in _INFLOWS if name in maps))
    shown = (maps["flags"] == 0) & (inflow > 0.1 * white_level([inflow * (maps["flags"] == 0)]))
    look = looks(result.info, arrays["flags"].shape)[0]
    aspect = float(np.clip(look.aspect * anatomy.shape[0] / anatomy.shape[1], 0.4, 1.4))
    canvas, grid = figure(_COLUMNS, -(-len(names) // _COLUMNS), (3.8, 3.1 * aspect + 0.4))
    for ax in grid.flat:
        ax.set_axis_off()
    for ax, name in zip(grid.flat, names, strict=False):
        values = np.where(shown, maps[name], np.nan)
        known = values[np.isfinite(values)]
        peak = 1.2 * float(np.percentile(known, 95)) if known.size else None
        show(ax, anatomy, peak=1.3 * white_level([anatomy]))
        picture = show(ax, values, name, peak or None, "plasma", look)
        canvas.colorbar(picture, ax=ax, shrink=0.8, label=_UNITS.get(name, ""))
    caption = "Grey where a voxel is flagged, or takes up less than a tenth of the highest inflow."
    caption += " The central slice." * ("z" in axes)
    yield Panel("maps", "Maps", canvas, caption, shows_subject=True)
