"""``data=relaxation``: the built-in head at each contrast of a ``mapping``."""

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.io.geometry import Geometry, lengths
from kweave.kinetics import Exam
from kweave.operators.base import Shape
from kweave.operators.grid import Grid
from kweave.phantoms.brain import brain_labels
from kweave.phantoms.geometry import resample
from kweave.phantoms.tissues import PROTON_DENSITY, T1, T2, Tissue
from kweave.pipeline import Context, Phantom
from kweave.pipeline.settings import FieldOfView, ImageShape
from kweave.traits import declares

# A voxel belongs to the brain if that fills this share of it.
_INSIDE = 0.95


@declares("series")
def relaxation(context: Context, *, shape: ImageShape, fov: FieldOfView) -> Phantom:
    mapping = context.build("mapping")
    if not (values := mapping and mapping.typed()) or context.config["mapping"]["name"] == "t2star":
        raise InputError(
            "data=relaxation takes its contrasts from mapping=inversion_recovery or t2 with "
            "mapping.times, or from mapping=variable_flip with mapping.angles."
        )
    grid, seed = Grid.of(shape, e=len(values)), context.settings.seed
    model = mapping.model(mapping.scan(grid, Geometry()))
    rates = 1 / {"t1": T1, "t2": T2}[model.name].clamp_min(1e-2).double()
    typical = {name: torch.tensor(p.typical) for name, p in model.parameters.items()}
    curves = PROTON_DENSITY[:, None] * model(**typical | {"rate": rates[:, None]}).float()

    def draw(wanted: Shape) -> Tensor:
        return curves[brain_labels(wanted, seed).long()].movedim(-1, 0).contiguous()

    labels = brain_labels(tuple(context.settings.simulation.refine * n for n in shape), seed).long()
    mass = PROTON_DENSITY[labels].clamp_min(1e-3)
    rate = resample(mass * rates[labels], shape) / resample(mass, shape)
    brain = resample((labels == Tissue.GREY) | (labels == Tissue.WHITE), shape) >= _INSIDE
    exam = Exam(regions={"brain": brain}, true_maps={model.name: 1 / rate, "rate": rate})
    return Phantom(grid, lengths(fov, shape), draw, exam=exam)
