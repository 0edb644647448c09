"""``data=tumour``: a contrast study whose kinetics differ from voxel to voxel."""

from functools import cache, partial
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.components.kinetics.exam import HEMATOCRIT, FlipAngle, input_function
from kweave.errors import InputError
from kweave.io.geometry import lengths
from kweave.kinetics import Exam, SpoiledGradientEcho
from kweave.operators.base import Shape
from kweave.operators.grid import Grid
from kweave.phantoms.geometry import resample
from kweave.phantoms.tumour import tumour_curves, tumour_maps
from kweave.pipeline import Context, Phantom
from kweave.pipeline.settings import FieldOfView, ImageShape
from kweave.traits import declares

# A voxel belongs to a region that fills this share of it.
_INSIDE = 0.9


@declares("series")
def tumour(
    context: Context,
    *,
    shape: ImageShape,
    fov: FieldOfView,
    frames: Annotated[int, Field(ge=6)],
    duration: PositiveFloat,
    arrival: PositiveFloat,
    aif: str,
    flow: PositiveFloat | None,
    repetition_time: PositiveFloat,
    flip_angle: FlipAngle,
) -> Phantom:
    if arrival >= duration:
        raise InputError(f"data.arrival={arrival:g} s must come before data.duration.")
    time = (torch.arange(frames, dtype=torch.float64) + 0.5) * duration / frames
    plasma = input_function(context, "data.aif", aif, duration, arrival, HEMATOCRIT)
    sequence = SpoiledGradientEcho(repetition_time, flip_angle)
    tissue = cache(lambda wanted: tumour_maps(wanted, context.settings.seed, HEMATOCRIT))

    def at(wanted: Shape, time: Tensor) -> Tensor:
        maps = tissue(wanted)
        curves = tumour_curves(maps, time, plasma, flow)
        signal = sequence.signal(curves, maps["t1"][..., None], maps["m0"][..., None])
        peak = 1 if context.settings.noise.physical else signal.max()
        return (signal / peak).movedim(-1, 0).float().contiguous()

    # The truth of a voxel is the mean over what the simulation draws in it.
    fine = tissue(tuple(context.settings.simulation.refine * n for n in shape))
    maps = {name: resample(values, shape).double() for name, values in fine.items()}
    mass = resample(fine["m0"].clamp_min(1e-3), shape)
    t1 = mass / resample(fine["m0"].clamp_min(1e-3) / fine["t1"], shape)
    regions = {k: maps[k] >= _INSIDE * maps[k].max().clamp_min(0.1) for k in ("tumour", "artery")}
    true_maps = {name: maps[name] for name in ("ktrans", "ve", "vp")}
    true_maps["kep"] = maps["ktrans"] / maps["ve"]
    exam = Exam(
        time,
        arrival,
        sequence,
        t1.double(),
        aif=plasma,
        hematocrit=HEMATOCRIT,
        regions=regions,
        true_maps=true_maps,
    )
    return Phantom(
        Grid.of(shape, t=frames), lengths(fov, shape), partial(at, time=time), exam=exam, at=at
    )
