"""``task=design``."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field

from kweave.clock import clock
from kweave.components.designer import Sketch
from kweave.components.files import companion, names_trajectory
from kweave.components.physical import simulate
from kweave.components.scanner import default_sampling
from kweave.components.sequence import Export
from kweave.errors import InputError, dimensions
from kweave.io.export.repetition import Repetition
from kweave.io.geometry import Lengths
from kweave.io.trajectories import read_trajectory
from kweave.operators.base import Shape
from kweave.pipeline import Job, Phantom
from kweave.pipeline.budget import check_simulation
from kweave.sampling import distances
from kweave.sampling.curves import Curve, traverse
from kweave.sampling.pattern import Pattern
from kweave.sampling.units import edge, to_radians
from kweave.tasks.cartesian import SPEED, cartesian_shots
from kweave.tasks.export import export_trajectory, verdict
from kweave.tasks.reconstruct import reconstruct_all
from kweave.waveforms.constraints import Constraints
from kweave.waveforms.coverage import Coverage
from kweave.waveforms.hardware import as_shots
from kweave.waveforms.pacing import follow, polygon_step
from kweave.waveforms.projection import Projector
from kweave.waveforms.scanner import Scanner

_HEADLINE = [
    "duration",
    "scan_time",
    "peak_gradient",
    "peak_slew",
    "peak_stimulation",
    "distance",
    "wasserstein",
]
# Degrees: a sharper turn between two points of a smooth curve is a corner.
_CORNER = 90.0
# Samples for each cell of k-space along a shot, as the built-in curves have them.
_OVERSAMPLING = 2
Speed = Annotated[float, Field(gt=0, le=1)] | Literal["auto"] | None


@dataclass(frozen=True)
class _Space:
    """The image whose k-space the curve lies in, and the edge of that k-space in 1/m."""

    shape: Shape
    fov: Lengths | None
    edge: np.ndarray

    @property
    def cell(self) -> np.ndarray:
        return 2 * self.edge / self.shape


@torch.no_grad()
def design(job: Job, *, speed: Speed, reconstruct: bool, inside: bool) -> None:
    source = job.build("data")
    if not isinstance(source, Phantom):
        raise InputError(
            f"task=design cannot take its grid from data={job.components['data'].name}. "
            "Use data=brain or data=image, and set data.shape and data.fov."
        )
    default_sampling(job, "rosette")
    name, inside = job.components["sampling"].name, inside or reconstruct
    if names_trajectory(job):
        points, space = _from_file(job, source.grid.spatial, source.fov, inside)
        pattern = Pattern(space.shape, trajectory=torch.from_numpy(points * math.pi / space.edge))
    else:
        space = _space(source.grid.spatial, source.fov)
        pattern = job.build(
            "sampling", shape=space.shape, grid=source.grid, fov=space.fov, scan=None
        )
        if pattern.frames or name == "pixels":
            raise InputError(
                f"task=design needs the curves of one image, or a mask, which sampling={name} does "
                "not give here. Choose spiral, radial, cones, rosette, tsp, lines or trajectory."
            )
        if pattern.mask is None:
            points = as_shots(pattern.samples) * space.edge / math.pi
        if speed is None and job.config["sampling"].get("samples") is None:
            speed = "auto"
    export = Export(job, space.fov, space.shape, widest=max(source.fov or [0]))
    if pattern.mask is not None:
        shots = cartesian_shots(export, pattern, SPEED if speed in (None, "auto") else float(speed))
        samples, plan = export_trajectory(export, shots)
        title = f"{name}, {len(shots)} lines of {plan.adc.count} samples"
    else:
        paths, polygon = list(points), False
        if isinstance(pattern, Curve):
            paths, polygon = [p * space.edge / math.pi for p in pattern.paths], pattern.polygon
        sketch = Sketch(paths, polygon, points, space.edge if inside else None, export)
        samples, plan, title = _from_curves(job, sketch, space, speed)
    title += verdict(job)
    job.info |= {"title": title, "headline": _HEADLINE, "kmax": space.edge.tolist()}
    if reconstruct:
        ideal = pattern if speed == "auto" and pattern.mask is None else None
        if pattern.mask is None:
            radians = to_radians(torch.from_numpy(samples), "per_meter", space.shape, space.fov)
            pattern = Pattern(space.shape, trajectory=radians)
        _reconstruct(job, source, pattern, plan, ideal)
        job.info["title"] += f"; {title}"
        job.info["headline"] = ["duration", "nrmse", "psnr", "ssim", *_HEADLINE[1:]]


def _from_curves(
    job: Job, sketch: Sketch, space: _Space, speed: Speed
) -> tuple[np.ndarray, Repetition, str]:
    """Design, export and check. Return the ADC's samples, the timing and a title."""
    export, paths, designer = sketch.export, sketch.paths, job.components["designer"].name
    density = job.build("density", shape=space.shape)
    started = clock()
    if speed == "auto":
        if designer != "reparameterization":  # which has a timing of its own
            sketch = replace(sketch, points=_paced(sketch, space), keeps_centre=True)
            export.fix_spacing(sketch.points, float(space.cell.min()) / _OVERSAMPLING)
    elif speed is not None:
        sketch = replace(sketch, points=traverse(paths, speed * export.hardware.max_step))
    given, shots = job.build("designer", sketch=sketch)
    metrics = job.metrics
    metrics["design_seconds"] = metrics["solve_seconds"] = clock() - started
    metrics["design_iterations"] = metrics["iterations"]
    samples, plan = export_trajectory(export, shots)
    job.save(input_curve=given)
    metrics["distance"] = math.sqrt(np.square(shots - given).sum(-1).mean())
    metrics["deviation"] = max(map(distances.deviation, shots, paths))
    even = given if speed != "auto" else traverse(paths, 0, given.shape[1])
    _compare_densities(job, even, shots, density, space.edge)
    _check_coverage(job, Coverage.of(samples, even, space.cell), speed, space)
    count = f"{len(shots)} shot{'s' * (len(shots) > 1)} of {shots.shape[1]} points"
    return samples, plan, f"{job.components['sampling'].name}, {count}, by {designer}"


