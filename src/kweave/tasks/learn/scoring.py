"""Simulated scans of the examples, and the quality of their reconstructions."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from kweave.errors import SolverError
from kweave.learning.parallel import Team
from kweave.learning.training import Example
from kweave.operators.base import Operator
from kweave.phantoms.physics import add_noise
from kweave.reporting.metrics import quality
from kweave.sampling.pattern import Pattern
from kweave.tasks.job import Job
from kweave.tasks.learn.data import DataSets
from kweave.tasks.learn.settings import Plan
from kweave.tasks.learn.splits import Split

_PICTURE = 512


@dataclass
class Bench:
    """The scanner of the simulation. `pattern` is the starting one."""

    job: Job
    plan: Plan
    sets: DataSets
    pattern: Pattern

    def __post_init__(self) -> None:
        self._field = field = self.job.build("field")
        if field is not None:  # drawn once, so that every step sees the same map
            self._field = replace(field, draw=cache(field.draw))
        self._start = self.fourier(self.pattern.samples)

    def fourier(self, trajectory: Tensor, tolerance: float | None = None) -> Operator:
        """Return the sampling operator of a trajectory, with the job's field map if it has one."""
        job, settings = self.job, self.job.settings.fourier
        pattern = replace(self.pattern, trajectory=trajectory).to(job.device, job.dtype)
        fourier = pattern.fourier(settings.backend, tolerance or settings.tolerance)
        return fourier if self._field is None else self._field.apply(fourier, pattern, False)

    def example(self, split: Split, number: int) -> Example:
        """Return an example that depends on the seed, the split and the number alone.

        Its noise is set against the signal of the starting trajectory. A trajectory that gathers
        less signal then gets no less noise, as on a scanner.
        """
        image, maps = self.sets.draw(split, number)
        if (snr := self.job.settings.noise.snr_db) is None:
            return Example(image, maps)
        clean = self._start(maps * image)
        noisy = add_noise(clean, snr, self.job.rng(f"noise {split} {number}"))
        return Example(image, maps, noisy - clean)

    @torch.no_grad()
    def score(
        self, split: Split, trajectory: Tensor, reconstruction: nn.Module, team: Team
    ) -> tuple[dict[str, float], Tensor | None]:
        """Return the mean quality over a split, and the first image that this process made."""
        fourier, count = self.fourier(trajectory), getattr(self.plan.sets, split)
        names, first = ("psnr", "ssim", "nrmse"), None
        total = torch.zeros(len(names), dtype=torch.float64)
        for number in team.share(count):
            example = self.example(split, number)
            image = example.through(fourier, reconstruction)
            if not image.isfinite().all():
                raise SolverError(f"a {split} image holds NaN or infinity. Try precision=double.")
            scores = quality(image.numpy(force=True), example.image.numpy(force=True), image.ndim)
            total += total.new_tensor([scores.get(name, math.nan) for name in names])
            first = image if first is None else first
        return dict(zip(names, (team.sum(total) / count).tolist(), strict=True)), first


def show_progress(job: Job, trajectory: Tensor, image: Tensor, step: int) -> None:
    """Offer the logger the trajectory, seen along z, and the central plane of an image."""
    points = trajectory[..., -2:].numpy(force=True)
    pixels = np.rint((points / math.pi + 1) / 2 * (_PICTURE - 1)).astype(int)
    hue = np.arange(len(points))[:, None, None] / len(points) + np.arange(3) / 3
    picture = np.ones((_PICTURE, _PICTURE, 3))
    picture[pixels[..., 0], pixels[..., 1]] = 0.35 + 0.35 * np.cos(2 * math.pi * hue)
    job.show("trajectory", picture, step, shows_subject=False)
    plane = image if image.ndim == 2 else image[len(image) // 2]
    job.show("reconstruction", plane.abs().clamp_max(1).numpy(force=True), step)
