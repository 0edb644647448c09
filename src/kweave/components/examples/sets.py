"""The images of training. Each is drawn or read when it is first needed."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from kweave.components.coils import Birdcage, Espirit, Joint
from kweave.components.data.source import opened
from kweave.components.examples.files import Reader, Sample, files_in
from kweave.components.examples.splits import Split, by_slab, by_subject, own_split, subjects_of
from kweave.components.field import with_field
from kweave.components.scanner import simulator
from kweave.config.registry import Strict
from kweave.errors import InputError
from kweave.io.geometry import Lengths, lengths
from kweave.learning.augmentation import augmented
from kweave.operators.grid import Grid
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import smooth_phase
from kweave.phantoms.tissues import Contrast
from kweave.pipeline import Acquisition, Context, Findings, Truth
from kweave.pipeline.budget import check_simulation
from kweave.pipeline.context import Quiet
from kweave.sampling.pattern import Pattern

#: One subject, or one slice of a single volume. It draws an image, with its maps if it is a scan.
Draw = Callable[[np.random.Generator], Sample]
# How far the slices of built-in brains lie from data.height.
_HEIGHTS = 0.35


class Sets(Strict):
    held_out: Annotated[float, Field(gt=0, le=0.3)]
    validation: PositiveInt
    test: PositiveInt
    subjects: Annotated[int, Field(ge=3)]
    contrasts: Annotated[tuple[Contrast, ...], Field(min_length=1)] | None
    subject_pattern: str | None
    augment: bool = False


@dataclass
class DataSets:
    """`sources` has each split's sources by name. `origin` tells their content from any other."""

    context: Context
    grid: Grid
    fov: Lengths
    sources: Mapping[Split, Mapping[str, Draw]]
    origin: str = ""
    augment: bool = False

    def __post_init__(self) -> None:
        self.names = {split: list(sources) for split, sources in self.sources.items()}
        self.fingerprint = hashlib.sha256(f"{self.names}{self.origin}".encode()).hexdigest()[:8]
        self._maps: Tensor | None = None

    def pick(self, split: Split, number: int) -> tuple[Any, np.random.Generator]:
        """Return what an example's source gives, and its random stream.

        Each pass over the sources has its own order.
        """
        names = self.names[split]
        epoch, place = divmod(number, len(names))
        name = names[self.context.rng(f"order {split} {epoch}").permutation(len(names))[place]]
        rng = self.context.rng(f"example {split} {number}")
        return self.sources[split][name](rng), rng

    def draw(self, split: Split, number: int) -> tuple[Tensor, Tensor]:
        """Return an image of peak 1 and its maps, on the simulation's grid."""
        context, shape = self.context, simulator(self.context).fine(self.grid.shape)
        (image, maps), rng = self.pick(split, number)
        if self.augment and split != "test":
            image = augmented(image, self.grid.shape, rng)
        if not image.is_complex():
            phase = context.settings.simulation
            image = image * smooth_phase(shape, rng, phase.phase, phase.phase_bandwidth)
        if maps is None and self._maps is None:
            found = simulator(context).maps(shape)
            self._maps = torch.ones(1, *shape) if found is None else found
        maps = self._maps if maps is None else maps
        assert maps is not None
        return context.tensor(image / image.abs().max()), context.tensor(maps)


def data_sets(context: Context, sets: Sets, reader: type[Reader] = Reader) -> DataSets:
    """Split the job's data."""
    scans = context.components["data"].has("scans")
    if scans and sets.augment:
        context.note("task.sets.augment is left out: a scan's image must stay where its maps are.")
    return replace(_split(context, sets, reader), augment=sets.augment and not scans)


def is_series(context: Context) -> bool:
    """Tell whether the job's data are a simulated series, of a new subject for each seed."""
    data = context.components["data"]
    return data.has("series") or bool(data.has("subjects") and context.components["lesion"].factory)


def series_sets(context: Context, sets: Sets) -> DataSets:
    """Split such subjects. Each source gives what scans its series under a pattern, noise-free."""
    choices, rng = context.choices, context.rng("subjects")

    def scan(seed: int, pattern: Pattern) -> tuple[Acquisition, Truth]:
        own = Quiet(Findings(choices=choices.with_seed(seed)), context.given, context.digests)
        phantom = opened(own)
        found, truth = replace(simulator(own, phantom.geometry), snr_db=None).scan(phantom, pattern)
        maps = torch.ones_like(found.kspace[:, 0]) if truth.maps is None else truth.maps
        return with_field(own, replace(found, maps=maps), truth), truth

    seeds = by_subject(rng.choice(2**31, sets.subjects, replace=False).tolist(), sets.held_out, rng)
    sources: dict[Split, Any] = {
        split: {f"subject {seed}": lambda _, seed=seed: partial(scan, seed) for seed in members}
        for split, members in seeds.items()
    }
    first = opened(context)
    return DataSets(context, first.grid, first.fov, sources)


