"""The options of ``sampling`` that follow the job's ``density``, and a density from a file."""

from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from kweave.errors import InputError, dimensions
from kweave.io.arrays import read_array
from kweave.operators.base import Shape
from kweave.sampling import curves
from kweave.sampling.curves import Curve, Samples
from kweave.sampling.densities import normalized
from kweave.tasks.job import Job

_MOST_CITIES = 200_000


def tsp(
    job: Job,
    shape: Shape,
    rng: np.random.Generator,
    *,
    cities: Annotated[int, Field(ge=2, le=_MOST_CITIES)],
    acceleration: PositiveFloat | None,
    shots: PositiveInt,
    samples: Samples,
    tours: PositiveInt,
) -> Curve:
    density = job.build("density", shape=shape)
    if acceleration is not None:
        cities = curves.cities_for(shape, density, acceleration * tours)
        if cities > _MOST_CITIES:
            raise InputError(
                f"sampling.acceleration={acceleration:g} needs {cities:.2g} cities for this "
                f"density, but a tour has at most {_MOST_CITIES}: raise it, or sampling.tours."
            )
        job.config["sampling"]["cities"] = cities
    paths = [path for _ in range(tours) for path in curves.tour(density, rng, cities, shots)]
    return curves.sampled(shape, paths, samples, polygon=True)


def density_spiral(
    job: Job, shape: Shape, *, acceleration: PositiveFloat, shots: PositiveInt, samples: Samples
) -> Curve:
    return curves.spiral(shape, job.build("density", shape=shape), acceleration, shots, samples)


def density_file(job: Job, shape: Shape, *, path: str, key: str | None) -> np.ndarray:
    file = job.input(path, "density.path")
    values = read_array(file, key, "density").squeeze()
    if values.ndim != len(shape):
        raise InputError(
            f"the density in {file.name} is {dimensions(values.shape)}, but k-space has "
            f"{len(shape)} axes."
        )
    return normalized(values if values.imag.any() else values.real)
