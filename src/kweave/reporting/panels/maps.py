"""Parameter maps, and their truth."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure, looks, planes, show, white_level
from kweave.runs.result import Result

RANK = 22
_COLUMNS = 3
_UNITS = dict.fromkeys(["ktrans", "kep", "k1a", "k1p", "k2"], "1/min")
_UNITS |= dict.fromkeys(["delay", "tau_a", "tau_p"], "s") | {"misfit": "times the noise"}
# The flags of a fit whose values are shown: a good one, and a misfit.
_SHOWN = (0, 5)


def units(result: Result) -> dict[str, str]:
    return _UNITS | result.info.get("units", {})


def panels(result: Result) -> Iterator[Panel]:
    if not (names := result.info.get("maps")):
        return
    arrays, axes = result.arrays, result.info["axes"]
    series = arrays["image" if "image" in arrays else "series"]
    anatomy = planes(series, axes)[0]
    truths = [f"{name}_true" for name in names if f"{name}_true" in arrays]
    maps = {name: arrays[name] for name in [*names, *truths, "flags"] if name in arrays}
    maps = {name: m[len(m) // 2] if "z" in axes else m for name, m in maps.items()}
    shown, caption = anatomy > white_level([anatomy]) / 20, "Grey where there is little signal."
    if "flags" in maps:
        first = planes(series.take([0], axes.index("t")), axes)[0]
        good, rise = np.isin(maps["flags"], _SHOWN), np.nan_to_num(anatomy - first)
        shown = good & (rise > 0.2 * np.percentile(rise[good] if good.any() else rise, 99))
        caption = "Grey where a fit failed, or a voxel enhances under a fifth as much as the most."
    caption += " The central slice." * ("z" in axes)
    look = looks(result.info, arrays[names[0]].shape)[0]
    aspect = float(np.clip(look.aspect * anatomy.shape[0] / anatomy.shape[1], 0.4, 1.4))
    for group, title, listed in (("maps", "Maps", names), ("true_maps", "True maps", truths)):
        if not listed:
            continue
        canvas, grid = figure(_COLUMNS, -(-len(listed) // _COLUMNS), (3.8, 3.1 * aspect + 0.4))
        for ax in grid.flat:
            ax.set_axis_off()
        for ax, key in zip(grid.flat, listed, strict=False):
            name = key.removesuffix("_true")
            known = maps[name][shown & np.isfinite(maps[name])]
            peak = 1.5 * float(np.percentile(np.abs(known), 85)) if known.size else 0.0
            values = maps[key] if name == "misfit" else np.where(shown, maps[key], np.nan)
            show(ax, anatomy, peak=1.3 * white_level([anatomy]))
            picture = show(ax, values, name, peak or None, "plasma", look)
            if name == "misfit":
                picture.set_clim(0, 3)
            elif (known < 0).any():
                picture.set(clim=(-peak, peak), cmap="coolwarm")
            canvas.colorbar(picture, ax=ax, shrink=0.8, label=units(result).get(name, ""))
        text = caption if group == "maps" else "In the same voxels, and on the same scales."
        yield Panel(group, title, canvas, text, shows_subject=True)
