"""Whether a scan is like those that its learned trajectory or mask was trained on."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kweave.calibration.noise import noise_level
from kweave.errors import InputError, dimensions
from kweave.pipeline import Acquisition, Context, Estimate
from kweave.pipeline.checks import relative_noise
from kweave.runs.result import Result

# The files of a run of task=learn that hold its result.
_LEARNED = ("trajectory", "adc_trajectory", "mask")
# The factors by which a scan may differ from training: in its noise and weights, its number of
# coils, and its field of view.
_LEVEL, _COILS, _LENGTH = 3.0, 2.0, 1.15


def record_noise(context: Context, scans: Iterable[Acquisition]) -> None:
    """Record what the metric ``noise`` is for the quietest and the noisiest scan of a training."""
    levels = []
    for scan in scans:
        levels.append(relative_noise(scan, noise_level(scan.kspace, scan.pattern)))
        context.findings.metrics["channels"] = len(scan.kspace)
    context.findings.metrics |= {"noise_least": min(levels), "noise_most": max(levels)}


def compare_with_training(context: Context, estimate: Estimate) -> None:
    """Warn if the sampling's file lies in a run of ``task=learn`` with other settings."""
    for file in map(Path, list(context.digests)):
        if file.stem not in _LEARNED or not (file.parent / "run.json").is_file():
            continue
        try:
            run = Result.load(file.parent)
        except InputError:
            continue
        learned = run.config["task"]["name"] == "learn" and run.metrics.get("best_step")
        if learned and (found := [*_differences(context, estimate, run)]):
            context.warn(
                f"{file.name} was learned for another setting: {'; '.join(found)}. A hand design "
                "may do better here. Train with this scan's settings."
            )


def _differences(context: Context, estimate: Estimate, run: Result) -> Iterator[str]:
    trained, shape = run.metrics, estimate.grid.spatial
    if "slices" not in estimate.info:
        if (old := run.image.shape[-len(shape) :]) != shape:
            yield f"the image is {dimensions(shape)}, not {dimensions(old)}"
        fov, old_fov = estimate.geometry.fov, run.info.get("fov")
        if fov and old_fov and not _within(max(fov), max(old_fov), max(old_fov), _LENGTH):
            yield f"the field of view is {max(fov):.3g} m, not {max(old_fov):.3g}"
    if (count := trained.get("channels", 0)) >= _COILS * (own := estimate.metrics["channels"]):
        yield f"the number of coils is {own:g}, not {count:g}"
    least, most = trained.get("noise_least", 0.0), trained.get("noise_most", math.inf)
    if (noise := estimate.metrics.get("noise")) and not _within(noise, least, most, _LEVEL):
        yield f"the noise is {noise:.2g} of the signal, not {_span(least, most)}"
    if _ignores_response(context.config) and not _ignores_response(run.config):
        yield "the gradients' response is not corrected"
    if not run.config["task"].get("parameter") and run.config["task"]["method"] != "unrolled":
        yield from _other_method(context, run.config)


def _ignores_response(config: Mapping[str, Any]) -> bool:
    return bool(config["hardware"].get("girf") and not config["hardware"]["girf_correct"])


def _other_method(context: Context, config: Mapping[str, Any]) -> Iterator[str]:
    own, trained = context.config["regularizer"], config["regularizer"]
    if own.keys() != trained.keys():
        names = [" + ".join(each) or "none" for each in (own, trained)]
        yield f"the regularizer is {names[0]}, not {names[1]}"
        return
    errors = config["task"].get("errors", {})
    noise = np.multiply(spread := errors.get("noise", 0), 1 if np.ndim(spread) else [-1, 1])
    gains = config["strength"] * 10 ** (errors.get("weight_power", 0) * np.sort(noise) / 20)
    for name, keys in trained.items():
        values = own[name].get("weight"), context.settings.strength, keys.get("weight")
        if all(isinstance(value, int | float) for value in values):
            weight, (least, most) = values[0] * values[1], values[2] * gains
            if not _within(weight, least, most, _LEVEL):
                yield f"the weight of {name} is {weight:.2g}, not {_span(least, most)}"


def _within(value: float, least: float, most: float, factor: float) -> bool:
    return least / factor <= value <= most * factor


def _span(*ends: float) -> str:
    return " to ".join(dict.fromkeys(f"{end:.2g}" for end in ends))
