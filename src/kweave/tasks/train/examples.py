"""The scans that a network trains on, and what its result is compared with."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kweave.calibration.noise import noise_level
from kweave.components.data.scans import Slices
from kweave.components.examples.files import Reader
from kweave.components.examples.sets import Sets, data_sets
from kweave.components.examples.splits import Split
from kweave.components.field import with_field
from kweave.components.reconstruction import configured
from kweave.components.scanner import choose_pattern, simulator
from kweave.errors import InputError
from kweave.io.geometry import Lengths
from kweave.learning.parallel import ProcessGroup
from kweave.learning.training import relative_decibels
from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.operators.grid import Grid
from kweave.phantoms.physics import receiver_noise
from kweave.pipeline import Acquisition, Findings, Job, Model, Truth, holdout
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.scoring import image_scores, mean_scores, subsampled

#: A scan with its maps, and its reference if it has one.
Example = tuple[Acquisition, Tensor | None]
_DRAWS = 20
# How far an image is shrunk before it is scanned again, and the factor on that scan's error.
_SMALLEST, _EQUIVARIANCE = 0.75, 2.0
_NO_REFERENCE = "an undersampled scan has no reference: set task.self_supervised=true."


class ScanReader(Reader):
    """Reads scans as ``task=reconstruct`` does: with their own samples, noise and maps."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._source, self._prepared = lru_cache(8)(self._opened), lru_cache(64)(self._prepare)

    def geometry(self, file: Path | None) -> tuple[Grid, Lengths]:
        return self._source(file).read(self._source(file).indices[0]).grid, ()

    def slices(self, file: Path | None) -> list[int]:
        if file not in self._slices:
            source = self._source(file)
            self._slices[file] = [k for k in source.indices if not source.read(k).empty]
        return self._slices[file]

    def sample(self, file: Path | None, index: int, rng: np.random.Generator) -> Any:
        return self._prepared(file, index)

    def _opened(self, file: Path | None) -> Slices:
        source: Slices = self._quiet().built(
            replace(self.data, settings=self.data.settings | {"path": str(file)})
        )
        return source

    @torch.no_grad()
    def _prepare(self, file: Path | None, index: int) -> Example:
        context = self.context.fork()  # each file decides its own sampling and coils
        scan, truth = self._source(file).read(index).acquire(context)
        scan, truth = configured(context).prepare(scan, truth, Findings())
        return scan, None if truth is None else truth.reference(scan)


class Scans:
    """Compares a reconstruction with the reference, or with samples that it was not given.

    Those are a `share` of the lines or shots, drawn anew for each example (Yaman et al. 2020).
    """

    def __init__(self, job: Job, sets: Sets, self_supervised: bool | None, share: float) -> None:
        self.job, self.counts, self.share = job, sets, share
        self.measured = job.components["data"].has("scans")
        self.sets = data_sets(job, sets, ScanReader if self.measured else Reader)
        if not self.measured:
            self._pattern = choose_pattern(job, self.sets.grid, self.sets.fov or None)
            blank = Acquisition(torch.empty(0), self._pattern, self.sets.grid)
            self._blank = with_field(job, blank, Truth())
        self.first, reference = self.example("training", 0)
        self.self_supervised = reference is None if self_supervised is None else self_supervised
        if reference is None and not self.self_supervised:
            raise InputError(_NO_REFERENCE)

    def example(self, split: Split, number: int) -> Example:
        """Return it as the seed, the split and the number fix it."""
        if self.measured:
            example: Example = self.sets.pick(split, number)[0]
            return example
        (image, maps), scanner, shape = (
            self.sets.draw(split, number),
            simulator(self.job),
            self.sets.grid.shape,
        )
        kspace = scanner.sample(maps * image, self._pattern)
        kspace = scanner.noisy(kspace, self._pattern.mask, f"noise {split} {number}")
        return replace(self._blank, kspace=kspace, maps=subsampled(maps, shape)), scanner.coarse(
            image, shape
        )

    def loss(self, split: Split, number: int, learner: Learner, _: Tensor) -> Tensor:
        scan, reference = self.example(split, number)
        if self.self_supervised:
            rng = self.job.rng(f"held out {split} {number}")
            model = Model.of(scan, learner.reconstruction.encoding(scan.pattern, scan.field))
            pairs = [self._predicted(scan, model, learner, rng)]
            if split == "training":
                pairs.append(_rescanned(scan, model, learner, rng))
            found, target = (
                torch.cat([x.flatten() for x in xs]) for xs in zip(*pairs, strict=True)
            )
            return relative_decibels(found, target)
        if reference is None:
            raise InputError(_NO_REFERENCE)
        return relative_decibels(learner.reconstruction(scan).image, reference)

    def score(
        self, split: Split, trajectory: Tensor, learner: Learner, group: ProcessGroup
    ) -> tuple[dict[str, float], Tensor | None]:
        """Return a split's mean scores and an image. The test takes references if there are any."""

        def predicted(number: int) -> tuple[dict[str, float], Tensor | None]:
            scan, shown = self.example(split, number)[0], number == group.rank
            scores = {"holdout_db": -float(self.loss(split, number, learner, trajectory))}
            return scores, learner.reconstruction(scan).image if shown else None

        def compared(number: int) -> tuple[dict[str, float], Tensor]:
            scan, reference = self.example(split, number)
            if reference is None:
                raise InputError(
                    "only some of the scans are fully sampled: keep the two kinds apart."
                )
            image = learner.reconstruction(scan).image
            return image_scores(image, reference, scan.grid.ndim), image

        count = getattr(self.counts, split)
        if self.self_supervised and (split != "test" or self.example(split, 0)[1] is None):
            return mean_scores(predicted, count, group, ["holdout_db"])
        return mean_scores(compared, count, group)

    def _predicted(
        self, scan: Acquisition, model: Model, learner: Learner, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the prediction of held-out samples and their values, both weighted.

        For a sampling density P, of which Q is kept, the squared weight is (1 − PQ)/(P·(1 − Q)).
        The expected loss is then that over all of k-space (Millard and Chiew 2023).
        """
        for _ in range(_DRAWS):  # of few lines, a draw may take none
            with suppress(InputError):
                kept, inverse_density = holdout.split(scan, self.share, rng)
                break
        else:
            raise InputError("this scan has too few lines or shots to hold some out.")
        weights = (
            (inverse_density - (1 - self.share) * inverse_density.clamp_max(1)) / self.share
        ).sqrt()
        estimate = learner.reconstruction(kept)
        assert estimate.unknown is not None
        return weights * model.operator(estimate.unknown), weights * model.y


def _rescanned(
    scan: Acquisition, model: Model, learner: Learner, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Take the scan's own image, transposed and shrunk, as the reference of a simulated scan.

    Held-out samples cannot show what no scan ever measures. This moves measured frequencies there
    (equivariant imaging; Chen et al. 2021).
    """
    with torch.no_grad():
        image, plane = learner.reconstruction(scan).unknown, scan.grid.shape[-2:]
        assert image is not None
        zoom = rng.uniform(_SMALLEST, 1)
        small = resize(fft(image.mT, 2), [round(zoom * n) for n in plane])
        target = resize(ifft(small, 2), plane) * zoom
        if model.coils is not None:
            target = target * (model.coils.energy > 0)
        kspace = model.operator(target).reshape(scan.kspace.shape)
        level = noise_level(scan.kspace, scan.pattern)
        kspace = receiver_noise(kspace, level, rng, scan.pattern.mask)
    found = learner.reconstruction(replace(scan, kspace=kspace)).unknown
    assert found is not None
    return _EQUIVARIANCE * found, _EQUIVARIANCE * target
