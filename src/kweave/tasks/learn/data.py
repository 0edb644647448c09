"""The images that ``task=learn`` trains on. Each is drawn or read when it is first needed."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.grid import Grid
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import smooth_phase
from kweave.tasks.acquisition import Lengths, lengths
from kweave.tasks.budget import check_simulation
from kweave.tasks.job import Job
from kweave.tasks.learn.files import Reader, Sample, files_in
from kweave.tasks.learn.settings import Sets
from kweave.tasks.learn.splits import Split, by_slab, by_subject, own_split, subjects_of
from kweave.tasks.simulate import simulated_maps

#: One subject, or one slice of a single volume. It draws an image, with its maps if it is a scan.
Source = Callable[[np.random.Generator], Sample]
# How far the slices of built-in brains lie from data.height.
_HEIGHTS = 0.35


@dataclass
class DataSets:
    """`sources` has each split's sources by name. `origin` tells their content from any other."""

    job: Job
    grid: Grid
    fov: Lengths
    sources: Mapping[Split, Mapping[str, Source]]
    origin: str = ""

    def __post_init__(self) -> None:
        self.names = {split: list(sources) for split, sources in self.sources.items()}
        self.fingerprint = hashlib.sha256(f"{self.names}{self.origin}".encode()).hexdigest()[:8]
        self._maps: Tensor | None = None

    def draw(self, split: Split, number: int) -> tuple[Tensor, Tensor]:
        """Return an image of peak 1 and its maps. Each pass over the sources has its own order."""
        job, names, shape = self.job, self.names[split], self.grid.shape
        epoch, place = divmod(number, len(names))
        name = names[job.rng(f"order {split} {epoch}").permutation(len(names))[place]]
        rng = job.rng(f"example {split} {number}")
        image, maps = self.sources[split][name](rng)
        if not image.is_complex():
            phase = job.settings.simulation
            image = image * smooth_phase(shape, rng, phase.phase, phase.phase_bandwidth)
        if maps is None and self._maps is None:
            found = simulated_maps(job, shape)
            self._maps = torch.ones(1, *shape) if found is None else found
        maps = self._maps if maps is None else maps
        assert maps is not None
        return job.tensor(image / image.abs().max()), job.tensor(maps)


def data_sets(job: Job, sets: Sets) -> DataSets:
    """Split the job's data."""
    name, settings = job.components["data"].name, job.components["data"].settings
    if name not in ("brain", "brainweb", "image", "kspace"):
        raise InputError(
            f"task=learn needs many images, and data={name} has one. Choose brain or brainweb, or "
            "image or kspace with a folder as data.path."
        )
    if name != "kspace" and (
        job.components["coils"].name == "espirit" or job.settings.coils.compress
    ):
        raise InputError("task=learn estimates and compresses coils only for data=kspace.")
    if name == "kspace" and job.components["coils"].name == "birdcage":
        raise InputError("a scan has coils of its own: choose coils=espirit or coils=file.")
    if name == "brainweb" and isinstance(settings["slice"], int):
        raise InputError("task=learn trains on all slices of BrainWeb: drop data.slice.")
    if name == "brain":
        return _brains(job, sets)
    reader, path = Reader(job, sets.contrasts), settings["path"]
    file = None if path is None else Path(path).expanduser()
    if file is not None and file.is_dir() and (files := files_in(job, file)) != [file]:
        return _folder(job, sets, reader, file, files)
    grid, fov = reader.geometry(file)
    if grid.ndim == 3:
        raise InputError("3D training needs a volume for each subject: give a folder as data.path.")
    slabs = by_slab(reader.slices(file), sets.held_out)
    sources = {
        split: {f"slice {k}": partial(reader.sample, file, k) for k in slab}
        for split, slab in slabs.items()
    }
    return DataSets(job, grid, fov, sources, str(sorted(job.result.inputs.values())))


def _brains(job: Job, sets: Sets) -> DataSets:
    settings, rng = job.components["data"].settings, job.rng("subjects")
    shape, contrasts = settings["shape"], sets.contrasts or (settings["contrast"],)
    check_simulation(job, Grid.of(shape))
    seeds = rng.choice(2**31, sets.subjects, replace=False).tolist()

    @lru_cache(2**27 // int(np.prod(shape)) + 1)
    def draw(seed: int, contrast: int) -> Sample:
        height = settings["height"] + np.random.default_rng(seed).uniform(-_HEIGHTS, _HEIGHTS)
        return brain(
            shape, seed, contrasts[contrast % len(contrasts)], np.clip(height, -0.6, 0.6)
        ), None

    def source(seed: int, contrast: int, _: np.random.Generator) -> Sample:
        return draw(seed, contrast)

    sources = {
        split: {f"brain {seed}": partial(source, seed, k) for k, seed in enumerate(members)}
        for split, members in by_subject(seeds, sets.held_out, rng).items()
    }
    return DataSets(job, Grid.of(shape), lengths(settings["fov"], shape) or (), sources)


def _folder(job: Job, sets: Sets, reader: Reader, folder: Path, files: list[Path]) -> DataSets:
    if (subfolders := own_split(folder)) is not None:
        groups = {
            split: subjects_of(files_in(job, subfolder), subfolder, sets.subject_pattern)
            for split, subfolder in subfolders.items()
        }
    else:
        subjects = subjects_of(files, folder, sets.subject_pattern)
        if len(subjects) < 3:
            raise InputError(
                f"{folder} holds {', '.join(subjects)}, but training, validation and test need a "
                "subject each. A single volume is split into slabs: give its file as data.path."
            )
        dealt = by_subject(list(subjects), sets.held_out, job.rng("subjects"))
        groups = {split: {k: subjects[k] for k in names} for split, names in dealt.items()}
        if len(subjects) == len(files):
            job.note(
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
    return DataSets(job, *reader.geometry(files[0]), sources, str(sizes))
