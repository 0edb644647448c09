"""``hardware.girf``: the trajectory that the gradients really play."""

from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path

from kweave.errors import InputError
from kweave.io.girf import read_response, response_files
from kweave.pipeline import Acquisition, Context
from kweave.pipeline.simulate import folded
from kweave.sampling.pattern import Pattern
from kweave.waveforms.response import GradientResponse


def gradient_response(context: Context) -> GradientResponse | None:
    """Return the response that the settings name."""
    if (name := context.settings.hardware.girf) is None:
        return None
    if name == "typical":
        return _typical()
    files = [context.input(f, "hardware.girf") for f in response_files(Path(name).expanduser())]
    try:
        return _read(*((file, file.stat().st_mtime_ns) for file in files))
    except InputError as error:
        raise InputError(f"hardware.girf={name}: {error}") from None


_typical = lru_cache(1)(GradientResponse.typical)


@lru_cache(2)
def _read(*versions: tuple[Path, int]) -> GradientResponse:
    return GradientResponse(*read_response([file for file, _ in versions]))


def as_played(context: Context, pattern: Pattern) -> Pattern:
    """Return the pattern with its samples where the scanner takes them."""
    if (response := gradient_response(context)) is None:
        return pattern
    context.asked.add("hardware")
    if pattern.trajectory is None:
        context.note("hardware.girf had no effect: it moves trajectories, not a mask's samples.")
        return pattern
    dwell = pattern.dwell or context.settings.sampling.dwell
    if pattern.times is not None and pattern.times.shape[-1] > 1:
        dwell = float(pattern.times.diff().median())
    context.note(f"hardware.girf acts on samples that are {1e6 * dwell:.4g} µs apart.")
    plain = Pattern(**{field.name: getattr(pattern, field.name) for field in fields(Pattern)})
    return replace(plain, trajectory=response.played(pattern.trajectory, dwell))


def as_known(context: Context, pattern: Pattern) -> Pattern:
    """Return the pattern that a reconstruction takes: the played one, unless it is to ignore it."""
    played = as_played(context, pattern) if context.settings.hardware.girf_correct else pattern
    return pattern if played is pattern else replace(played, trajectory=folded(played.samples))


def with_response(context: Context, acquisition: Acquisition, **_: object) -> Acquisition:
    pattern = as_known(context, acquisition.pattern)
    return acquisition if pattern is acquisition.pattern else replace(acquisition, pattern=pattern)
