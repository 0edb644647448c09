"""The forward model of a reconstruction, stage by stage."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

from torch import Tensor

from kweave.operators.base import Identity, Operator
from kweave.operators.coils import Coils
from kweave.operators.grid import Grid
from kweave.sampling.sharing import Sharing
from kweave.tasks.acquisition import Acquisition, fourier_operator
from kweave.tasks.job import Job

#: The groups whose components take ``model`` (and ``acquisition``) and return a changed model.
STAGES = ("gating", "motion", "basis", "support")


@dataclass(frozen=True)
class Model:
    """A = gating · fourier · coils · motion · basis · support, and the data that it explains.

    Attributes
    ----------
    image_grid, grid
        The axes of the image, and of the unknown that the solver and the regularizers see.
    synthesis
        The steps from the unknown to the image, innermost last.
    guess
        Makes a first value of the unknown from the data, if gridding will not do.
    """

    y: Tensor
    image_grid: Grid
    grid: Grid
    fourier: Operator
    gating: Operator | None = None
    coils: Operator | None = None
    motion: Operator | None = None
    basis: Operator | None = None
    support: Operator | None = None
    synthesis: tuple[Operator, ...] = ()
    guess: Callable[[Tensor], Tensor] | None = None

    @property
    def operator(self) -> Operator:
        stages = (self.gating, self.fourier, self.coils, self.motion, self.basis, self.support)
        present = [stage for stage in stages if stage is not None]
        return reduce(operator.matmul, present) @ Identity(self.grid.shape)

    @property
    def sharing(self) -> Sharing | None:
        """Data sharing, if the frames have different samples and each is an unknown."""
        if not Sharing.serves(self.fourier) or self.grid != self.image_grid or self.support:
            return None
        return Sharing(self.fourier, self.coils.maps if isinstance(self.coils, Coils) else None)

    def image(self, x: Tensor) -> Tensor:
        return reduce(lambda value, step: step(value), reversed(self.synthesis), x)


def in_frames(acquisition: Acquisition) -> Acquisition:
    """Give each shot its frame, if the scan's trajectory has a time axis."""
    pattern, kspace = acquisition.pattern, acquisition.kspace
    if pattern.mask is not None or kspace.ndim != 4 or kspace.shape[2] == len(pattern.samples):
        return acquisition
    count = kspace.shape[1]
    series, shots = Grid.of(acquisition.grid.spatial, t=count), kspace.flatten(1, 2)
    return replace(acquisition, kspace=shots, pattern=pattern.framed((count,)), grid=series)


def build_model(job: Job, acquisition: Acquisition, maps: Tensor | None) -> Model:
    """Start from sampling and coils, and let each stage of the job add itself."""
    grid, y = acquisition.grid, acquisition.kspace
    coils = None if maps is None else Coils(maps, grid.shape)
    if maps is None and len(y) == 1:
        y = y[0]
    elif maps is None:
        grid = Grid((len(y), *grid.shape), "c" + grid.axes)
    plain = model = Model(y, grid, grid, fourier_operator(job, acquisition.pattern), coils=coils)
    for group in STAGES:
        model = job.build(group, model=model, acquisition=acquisition) or model
    return replace(model, guess=model.sharing) if model is plain else model
