"""A series in time, as a film."""

from collections.abc import Iterator

from kweave.reporting.figures import Panel, looks
from kweave.reporting.film import film, series
from kweave.runs.result import Result

RANK = 12
_TITLES = {"reference": "Reference", "image": "Reconstruction", "series": "Series"}


def panels(result: Result) -> Iterator[Panel]:
    axes = result.info.get("axes", "")
    shown = {title: result.arrays[name] for name, title in _TITLES.items() if name in result.arrays}
    if "t" not in axes or not shown:
        return
    columns = {title: series(image, axes) for title, image in shown.items()}
    labels = [f"{t:.0f} s" for t in result.arrays["time"]] if "time" in result.arrays else None
    caption = "Magnitudes, on one grey scale." + " The central slice." * ("z" in axes)
    caption += " The first breathing state." * ("b" in axes)
    peak = float(next(iter(columns.values())).max())
    look = looks(result.info, next(iter(shown.values())).shape)[0]
    content = film(columns, labels, peak, aspect=look.aspect)
    yield Panel("film", "Over time", content, caption, shows_subject=True)