def _paced(sketch: Sketch, space: _Space) -> np.ndarray:
    """Return the input on the raster, as slow as it must be for the projection to keep it."""
    export, cell = sketch.export, float(space.cell.min())
    hardware = export.hardware
    shortest = (
        hardware.dwell or hardware.adc_raster if isinstance(hardware, Scanner) else hardware.dt
    )
    step = min(SPEED * hardware.max_step, cell / _OVERSAMPLING * hardware.dt / shortest)
    if not sketch.polygon:
        return follow(
            sketch.paths, hardware, step, _CORNER, export.clear_of_nerves, export.is_quiet
        )
    # A tour turns all the time, so the slew rate that nerves bear for good is its limit.
    slew = hardware.nerves.safe_slew if hardware.nerves else hardware.smax
    steady = replace(hardware.without_nerves(), smax=min(slew, hardware.smax))
    project = Projector(steady, Constraints(), tol=1e-2, keeps_centre=True)
    return traverse(
        sketch.paths, polygon_step(partial(traverse, sketch.paths), project, step, cell)
    )


def _check_coverage(job: Job, coverage: Coverage, speed: Speed, space: _Space) -> None:
    """Warn of what the design has lost, and name the settings that cost it."""
    job.metrics |= {"centre_gap": coverage.centre_gap, "reach": coverage.reach}
    job.metrics["missed"] = coverage.missed
    losses, timed = coverage.losses(), job.components["designer"].name != "reparameterization"
    if coverage.spacing > 1.02 and space.fov is not None:
        losses.append(
            f"has samples up to {coverage.spacing:.2g} cells apart, which folds the image"
        )
    if not losses:
        job.info["verdict"].insert(
            -2, f"Coverage: {coverage.reach:.0%} of the input's radius, and no gap is opened."
        )
        return
    plain = Constraints()
    causes = [
        f"constraints.{key}"
        for key, value in vars(job.build("constraints")).items()
        if value != getattr(plain, key)
    ]
    advice = "Relax that, or give the curve more time with a low task.speed."
    if speed != "auto" and timed:
        samples = job.config["sampling"].get("samples")
        own = f"sampling.samples={samples}" if samples else "playing the file point for point"
        causes.insert(0, own if speed is None else f"task.speed={speed:g}")
        advice = "task.speed=auto takes the time that the curve needs."
    elif not causes:
        causes, advice = ["hardware.gmax or task.inside"], "Lower the first, or unset the second."
    lost = f"the design {', and '.join(losses)}."
    job.info["verdict"].insert(1, f"But it will not give the image that was asked for: {lost}")
    job.warn(f"{lost} The cause is {' with '.join(causes)}. {advice}")


