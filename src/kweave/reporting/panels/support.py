"""The support mask, over the image."""

from collections.abc import Iterator

from kweave.reporting.figures import Panel, figure, planes, show, white_level
from kweave.runs.result import Result

RANK = 52


def panels(result: Result) -> Iterator[Panel]:
    result = result.middle_slice()
    if not {"support", "image"} <= result.arrays.keys():
        return
    mask, axes = result.arrays["support"], result.info["axes"]
    image = result.image if result.reference is None else result.reference
    if mask.shape != image.shape[-mask.ndim :] or "zyx"[-mask.ndim :] != axes.lstrip("cbt"):
        return  # of one slice among many
    view, inside = planes(image, axes)[0], planes(mask, axes[-mask.ndim :])[0]
    canvas, ((ax,),) = figure(size=(4.2, 3.6))
    show(ax, view, peak=white_level([view]))
    if 0 < inside.mean() < 1 and min(inside.shape) > 1:
        ax.contour(inside, [0.5], colors="C1", linewidths=1)
    caption = f"The image is zero outside the line, which holds {mask.mean():.0%} of the pixels."
    yield Panel("support", "Support", canvas, caption, wide=False, shows_subject=True)
