"""A learned sampling beside its start, the course of training, and the test's scores."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure, planes, show, white_level
from kweave.runs.result import Result

RANK = 15
_VALIDATED = {
    "validation_holdout_db": "Held-out samples over their error (dB)",
    "validation_precision": "The map over the bound on its error (dB)",
    "validation_psnr": "Validation PSNR (dB)",
}
_COLUMNS = {
    "psnr": "PSNR (dB)",
    "psnr_delayed": "With a delay",
    "psnr_errors": "With the errors of training",
    "ssim": "SSIM",
    "nrmse": "NRMSE",
}
_MOST_SHOTS = 64
_ZOOM = 8
_RINGS = 16


def panels(result: Result) -> Iterator[Panel]:
    if "gradient_exact" in result.arrays:
        yield _gradients(result)
    if "image_baseline" in result.arrays:
        yield from _network(result)
    if not {"trajectory_start", "mask_start"} & result.arrays.keys():
        return
    if (name := result.config["task"].get("parameter")) and name in result.arrays:
        yield from _maps(result, name)
    elif "image_start" in result.arrays:
        yield _comparison(result)
    yield (_masks if "mask_start" in result.arrays else _trajectories)(result)
    if len(result.history) > 1:
        yield _curves(result)
    if "psnr" in result.metrics:
        yield _scores(result)


def _network(result: Result) -> Iterator[Panel]:
    cases = {"Baseline": "_baseline", "Untrained": "_start", "Trained": ""}
    views = {
        k: planes(result.arrays[f"image{v}"], result.info["axes"])[0] for k, v in cases.items()
    }
    canvas, (row,) = figure(len(views), size=(3.8, 3.8))
    for ax, (title, plane) in zip(row, views.items(), strict=True):
        show(ax, plane, title, white_level([views["Trained"]]))
    caption = "The first scan of the test set. The baseline is the config's regularizer and solver."
    yield Panel("trained_images", "Before and after", canvas, caption, shows_subject=True)
    if len(result.history) > 1:
        yield _curves(result)
    names = [name for name in ("psnr", "ssim", "nrmse", "holdout_db") if name in result.metrics]
    rows = [
        [title, *(result.metrics[name + end] for name in names)] for title, end in cases.items()
    ]
    caption = "Means over scans that training and validation never saw."
    yield Panel("test", "Test", [["Reconstruction", *names], *rows], caption)


def _comparison(result: Result) -> Panel:
    names = {"Start": "image_start", "Hand design": "image_spiral", "Learned": "image"}
    truth, axes = planes(result.arrays["reference"], result.info["axes"])[0], result.info["axes"]
    found = {k: planes(result.arrays[v], axes)[0] for k, v in names.items() if v in result.arrays}
    peak = white_level([truth])
    canvas, (row,) = figure(2 * len(found), size=(5.8 / len(found), 5.8 / len(found)))
    for k, (title, plane) in enumerate(found.items()):
        show(row[k], plane, title, peak)
        error = 100 * np.abs(plane - truth) / peak
        shown = show(row[len(found) + k], error, f"{title}: error", 30, "magma")
    canvas.colorbar(shown, ax=row[-1], shrink=0.8, label="% of white")
    caption = "The first image of the test set, from each sampling."
    return Panel("learned_images", "Before and after", canvas, caption, shows_subject=True)


def _trajectories(result: Result) -> Panel:
    start, learned = result.arrays["trajectory_start"], result.arrays["trajectory"]
    reach = 1.03 * max(np.abs(start).max(), np.abs(learned).max())
    views = {"Start": (start, 1), "Learned": (learned, 1), f"Centre, {_ZOOM} x": (learned, _ZOOM)}
    if "trajectory_spiral" in result.arrays:
        views = {"Best hand design": (result.arrays["trajectory_spiral"], 1), **views}
    canvas, (row,) = figure(len(views), size=(11.4 / len(views), 11.1 / len(views)))
    for ax, (title, (shots, zoom)) in zip(row, views.items(), strict=True):
        shown, limit = shots[:: -(-len(shots) // _MOST_SHOTS)], reach / zoom
        ax.plot(shown[..., -1].T, shown[..., -2].T, linewidth=0.9)
        ax.set(title=title, xlim=(-limit, limit), ylim=(limit, -limit), aspect=1)
        ax.set(xlabel="$k_x$ (1/m)", ylabel="$k_y$ (1/m)")
    caption = "All are within the hardware limits." + " Seen along z." * (start.shape[-1] == 3)
    return Panel("learned_trajectory", "Trajectory", canvas, caption)


def _masks(result: Result) -> Panel:
    axes, views = result.info["axes"], {"Best hand design": "mask_start", "Learned": "mask"}
    series, caption = axes[0] in "et", "White is sampled."
    canvas, (row,) = figure(len(views), size=(5.5, 4.2))
    for ax, (title, name) in zip(row, views.items(), strict=True):
        mask = result.arrays[name]
        mask = mask[..., 0] if "z" in axes or (series and np.ptp(1 * mask, -1).max() == 0) else mask
        if series and mask.ndim == 3:  # the share that each frame takes of each ring
            places = np.meshgrid(*(np.linspace(-1, 1, n) for n in mask.shape[1:]), indexing="ij")
            rings = (np.hypot(*places) * _RINGS / 2**0.5).astype(int).clip(max=_RINGS - 1)
            mask = np.stack([mask[:, rings == ring].mean(1) for ring in np.unique(rings)], 1)
            caption = (
                "The share of each ring of k-space that a frame takes, from the centre outward."
            )
        ax.imshow(mask.T if series else mask, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set(title=title)
        if series:
            ax.set(xlabel="frame" if axes[0] == "t" else "contrast", ylabel="k", aspect="auto")
    return Panel("learned_mask", "Masks", canvas, caption)


def _maps(result: Result, name: str) -> Iterator[Panel]:
    cases, truth = {"Best hand design": "_start", "Learned": ""}, result.arrays[f"{name}_true"]
    axes, top = result.info["axes"][1:], float(np.nanmax(truth))
    canvas, (row,) = figure(3, size=(3.8, 3.4))
    for ax, (title, suffix) in zip(row, {"Truth": "_true", **cases}.items(), strict=True):
        values = np.nan_to_num(result.arrays[name + suffix]) * np.isfinite(truth)
        shown = show(ax, planes(values, axes)[0], title, top, "viridis")
    canvas.colorbar(shown, ax=row[-1], shrink=0.8, label=name)
    yield Panel("learned_maps", "Maps", canvas, "The scored region of the first test subject.")
    keys = ("bound", "voxel_error", "bias")
    rows = [
        [k, *(result.metrics[f"{name}_{key}{end}"] for key in keys)] for k, end in cases.items()
    ]
    caption = f"Relative errors of {name}: means over subjects that training never saw."
    yield Panel("test", "Test", [["Masks", "Bound", "Error of the fit", "Bias"], *rows], caption)


def _curves(result: Result) -> Panel:
    canvas, ((left, right),) = figure(2, size=(5.5, 3.0))
    score = next(name for name in _VALIDATED if name in result.history[0])
    for ax, name in ((left, "loss"), (left, "penalty"), (right, score)):
        points = np.array([(row["step"], row[name]) for row in result.history if name in row])
        if len(points) and np.abs(points[:, 1]).max() > 1e-6:
            ax.plot(*points.T, "o-" if ax is right else "-", linewidth=1, label=name)
    left.set(title="Training batch", xlabel="step")
    left.legend(frameon=False)
    right.set(title=_VALIDATED[score], xlabel="step")
    caption = (
        f"The result is that of step {result.metrics.get('best_step', 0):g}, the best validated."
    )
    return Panel("training", "Training", canvas, caption)


def _scores(result: Result) -> Panel:
    task, metrics = result.config["task"], result.metrics
    columns = {name: title for name, title in _COLUMNS.items() if name in metrics}
    hand = "_start" if "mask_start" in result.arrays else "_spiral"
    apart = hand != "_start" and metrics.get("psnr_start") != metrics.get("psnr_spiral")
    cases = [("start", "as in training", "_start")] * apart
    cases += [("best hand design", "as in training", hand), ("learned", "as in training", "")]
    cases += [("learned", method, f"_{method}") for method in task["compare"]]
    rows = [
        [sampling, method, *(metrics.get(name + suffix, "") for name in columns)]
        for sampling, method, suffix in cases
        if f"psnr{suffix}" in metrics
    ]
    caption = f"Means over {task['sets']['test']} images that training and validation never saw."
    if "psnr_delayed" in metrics:
        delay = 1e6 * task["test_delay"]
        caption += f" The delay is ±{delay:g} µs on all gradients, and is not corrected."
    header = ["Sampling", "Reconstruction", *columns.values()]
    return Panel("test", "Test", [header, *rows], caption)


def _gradients(result: Result) -> Panel:
    canvas, ((left, right),) = figure(2, size=(5.5, 3.0))
    exact = result.arrays["gradient_exact"][0, :, -1]
    left.plot(exact / np.abs(exact).max(), color="k")
    for name, label in (("autograd", "autograd"), ("jacobian", "Jacobian")):
        error = np.abs(result.arrays[f"gradient_{name}"][0, :, -1] - exact) / np.abs(exact).max()
        right.semilogy(error, label=label)
    left.set(title="Gradient of the explicit DFT", xlabel="sample")
    right.set(title="Error", xlabel="sample")
    right.legend(frameon=False)
    return Panel("gradients", "Gradients", canvas, "For the first shot's kx, relative to the peak.")
