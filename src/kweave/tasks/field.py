"""The options of ``field``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.io.axes import in_order, label_axes
from kweave.operators.base import Operator, Shape
from kweave.operators.field import OffResonance
from kweave.phantoms.geometry import resample
from kweave.phantoms.physics import field_map
from kweave.sampling.pattern import Pattern
from kweave.tasks.files import companion
from kweave.tasks.job import Job

Tolerance = Annotated[float, Field(ge=1e-9, lt=1)]
# A simulation stands in for the scanner, so it does not share the reconstruction's error.
_SIMULATION_TOLERANCE = 1e-6


@dataclass(frozen=True)
class FieldMap:
    """A map in Hz, which `draw` returns on the grid of a reconstruction or of a simulation."""

    job: Job
    draw: Callable[[Shape], Tensor]
    tolerance: float
    correct: bool

    def apply(self, fourier: Operator, pattern: Pattern, simulated: bool) -> Operator:
        """Return the sampling with the precession, if the scanner or the model has it."""
        if not (simulated or self.correct):
            return fourier
        frequencies = self.draw(pattern.shape).to(self.job.device)
        steps = torch.arange(fourier.out_shape[-1], dtype=torch.float64)
        times = pattern.echo_time + steps * (pattern.dwell or self.job.settings.sampling.dwell)
        tolerance = min(self.tolerance, _SIMULATION_TOLERANCE) if simulated else self.tolerance
        operator = OffResonance(fourier, frequencies, times, tolerance)
        if not simulated:
            self.job.save(field_map=frequencies)
            self.job.result.metrics["field_segments"] = len(operator.knots)
        return operator


def simulated(job: Job, *, peak: PositiveFloat, tolerance: Tolerance, correct: bool) -> FieldMap:
    return FieldMap(
        job, lambda shape: peak * field_map(shape, job.rng("field")), tolerance, correct
    )


def from_file(
    job: Job,
    *,
    path: str | None,
    key: str | None,
    axes: str | None,
    tolerance: Tolerance,
    correct: bool,
) -> FieldMap:
    file = companion(job, "field", path, key)
    array = read_array(file, key, "field")
    if np.iscomplexobj(array) and array.imag.any():
        raise InputError(f"the field map in {file.name} is complex, but must be real, in Hz.")
    array = array.real if axes is None else in_order(*label_axes(array.real, axes, "field"))[0]
    frequencies = torch.from_numpy(array.squeeze().astype(float))
    refine = job.settings.simulation.refine

    def draw(shape: Shape) -> Tensor:
        if shape not in (frequencies.shape, tuple(refine * n for n in frequencies.shape)):
            raise InputError(
                f"the field map is {dimensions(frequencies.shape)}, but the image is "
                f"{dimensions(shape)}. Check data.shape and field.axes."
            )
        return resample(frequencies, shape)

    return FieldMap(job, draw, tolerance, correct)