def _space(shape: Shape, fov: Lengths | None) -> _Space:
    if fov is None:
        raise InputError("task=design needs the field of view: set data.fov (m).")
    return _Space(shape, fov, edge("per_meter", shape, fov).numpy())


def _from_file(
    job: Job, shape: Shape, fov: Lengths | None, inside: bool
) -> tuple[np.ndarray, _Space]:
    """Read a curve. In 1/m it needs no image, unless it must stay inside that image's k-space."""
    path, key, units = (job.components["sampling"].settings[k] for k in ("path", "key", "units"))
    stated = read_trajectory(companion(job, "sampling", path, key), key, None)
    if stated.note is not None:
        job.note(stated.note)
    if stated.sequence:
        if units not in (None, "per_meter"):
            raise InputError(f"sampling.units={units}, but a Pulseq file is in 1/m: leave it out.")
        units = "per_meter"
    if stated.dwell and not math.isclose(stated.dwell, job.config["hardware"]["dt"]):
        job.note(f"the file's points are {stated.dwell:g} s apart, but are played at hardware.dt.")
    if stated.samples.axes == "rs":
        job.note(
            f"the file is read as {len(stated.points)} shots of {stated.points.shape[1]} points, "
            "though it looks transposed. The order is (shot, readout, axis)."
        )
    points = as_shots(stated.points)
    ndim, reach = points.shape[-1], np.abs(points).max((0, 1))
    if units == "per_meter" and not inside:
        if fov is None or ndim != len(shape) or (reach > 1.001 * _space(shape, fov).edge).any():
            kmax = float(reach.max()) or 1.0
            job.note(f"the target density is taken to span the curve's own reach, {kmax:.4g}/m.")
            return points, _Space((64,) * ndim, None, np.full(ndim, kmax))
        return points, _space(shape, fov)
    if ndim != len(shape):
        raise InputError(
            f"the curve has {ndim} coordinates, but the image is {dimensions(shape)}: "
            "set data.shape."
        )
    space = _space(shape, fov)
    if units != "per_meter":
        radians = to_radians(torch.from_numpy(points), units, shape, fov).numpy()
        points = radians * space.edge / math.pi
    elif job.config["task"]["reconstruct"] and (reach > 1.01 * space.edge).any():
        needed = np.maximum(np.ceil(reach / space.edge * shape), shape).astype(int).tolist()
        raise InputError(
            f"the curve reaches {reach.max():.4g}/m, beyond the k-space of the image to "
            f"reconstruct: set data.shape={str(needed).replace(' ', '')}, or a smaller data.fov."
        )
    return points, space


def _compare_densities(
    job: Job, given: np.ndarray, shots: np.ndarray, density: np.ndarray, kmax: np.ndarray
) -> None:
    """Measure how far the samples are from the target, before and after the design."""
    target, bins = distances.representatives(density), 32 if density.ndim == 2 else 12
    wanted = distances.histogram(target, bins)
    job.save(target_density=wanted)
    for prefix, curves in (("input_", given), ("", shots)):
        points = curves.reshape(-1, density.ndim)
        found = distances.histogram(points * math.pi / kmax, bins)
        job.save(**{f"{prefix}density": found})
        job.metrics |= {
            f"{prefix}wasserstein": distances.wasserstein(points, target * kmax / math.pi),
            f"{prefix}histogram_distance": distances.total_variation(found, wanted),
        }


def _reconstruct(
    job: Job, source: Phantom, pattern: Pattern, plan: Repetition, ideal: Pattern | None
) -> None:
    """Make the design the job's sampling, and go on as ``task=reconstruct`` does."""
    job.decide("sampling", dwell=plan.adc.dwell)
    check_simulation(job, source.grid)
    if plan.slices > 1 or plan.echoes > 1:
        job.note("the simulation is of one slice and the first echo.")
    pattern = replace(pattern, dwell=plan.adc.dwell, echo_time=job.settings.sampling.echo_time)
    ideal = ideal and ideal.timed_as(pattern).to(job.device, job.dtype)
    reconstruct_all(job, [simulate(job, source, pattern.to(job.device, job.dtype), plan, ideal)])
