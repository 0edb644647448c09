"""The options of ``sampling`` that depend on the job: on its scan, a file, or its density."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from kweave.components.data.scans import Scan, StoredTrajectory, every_nth_shot
from kweave.components.files import companion, read_mask
from kweave.errors import InputError, dimensions
from kweave.io.arrays.axes import in_order
from kweave.io.arrays.formats import read_array
from kweave.io.geometry import Lengths
from kweave.io.trajectories import Trajectory, read_trajectory
from kweave.operators.base import Shape
from kweave.operators.grid import AXES, Grid
from kweave.pipeline import Context
from kweave.pipeline.acquisition import SliceIndex
from kweave.sampling import curves
from kweave.sampling.curves import Curve
from kweave.sampling.masks import Acceleration
from kweave.sampling.pattern import Pattern
from kweave.sampling.pixels import PixelPattern, random_pixels
from kweave.sampling.units import Units, advise_units, fitting_units, to_radians
from kweave.sampling.views import Views
from kweave.traits import declares

# A trajectory that comes this near the edge of k-space in some unit was made for that unit.
_SNUG = 0.9
_MOST_CITIES = 200_000


@declares("cartesian")
def auto(
    context: Context,
    grid: Grid,
    scan: Scan | None,
    *,
    acceleration: Acceleration | None,
    units: Units | None,
) -> Pattern:
    disc = "subframes" if grid.axes[: -grid.ndim] in ("e", "t") else "poisson"
    if scan is not None and (acceleration is None or not scan.cartesian):
        context.decide("sampling", "acquired", units=units, acceleration=acceleration)
    elif acceleration is not None:
        context.decide("sampling", disc, acceleration=acceleration)
    else:
        context.decide("sampling", disc)
    return context.build("sampling", shape=grid.spatial, grid=grid, scan=scan)


@declares("cartesian")
def acquired(
    context: Context,
    scan: Scan | None,
    *,
    units: Units | None,
    acceleration: Acceleration | None = None,
) -> Pattern:
    """What the scan holds. `Scan.acquire` thins its shots, together with their data."""
    if scan is None:
        raise InputError("sampling=acquired needs a measured scan: use data=kspace.")
    if acceleration is not None and scan.cartesian:
        raise InputError(
            "with sampling=acquired, sampling.acceleration leaves out shots, but the scan is "
            "Cartesian. Use sampling=regular, lines or poisson."
        )
    if scan.pattern is not None:
        return scan.pattern
    if scan.sequence is not None and units not in (None, "per_meter"):
        raise InputError(f"sampling.units={units}, but a Pulseq file is in 1/m: leave it out.")
    if scan.sequence is not None and scan.stored is not None:
        points = scan.stored.columns.flip(-1)
        return _for_scan(to_radians(points, "per_meter", scan.grid.spatial, scan.fov), scan)
    if scan.stored is not None:
        return _for_scan(_stored_radians(context, scan, scan.stored, units), scan)
    if not scan.cartesian:
        raise InputError(
            f"{scan.path.name} holds shots, but not where they lie in k-space. Add "
            "sampling=trajectory, with sampling.path or sampling.key, and sampling.units."
        )
    measured = scan.measured
    while measured.ndim > scan.grid.ndim and bool((measured == measured[0]).all()):
        measured = measured[0]
    return Pattern(scan.grid.spatial, measured)


@declares("cartesian")
def mask(
    context: Context, grid: Grid, scan: Scan | None, *, path: str | None, key: str | None
) -> Pattern:
    file = companion(context, "sampling", path, key)
    if scan is not None and not scan.cartesian:
        raise InputError("sampling=mask needs Cartesian k-space, but the scan holds shots.")
    stored = read_array(file, key, "sampling")
    if not np.isin(stored, (0, 1, 255)).all():
        raise InputError(f"the mask in {file.name} holds values other than 0 and 1.")
    values = stored.squeeze() != 0
    axes = grid.axes if scan is None else scan.file_axes
    if scan is not None and scan.place.count > 1 and values.ndim == len(axes) + 1:
        own = (context.config["data"].get("axes") or "l").replace("c", "")
        if (
            values.shape[slices := max(own.find("l"), 0)] == scan.place.count
        ):  # a mask for each slice
            stored = values = values.take(scan.place.index, slices)
    for shared in "et":  # a mask may serve every contrast, and every frame
        axes = axes if values.ndim == len(axes) else axes.replace(shared, "")
    order = sorted(axes, key=AXES.index)
    expected = tuple(grid.shape[-len(axes) :][order.index(axis)] for axis in axes)
    if scan is not None and scan.file_shape is not None:
        values = _without_oversampling(values, scan.file_shape, grid.spatial)
    if values.ndim < len(axes):
        values = _along_lines(values.reshape(stored.shape), expected)
    if values.shape != expected:
        raise InputError(
            f"the mask is {dimensions(stored.shape)}, but k-space is {dimensions(expected)}. "
            "A mask has the axes of its k-space, in the same order."
        )
    ordered = values.transpose([axes.index(axis) for axis in order])
    return Pattern(grid.spatial, torch.from_numpy(ordered.copy()))


def trajectory(
    context: Context,
    shape: Shape,
    fov: Lengths | None,
    scan: Scan | None,
    *,
    path: str | None,
    key: str | None,
    units: Units | None,
    acceleration: Acceleration | None = None,
) -> Pattern:
    if acceleration is not None and (scan is None or scan.cartesian):  # its data are yet to be made
        whole = trajectory(context, shape, fov, scan, path=path, key=key, units=units)
        return whole.select(every_nth_shot(whole, acceleration))
    if scan is not None and (scan.sequence or (scan.stored and path is None and key is None)):
        return acquired(context, scan, units=units)
    if scan is not None and scan.pattern is not None and not scan.cartesian:
        context.note("the acquisition keeps its own trajectory.")
        return scan.pattern
    stacked = {"z", "s"} <= set(context.config["data"].get("axes") or "")
    if scan is not None and stacked and len(shape) == 3:  # the file has one partition's shots
        level = replace(scan, kspace=scan.kspace[..., :: shape[0], :], grid=Grid.of(shape[1:]))
        plane = trajectory(
            context, shape[1:], fov and fov[1:], level, path=path, key=key, units=units
        )
        return replace(Views.stack(shape, plane.samples).pattern(), dwell=plane.dwell)
    stated = read_trajectory(companion(context, "sampling", path, key), key, len(shape))
    if stated.note is not None:
        context.note(stated.note)
    if stated.sequence:
        if units not in (None, "per_meter"):
            raise InputError(f"sampling.units={units}, but a Pulseq file is in 1/m: leave it out.")
        if fov and stated.fov and not np.allclose(fov, stated.fov, 0.01):
            context.note(f"the sequence was made for data.fov={list(stated.fov)}, not {list(fov)}.")
        units, fov = "per_meter", fov or stated.fov
    measured = scan if scan is not None and not scan.cartesian else None
    if measured is None and stated.points.ndim > 3:
        raise InputError(
            f"the trajectory is {dimensions(stated.points.shape)}, not (shot, readout, axis)."
        )
    points = torch.from_numpy(stated.points if measured is None else _like_scan(stated, measured))
    points = points.reshape(-1, *points.shape[-2:])
    radians = to_radians(points, units, shape, fov)
    if (share := float(radians.abs().max()) / math.pi) < 0.25:
        reach = points.abs().amax((0, 1))
        advice = "" if stated.sequence else advise_units(reach, shape, fov)
        context.note(
            f"as sampling.units={units}, the samples span {share:.1%} of k-space. {advice}"
        )
    pattern = (
        Pattern(shape, trajectory=radians) if measured is None else _for_scan(radians, measured)
    )
    pattern = replace(pattern, dwell=stated.dwell or pattern.dwell)
    if stated.times is None:
        return pattern
    return pattern.timed(torch.from_numpy(stated.times).reshape(radians.shape[:-1]))


def pixels(
    context: Context,
    shape: Shape,
    rng: np.random.Generator,
    scan: Scan | None,
    *,
    acceleration: Acceleration,
    path: str | None,
    key: str | None,
) -> PixelPattern:
    if (
        scan is not None
        or context.settings.simulation.refine > 1
        or context.build("field") is not None
    ):
        raise InputError(
            "sampling=pixels has no k-space, so it takes no scan, field map or simulation.refine. "
            "Use data=image."
        )
    if path is None and key is None:
        return random_pixels(shape, rng, acceleration)
    return PixelPattern(shape, read_mask(context, "sampling", shape, SliceIndex(), path, key, None))


def tsp(
    context: Context,
    shape: Shape,
    rng: np.random.Generator,
    *,
    cities: Annotated[int, Field(ge=2, le=_MOST_CITIES)],
    acceleration: PositiveFloat | None,
    shots: PositiveInt,
    samples: curves.Samples,
    tours: PositiveInt,
) -> Curve:
    density = context.build("density", shape=shape)
    if acceleration is not None:
        cities = curves.cities_for(shape, density, acceleration * tours)
        if cities > _MOST_CITIES:
            raise InputError(
                f"sampling.acceleration={acceleration:g} needs {cities:.2g} cities for this "
                f"density, but a tour has at most {_MOST_CITIES}: raise it, or sampling.tours."
            )
        context.decide("sampling", cities=cities)
    paths = [path for _ in range(tours) for path in curves.tour(density, rng, cities, shots)]
    return curves.sampled(shape, paths, samples, polygon=True)


def density_spiral(
    context: Context,
    shape: Shape,
    *,
    acceleration: PositiveFloat,
    shots: PositiveInt,
    samples: curves.Samples,
) -> Curve:
    return curves.spiral(shape, context.build("density", shape=shape), acceleration, shots, samples)


def _for_scan(radians: Tensor, scan: Scan) -> Pattern:
    pattern = Pattern(scan.grid.spatial, trajectory=radians, dwell=scan.dwell)
    if scan.frame_of_shot is None:
        return pattern
    return pattern.framed(scan.grid.shape[: -scan.grid.ndim], scan.frame_of_shot)


def _like_scan(stated: Trajectory, scan: Scan) -> np.ndarray:
    """Return the points of one frame or of each, in our order of axes."""
    points, (shots, readout) = stated.points, scan.kspace.shape[-2:]
    if stated.sequence and points[..., 0].size in (shots * readout, scan.kspace[0].numel()):
        return points.reshape(-1, readout, points.shape[-1])
    lengths = scan.grid.lengths | {"s": shots, "r": readout}
    axes = "".join(axis for axis in scan.file_axes if lengths[axis] > 1)
    if points.ndim <= len(axes) or scan.frame_of_shot is not None:
        axes = axes.replace("t", "").replace("e", "")
    if points.shape[:-1] != (expected := tuple(lengths[axis] for axis in axes)):
        raise InputError(
            f"the trajectory has {dimensions(points.shape[:-1])} points, but the k-space has "
            f"{dimensions(expected)} samples. Both have the same axes, in the same order."
        )
    return in_order(points, axes)[0]


def _stored_radians(
    context: Context, scan: Scan, shots: StoredTrajectory, units: Units | None
) -> Tensor:
    """Convert the columns of a raw file, whose third may be kz, a density weight or nothing."""
    shape, columns, name = scan.grid.spatial, shots.columns, scan.path.name
    third = columns[..., 2:3]
    volume = third.numel() > 0 and min(third.max(), -third.min()) > 1e-3 * columns[..., :2].max()
    if (3 if volume or shots.partitions is not None else 2) != len(shape):
        raise InputError(
            f"the trajectory in {name} does not encode a {len(shape)}D image: give data.shape "
            f"{5 - len(shape)} lengths."
        )
    if not volume and third.any():
        context.note(f"the third trajectory column of {name} is not kz, and is left out.")
    points = columns[..., : 2 + bool(volume)].flip(-1)
    plane, fov = shape[-points.shape[-1] :], scan.fov and scan.fov[-points.shape[-1] :]
    filled = float(2 * points[..., -1].abs().max()) / shape[-1] / shots.oversampling
    if units in (None, "cycles_per_fov") and shots.oversampling > 1.2 and _SNUG < filled < 1.001:
        context.note("the trajectory counts cycles over the oversampled field of view.")
        units, points = "cycles_per_fov", points.clone()
        points[..., -2:] /= shots.oversampling
    if units is None:
        reach = points.abs().amax((0, 1))
        fitting = fitting_units(reach, plane, fov)
        if len(fitting) == 1 or max(fitting.values(), default=0) > _SNUG:
            units = next(iter(fitting))
            context.decide("sampling", units=units)
            context.note(
                f"the trajectory reaches {reach.max():.4g}: assuming sampling.units={units}."
            )
    radians = to_radians(points, units, plane, fov)
    if volume or shots.partitions is None:
        return radians
    across = (2 * math.pi / shape[0] * shots.partitions.double())[:, None, None]
    return torch.cat([across.expand(-1, radians.shape[1], 1), radians], -1)


def _along_lines(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Repeat a mask of whole lines, if its own axes or its length leave one way to do so."""
    if len(shape) > 2 and values.shape == shape[:-1]:  # the phase encodes of a volume
        values = values[..., None]
    elif values.ndim != len(shape):
        if shape.count(values.size) != 1 or values.size not in values.shape:
            return values
        values = values.reshape([n if n == values.size else 1 for n in shape])
    fits = all(m in (1, n) for m, n in zip(values.shape, shape, strict=True))
    return np.broadcast_to(values, shape) if fits else values


def _without_oversampling(values: np.ndarray, old: Shape, new: Shape) -> np.ndarray:
    """Shorten a mask that was made for the file's grid, if it keeps or drops whole readouts."""
    if values.shape[-len(old) :] != old:
        return values
    axis = next(k for k in range(-len(old), 0) if old[k] != new[k])
    whole = (values == values.take([0], axis)).all()
    return values.take(range(new[axis]), axis) if whole else values
