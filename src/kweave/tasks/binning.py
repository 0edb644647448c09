"""From a scan in its order of time to frames and states: ``delays``, ``navigator``, ``binning``."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from kweave.calibration.compression import mix_coils, principal_coils
from kweave.calibration.delays import delayed, estimate_delays
from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.motion.states import Spacing, breathing_states, is_cycle
from kweave.operators.grid import Grid
from kweave.sampling.pattern import Pattern
from kweave.sampling.views import Views
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.job import Job

# Virtual coils that take part in the estimate of the delays.
_CHANNELS = 6


@dataclass(frozen=True)
class Bins:
    """The state and the frame of each view. It is handed on as ``extras["bins"]``."""

    views: Views
    state: np.ndarray
    frame: np.ndarray


def known_delays(
    job: Job, acquisition: Acquisition, *, values: tuple[float, float, float]
) -> Acquisition:
    """``delays=known``: move the spokes, and drop the ends that then leave k-space."""
    views, samples = _views(acquisition, "delays")
    plane = delayed(views.plane, values)
    kept = (plane.abs() <= math.pi).all(-1).all(0).nonzero()[:, 0].tolist()
    if len(kept) < plane.shape[1] / 2:
        raise InputError(f"delays of {list(values)} samples move most of a spoke out of k-space.")
    ends = slice(kept[0], kept[-1] + 1)
    job.result.metrics |= dict(zip(("delay_yy", "delay_xx", "delay_yx"), values, strict=True))
    if (course := acquisition.extras.get("breathing")) is not None:
        job.result.metrics["delay_error"] = float(
            np.abs(np.subtract(values, course.scan.delays)).max()
        )
    views = replace(views, plane=plane[:, ends])
    pattern = _timed_as(acquisition.pattern, views.pattern())
    return replace(acquisition, kspace=views.join(samples[..., ends]), pattern=pattern)


def estimated_delays(job: Job, acquisition: Acquisition) -> Acquisition:
    """``delays=estimate``, from the height at the centre of k-space."""
    views, samples = _views(acquisition, "delays")
    central = samples[:, :, 0 if views.heights is None else int(views.heights.abs().argmin())]
    central = mix_coils(principal_coils(central, _CHANNELS), central)
    backend = job.settings.fourier.backend
    yy, xx, yx = estimate_delays(central, views.plane, views.shape[-2:], backend).tolist()
    return known_delays(job, acquisition, values=(yy, xx, yx))


def centre_navigator(
    job: Job,
    views: Views,
    samples: Tensor,
    duration: float | None,
    *,
    band: tuple[PositiveFloat, PositiveFloat],
    agreement: Annotated[float, Field(ge=0, le=1)],
    invert: bool,
) -> np.ndarray:
    """``navigator=centre``."""
    from kweave.motion.navigator import self_navigator

    if duration is None:
        raise InputError("navigator=centre needs the length of the scan: set binning.duration (s).")
    if band[0] >= band[1]:
        raise InputError(f"navigator.band={list(band)} must go from low to high.")
    if not _passes_centre(views):
        raise InputError(
            "navigator=centre needs every shot to pass the centre of k-space. Give a trace with "
            "navigator=recorded."
        )
    # A narrow window, since after a delay no sample lies at the very centre.
    radius = views.plane.norm(dim=-1)
    window = torch.softmax(-((radius * max(views.shape[-2:]) / math.pi) ** 2), 1)
    centres = torch.stack([(coil @ window[..., None].to(coil))[..., 0] for coil in samples])
    centres = centres if views.heights is None else centres[..., views.heights.argsort()]
    heading = (views.plane[:, -1] - views.plane[:, 0]).numpy(force=True)
    angles = np.arctan2(heading[:, -2], heading[:, -1])
    trace, coils = self_navigator(
        centres.numpy(force=True), duration / len(views), angles, band, agreement
    )
    job.result.info["navigator_coils"] = coils.tolist()
    return -trace if invert else trace


def recorded_navigator(
    job: Job,
    views: Views,
    acquisition: Acquisition,
    duration: float | None,
    *,
    path: str | None,
    key: str | None,
    invert: bool,
) -> np.ndarray:
    """``navigator=recorded``."""
    course, sign = acquisition.extras.get("breathing"), -1 if invert else 1
    if course is not None and path is None and key is None:
        return sign * course.trace
    file = job.input(path or (key and job.config["data"].get("path")), "navigator.path")
    table, moments = _read_trace(file, key), (np.arange(len(views)) + 0.5) / len(views)
    if table.ndim == 1:
        return sign * np.interp(moments, (np.arange(len(table)) + 0.5) / len(table), table)
    if duration is None:
        raise InputError(f"{file.name} gives times, so the scan needs them: set binning.duration.")
    times, values = table.T
    slack = 0.02 * duration
    if (np.diff(times) <= 0).any() or times[0] > slack or times[-1] < duration - slack:
        raise InputError(
            f"the first column of {file.name} must rise and cover the scan, 0 to {duration:g} s, "
            f"but it goes from {times[0]:g} to {times[-1]:g}."
        )
    return sign * np.interp(duration * moments, times, values)


def by_time(
    job: Job, acquisition: Acquisition, *, frames: PositiveInt, duration: PositiveFloat | None
) -> Acquisition:
    """``binning=time``."""
    views, samples = _views(acquisition, "binning")
    states = np.zeros(len(views), int)
    return _binned(job, acquisition, views, samples, states, {"t": frames}, duration)


def by_breathing(
    job: Job,
    acquisition: Acquisition,
    *,
    states: Annotated[int, Field(ge=2)],
    frames: PositiveInt,
    direction: bool,
    spacing: Spacing,
    duration: PositiveFloat | None,
) -> Acquisition:
    """``binning=breathing``."""
    views, samples = _views(acquisition, "binning")
    course = acquisition.extras.get("breathing")
    duration = duration or (course and course.scan.duration)
    stepwise = course is not None and course.states is not None
    if job.components["navigator"].name == "auto":
        job.decide("navigator", "centre" if _passes_centre(views) and not stepwise else "recorded")
    context = {"views": views, "samples": samples, "acquisition": acquisition}
    trace = job.build("navigator", duration=duration, **context)
    if not np.ptp(trace) > 0:
        raise InputError("the breathing trace is constant, so it has no states: use binning=time.")
    state = breathing_states(trace, states, direction, spacing)
    job.save(navigator=trace)
    if course is not None:
        job.save(navigator_truth=course.trace)
        job.result.metrics["navigator_correlation"] = float(np.corrcoef(trace, course.trace)[0, 1])
        state = course.states if stepwise else state
    if empty := sorted(set(range(states)) - set(state.tolist())):
        job.note(f"no view fell into breathing state {empty}: only regularizers fill it in.")
    job.save(navigator_states=state)
    position = torch.from_numpy(trace).repeat_interleave(acquisition.kspace.shape[1] // len(views))
    acquisition = replace(acquisition, extras=acquisition.extras | {"position": position[:, None]})
    job.result.info["breathing_cycle"] = is_cycle(states, direction)
    return _binned(job, acquisition, views, samples, state, {"b": states, "t": frames}, duration)


def _binned(
    job: Job,
    acquisition: Acquisition,
    views: Views,
    samples: Tensor,
    state: np.ndarray,
    leading: dict[str, int],
    duration: float | None,
) -> Acquisition:
    states, frames = leading.get("b", 1), leading["t"]
    if frames > len(views):
        raise InputError(f"binning.frames={frames} is more than the scan's {len(views)} views.")
    frame = np.arange(len(views)) * frames // len(views)
    grid = Grid.of(views.shape, **leading)
    pattern = views.pattern(tuple(leading.values()), torch.from_numpy(state * frames + frame))
    extras, truth = acquisition.extras | {"bins": Bins(views, state, frame)}, None
    if (course := acquisition.extras.get("breathing")) is not None:
        duration = duration or course.scan.duration
        truth = course.truth(state, states, frame, frames).reshape(grid.shape)
        extras |= course.assess(state, states, frame, frames)
    elif acquisition.truth is not None:
        truth = acquisition.truth.expand(grid.shape)
    elif duration is not None:
        from kweave.kinetics import Exam

        extras["exam"] = Exam(time=(torch.arange(frames).double() + 0.5) * duration / frames)
    job.result.info["duration"] = duration
    pattern, kspace = _timed_as(acquisition.pattern, pattern), views.join(samples)
    return Acquisition(
        kspace, pattern, grid, acquisition.fov, truth, acquisition.maps, None, extras
    )


def _views(acquisition: Acquisition, group: str) -> tuple[Views, Tensor]:
    """Return the views, and the data as (coil, view, height, sample).

    If that moves the shots, ``extras["order"]`` says where in the file each came from.
    """
    if len(acquisition.grid.shape) > acquisition.grid.ndim:
        raise InputError(
            f"{group} needs shots in their order of time, but these data have frames already. "
            f"Leave {group} out, or give a scan's shots along one axis and set binning.frames."
        )
    views, order = Views.of(acquisition.pattern)
    if isinstance(order, Tensor):
        acquisition.extras["order"] = order
    return views, views.split(acquisition.kspace[:, order])


def _timed_as(old: Pattern, new: Pattern) -> Pattern:
    return replace(new, dwell=old.dwell, echo_time=old.echo_time)


def _passes_centre(views: Views) -> bool:
    """Tell whether every view comes within a grid cell or so of the plane's centre."""
    cycles = views.plane * views.plane.new_tensor(views.shape[-views.plane.shape[-1] :]) / math.tau
    return not views.are_lines and bool(cycles.norm(dim=-1).amin(1).max() < 1.5)


def _read_trace(file: Path, key: str | None) -> np.ndarray:
    """Return one column of values, or two of times and values."""
    if file.suffix.lower() in (".csv", ".txt"):
        try:
            rows = file.read_text("utf-8-sig").strip().splitlines()
            rows = rows[any(c.isalpha() for c in "".join(rows[:1]).lower().replace("e", "")) :]
            table = np.loadtxt(rows or ["?"], delimiter="," if "," in "".join(rows) else None)
        except ValueError as error:
            raise InputError(f"{file.name} is not a table of numbers: {error}") from error
    else:
        table = read_array(file, key, "navigator").squeeze()
    shaped = table.ndim == 1 or table.shape[1:] == (2,)
    if np.iscomplexobj(table) or not (shaped and len(table) > 2 and np.isfinite(table).all()):
        raise InputError(
            f"a trace is one column of finite real values, or two with the time in s first, but "
            f"{file.name} holds {dimensions(table.shape)} of {table.dtype}."
        )
    return table.astype(float)
