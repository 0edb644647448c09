"""Simulated scans of the examples, and the quality of their reconstructions."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from kweave.components.examples.sets import DataSets
from kweave.components.examples.splits import Split
from kweave.components.field import with_field
from kweave.components.scanner import encoding, simulator
from kweave.learning.parallel import ProcessGroup
from kweave.pipeline import Acquisition, Findings, Job, Truth
from kweave.pipeline.simulate import Simulator
from kweave.reporting.metrics import quality
from kweave.sampling.pattern import Pattern
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.settings import LearnSettings

_PICTURE = 512


class Examples:
    """Scans the images of the data sets along any trajectory. `pattern` is the starting one."""

    def __init__(self, job: Job, settings: LearnSettings, sets: DataSets, pattern: Pattern) -> None:
        self.job, self.settings, self.sets, self.pattern = job, settings, sets, pattern
        # The scan shares the reconstruction's field map, which all steps see.
        blank, self.findings = Acquisition(torch.empty(0), pattern, sets.grid), Findings()
        self._field = with_field(job, blank, Truth(), self.findings).field
        self._simulator = replace(simulator(job), field=lambda *_: self._field)
        self._start = self._simulator.fourier(pattern.to(job.device, job.dtype))
        self._latest: tuple[Tensor, Pattern, Simulator] | None = None

    def through(
        self, split: Split, number: int, learner: Learner, trajectory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return an example's reconstruction, and its image. The seed, split and number fix it.

        Its noise is set against the signal of the starting trajectory. A trajectory that gathers
        less signal then gets no less noise, as on a scanner.
        """
        (image, maps), (pattern, scanner) = (
            self.sets.draw(split, number),
            self._scanner(split, trajectory),
        )
        kspace = scanner.sample(maps * image, pattern)
        if scanner.snr_db is not None:
            clean = self._start(maps * image)
            kspace = kspace + (scanner.noisy(clean, stream=f"noise {split} {number}") - clean)
        acquisition = Acquisition(kspace, pattern, self.sets.grid, maps=maps, field=self._field)
        estimate = replace(learner.reconstruction, encoding=scanner.encoding)(acquisition)
        if estimate.interrupted:
            raise KeyboardInterrupt
        if "field_segments" in estimate.metrics:
            self.findings.metrics["field_segments"] = estimate.metrics["field_segments"]
        return estimate.image, image

    @torch.no_grad()
    def score(
        self, split: Split, trajectory: Tensor, learner: Learner, group: ProcessGroup
    ) -> tuple[dict[str, float], Tensor | None]:
        """Return the mean quality over a split, and the first image that this process made."""
        trajectory, count = trajectory.detach(), getattr(self.settings.sets, split)
        names, first = ("psnr", "ssim", "nrmse"), None
        total = torch.zeros(len(names), dtype=torch.float64)
        for number in group.share(count):
            image, truth = self.through(split, number, learner, trajectory)
            scores = quality(image.numpy(force=True), truth.numpy(force=True), image.ndim)
            total += total.new_tensor([scores.get(name, math.nan) for name in names])
            first = image if first is None else first
        return dict(zip(names, (group.sum(total) / count).tolist(), strict=True)), first

    def _scanner(self, split: Split, trajectory: Tensor) -> tuple[Pattern, Simulator]:
        """The scans and reconstructions of a batch share one operator, with its plans."""
        if self._latest is None or self._latest[0] is not trajectory:
            job, exact = self.job, encoding(self.job)
            coarse = self.settings.tolerance if split == "training" else None
            shared = cache(replace(exact, tolerance=coarse or exact.tolerance))
            pattern = replace(self.pattern, trajectory=trajectory).to(job.device, job.dtype)
            self._latest = trajectory, pattern, replace(self._simulator, encoding=shared)
        return self._latest[1:]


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