def _split(context: Context, sets: Sets, kind: type[Reader]) -> DataSets:
    data, coils = context.components["data"], context.build("coils")
    if context.components["lesion"].factory:
        raise InputError("training puts a lesion only into data=brain.")
    if not (data.has("subjects") or data.has("atlas") or data.has("images") or data.has("scans")):
        raise InputError(
            f"training needs many images, and data={data.name} has one. Choose brain or "
            "brainweb, or image or kspace with a folder as data.path."
        )
    if not data.has("scans") and (
        isinstance(coils, Espirit | Joint) or context.settings.coils.compress
    ):
        raise InputError("training estimates and compresses coils only for data=kspace.")
    if (
        data.has("scans")
        and isinstance(coils, Birdcage)
        and not context.components["coils"].automatic
    ):
        raise InputError("a scan has coils of its own: choose coils=espirit or coils=file.")
    if data.has("atlas") and isinstance(data.settings["slice"], int):
        raise InputError("training takes all slices of BrainWeb: drop data.slice.")
    if data.has("subjects"):
        return _brains(context, sets)
    reader, path = kind(context, sets.contrasts), data.settings["path"]
    file = None if path is None else Path(path).expanduser()
    if file is not None and file.is_dir() and (files := files_in(context, file)) != [file]:
        return _folder(context, sets, reader, file, files)
    grid, fov = reader.geometry(file)
    if grid.ndim == 3:
        raise InputError("3D training needs a volume for each subject: give a folder as data.path.")
    slabs = by_slab(reader.slices(file), sets.held_out)
    sources = {
        split: {f"slice {k}": partial(reader.sample, file, k) for k in slab}
        for split, slab in slabs.items()
    }
    return DataSets(context, grid, fov, sources, str(sorted(context.digests.values())))


def _brains(context: Context, sets: Sets) -> DataSets:
    settings, rng = context.components["data"].settings, context.rng("subjects")
    shape, contrasts = settings["shape"], sets.contrasts or (settings["contrast"],)
    check_simulation(context, Grid.of(shape))
    seeds = rng.choice(2**31, sets.subjects, replace=False).tolist()
    fine = simulator(context).fine(shape)

    @lru_cache(2**27 // int(np.prod(fine)) + 1)
    def draw(seed: int, contrast: int) -> Sample:
        height = settings["height"] + np.random.default_rng(seed).uniform(-_HEIGHTS, _HEIGHTS)
        return brain(
            fine, seed, contrasts[contrast % len(contrasts)], np.clip(height, -0.6, 0.6)
        ), None

    def source(seed: int, contrast: int, _: np.random.Generator) -> Sample:
        return draw(seed, contrast)

    sources = {
        split: {f"brain {seed}": partial(source, seed, k) for k, seed in enumerate(members)}
        for split, members in by_subject(seeds, sets.held_out, rng).items()
    }
    return DataSets(context, Grid.of(shape), lengths(settings["fov"], shape) or (), sources)


def _folder(
    context: Context, sets: Sets, reader: Reader, folder: Path, files: list[Path]
) -> DataSets:
    if (subfolders := own_split(folder)) is not None:
        groups = {
            split: subjects_of(files_in(context, subfolder), subfolder, sets.subject_pattern)
            for split, subfolder in subfolders.items()
        }
    else:
        subjects = subjects_of(files, folder, sets.subject_pattern)
        if len(subjects) < 3:
            raise InputError(
                f"{folder} holds {', '.join(subjects)}, but training, validation and test need a "
                "subject each. A single volume is split into slabs: give its file as data.path."
            )
        dealt = by_subject(list(subjects), sets.held_out, context.rng("subjects"))
        groups = {split: {k: subjects[k] for k in names} for split, names in dealt.items()}
        if len(subjects) == len(files):
            context.note(
                "each file counts as a subject. If several share one, put them in a subfolder or "
                "set task.sets.subject_pattern."
            )

    def source(own: Sequence[Path], rng: np.random.Generator) -> Sample:
        file = own[int(rng.integers(len(own)))]
        return reader.sample(file, int(rng.choice(reader.slices(file))), rng)

    sources = {
        split: {name: partial(source, own) for name, own in group.items()}
        for split, group in groups.items()
    }
    sizes = [(file.relative_to(folder).as_posix(), file.stat().st_size) for file in files]
    return DataSets(context, *reader.geometry(files[0]), sources, str(sizes))
