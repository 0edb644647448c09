"""Cartesian scans of the examples under any mask, and the quality of their reconstructions."""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from kweave.components.data.source import opened
from kweave.components.examples.sets import data_sets, is_series, series_sets
from kweave.components.examples.splits import Split
from kweave.components.field import with_field
from kweave.components.physical import relaxed, simulate, timed, with_receiver
from kweave.components.scanner import choose_pattern, default_sampling
from kweave.errors import InputError
from kweave.io.geometry import Geometry
from kweave.learning.masks import Budget, Density
from kweave.learning.parallel import ProcessGroup
from kweave.learning.training import LOSSES
from kweave.operators.linalg import norm
from kweave.phantoms.physics import receiver_noise
from kweave.pipeline import Acquisition, Job, Truth
from kweave.pipeline.acquisition import SliceIndex
from kweave.sampling.pattern import Pattern
from kweave.sampling.pixels import PixelPattern
from kweave.sampling.readouts import in_lines, readouts
from kweave.tasks.learn.errors import Faults
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.scoring import image_scores, mean_scores, subsampled
from kweave.tasks.learn.settings import LearnSettings

# The deviation of the trial changes in the density's logarithm. Smaller ones move few lines.
_TRIAL = 0.3


class Grids:
    """Every mask takes its samples from one full scan of an example, and so with the same noise.

    Relative noise is set against the signal of the job's sampling.
    """

    density: Density

    def __init__(self, job: Job, settings: LearnSettings) -> None:
        self.job, self.settings, self._deviation = job, settings, None
        if idle := settings.errors.of_readouts:
            raise InputError(
                f"task.errors.{idle[0]} is for trajectories: a mask has no use for it."
            )
        default_sampling(job, "lines")
        noise = job.settings.noise
        self._relative = 0.0 if noise.snr_db is None else 10 ** (-noise.snr_db / 20)
        if is_series(job):
            self.sets, scan = series_sets(job, settings.sets), simulate(job, opened(job))[0]
            self._own = _on_grid(job, scan.pattern)
            if noise.physical:  # with the time of a frame, this scan has fixed the budget too
                taken = math.sqrt(int(scan.kspace.count_nonzero()))
                self._relative = job.metrics["noise_deviation"] * taken / norm(scan.kspace)
        else:
            self.sets = sets = data_sets(job, settings.sets)
            self._own = _on_grid(job, choose_pattern(job, sets.grid, sets.fov))
            self._own = timed(job, self._own) if noise.physical else self._own
            self._scanner = with_receiver(job, Geometry(sets.fov), self._own)
            self._deviation = self._scanner.deviation
        self.budget, self.full = self._budget(), lru_cache(8)(self._full)

    def loss(self, split: Split, number: int, learner: Learner, control: Tensor) -> Tensor:
        """A mask has no derivative, so the losses of two opposite trials stand for one."""
        rng, faults = self.job.rng(f"trial {split} {number}"), self._faults(split, number)
        change, offset = torch.from_numpy(rng.standard_normal(control.shape)), rng.random()
        with torch.no_grad():
            masks = (
                self.density.mask(control + sign * _TRIAL * change, offset) for sign in (1, -1)
            )
            pairs = (self._through(split, number, learner, mask, faults) for mask in masks)
            up, down = (float(LOSSES[self.settings.loss](*pair)) for pair in pairs)
        along = (change * (control - control.detach())).sum()
        return (up + down) / 2 + (up - down) / (2 * _TRIAL) * along

    def score(
        self, split: Split, mask: Tensor, learner: Learner, group: ProcessGroup
    ) -> tuple[dict[str, float], Tensor | None]:
        def scored(number: int) -> tuple[dict[str, float], Tensor]:
            image, truth = self._through(split, number, learner, mask, self._faults(split, number))
            return image_scores(image, truth, self.sets.grid.ndim), image

        return mean_scores(scored, getattr(self.settings.sets, split), group)

    def scan(self, split: Split, number: int, mask: Tensor, faults: Faults) -> Acquisition:
        full, _, deviation = self.full(split, number)
        rng, deviation = (
            self.job.rng(f"noise {split} {number}"),
            deviation * 10 ** (faults.noise / 20),
        )
        noisy = replace(full, kspace=receiver_noise(full.kspace, deviation, rng))
        return noisy.select(mask.to(self.job.device))

    def _through(
        self, split: Split, number: int, learner: Learner, mask: Tensor, faults: Faults
    ) -> tuple[Tensor, Tensor]:
        estimate = learner(
            self.scan(split, number, mask, faults), self.settings.errors.gain(faults)
        )
        truth = self.full(split, number)[1].image
        assert truth is not None
        return estimate.image, truth

    def _faults(self, split: Split, number: int) -> Faults:
        return Faults() if split == "test" else self.settings.errors.of(self.job, split, number)

    @torch.no_grad()
    def _full(self, split: Split, number: int) -> tuple[Acquisition, Truth, float]:
        """Return the full scan without noise, its truth, and the deviation of its noise."""
        job, grid = self.job, self.sets.grid
        whole = torch.ones(grid.spatial, dtype=torch.bool, device=job.device)
        pattern = Pattern(grid.spatial, whole).timed_as(self._own)
        if grid.shape != grid.spatial:
            scan, truth = self.sets.pick(split, number)[0](pattern)
        else:
            (fine, maps), scanner = self.sets.draw(split, number), self._scanner
            kspace, image = scanner.sample(maps * fine, pattern), scanner.coarse(fine, grid.shape)
            if job.settings.noise.physical:
                decay, kept = relaxed(job, self._own, scanner.field(grid.shape, SliceIndex()))
                kspace, image = kspace * decay.to(kspace), image * kept.to(image)
            scan = Acquisition(kspace, pattern, grid, maps=subsampled(maps, grid.shape))
            scan = with_field(job.fork(), scan, truth := Truth(image))
        taken = scan.kspace[:, self._own.samples.expand(grid.shape)]
        relative = self._relative * norm(taken) / math.sqrt(taken.numel())
        return scan, truth, relative if self._deviation is None else self._deviation

    def _budget(self) -> Budget:
        job, own, grid = self.job, self._own, self.sets.grid
        keys, series = job.components["sampling"].settings, grid.shape != grid.spatial
        encodes = grid.spatial[:-1] if in_lines(own) or grid.ndim == 3 else grid.spatial
        count = len(readouts(own)[0]) * math.prod(grid.spatial) // own.samples.numel()
        if keys.get("acceleration") and not (series and job.settings.noise.physical):
            count = round(math.prod(encodes) / keys["acceleration"])
        if not 0 < count < math.prod(encodes):
            raise InputError(
                f"the sampling takes {count} of {math.prod(encodes)} readouts, which leaves "
                "nothing to choose: change sampling.acceleration."
            )
        calibration = keys.get("calibration")
        shares = "t" in grid.axes and calibration is None  # frames share a centre, contrasts do not
        return Budget(grid, encodes, count, 0 if shares else calibration)


def _on_grid(job: Job, pattern: Pattern) -> Pattern:
    if pattern.mask is None or isinstance(pattern, PixelPattern):
        raise InputError(
            f"a mask takes its budget from a Cartesian sampling, which sampling="
            f"{job.components['sampling'].name} is not. Choose lines or poisson."
        )
    return pattern
