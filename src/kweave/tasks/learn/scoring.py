"""Simulated scans of the examples, and the quality of their reconstructions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from kweave.components.examples.sets import DataSets
from kweave.components.examples.splits import Split
from kweave.components.field import with_field
from kweave.components.physical import relaxed, sample_times, timed, with_receiver
from kweave.components.response import as_known, as_played
from kweave.components.scanner import encoding
from kweave.errors import InputError
from kweave.io.geometry import Geometry
from kweave.learning.parallel import ProcessGroup
from kweave.learning.training import LOSSES
from kweave.operators.base import Operator, Shape
from kweave.phantoms.geometry import resample
from kweave.pipeline import Acquisition, Job, Truth
from kweave.pipeline.acquisition import FieldMap
from kweave.pipeline.simulate import Simulator
from kweave.reporting.metrics import quality
from kweave.sampling.pattern import Pattern
from kweave.tasks.learn.errors import Faults
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.settings import LearnSettings
from kweave.waveforms.hardware import Hardware
from kweave.waveforms.scanner import Scanner, positions

_SCORES = ("psnr", "ssim", "nrmse")


class Examples:
    """Scans the images of the data sets along any trajectory of the size of `pattern`.

    Noise is set against the signal of `pattern`. A trajectory that gathers less signal then gets
    no less noise, as on a scanner.
    """

    def __init__(
        self,
        job: Job,
        settings: LearnSettings,
        sets: DataSets,
        hardware: Hardware,
        pattern: Pattern,
    ) -> None:
        self.job, self.settings, self.sets, self.hardware = job, settings, sets, hardware
        self._times = torch.arange(pattern.samples.shape[1], dtype=torch.float64)
        if isinstance(hardware, Scanner):
            adc = hardware.adc(len(self._times), hardware.dwell or hardware.dt)
            self._times, pattern = adc.times(hardware.dt), replace(pattern, dwell=adc.dwell)
        self._pattern = pattern = timed(job, pattern) if job.settings.noise.physical else pattern
        if settings.errors.response and job.settings.hardware.girf is None:
            raise InputError("task.errors.response needs a response: set hardware.girf.")
        # Where the reconstruction has a field map, the scan shares it, and all steps see it.
        blank, context = Acquisition(torch.empty(0), pattern, sets.grid), job.fork()
        self._field, self.findings = with_field(context, blank, Truth()).field, context.findings
        option = job.build("field")
        self._scanned = self._field or (
            option and option.on(pattern.shape, blank.place, job.device)
        )
        self._simulator = replace(
            with_receiver(job, Geometry(sets.fov), pattern), field=lambda *_: self._field
        )
        if self._simulator.deviation is not None:
            self.findings.metrics["noise_deviation"] = self._simulator.deviation
        self._reference = self._simulator.fourier(self._sampled(pattern.samples))
        self._latest: tuple[Tensor, Pattern, Simulator] | None = None

    def loss(self, split: Split, number: int, learner: Learner, trajectory: Tensor) -> Tensor:
        return LOSSES[self.settings.loss](*self.through(split, number, learner, trajectory))

    def through(
        self,
        split: Split,
        number: int,
        learner: Learner,
        trajectory: Tensor,
        faults: Faults | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return an example's reconstruction, and its image."""
        faults = faults or self.faults(split, number)
        acquisition, image = self.scan(split, number, trajectory, faults)
        shared = self._scanner(split, trajectory)[1].encoding
        estimate = learner(acquisition, self.settings.errors.gain(faults), encoding=shared)
        if "field_segments" in estimate.metrics:
            self.findings.metrics["field_segments"] = estimate.metrics["field_segments"]
        return estimate.image, image

    def scan(
        self, split: Split, number: int, trajectory: Tensor, faults: Faults
    ) -> tuple[Acquisition, Tensor]:
        """Return an example's scan, and its image. The seed, split and number fix it."""
        (fine, fine_maps), grid = self.sets.draw(split, number), self.sets.grid
        pattern, scanner = self._scanner(split, trajectory)
        differs = any(faults.delays) or self.job.settings.hardware.girf is not None
        played = self._sampled(trajectory, faults) if differs else pattern
        field = self._true_field(faults, tuple(fine.shape))
        kspace = replace(scanner, field=lambda *_: field).sample(fine_maps * fine, played)
        image, maps = scanner.coarse(fine, grid.shape), subsampled(fine_maps, grid.shape)
        decay, kept = self._decay(trajectory.detach(), faults)
        kspace = kspace * decay.to(kspace.real)
        if scanner.snr_db is not None:
            clean = self._reference(maps * image)
            noise = scanner.noisy(clean, stream=f"noise {split} {number}") - clean
            kspace = kspace + 10 ** (faults.noise / 20) * noise
        acquisition = Acquisition(kspace, pattern, grid, maps=maps, field=self._field)
        return acquisition, image * kept.to(image.real)

    def score(
        self,
        split: Split,
        trajectory: Tensor,
        learner: Learner,
        group: ProcessGroup,
        count: int | None = None,
        faults: Callable[[int], Faults] | None = None,
    ) -> tuple[dict[str, float], Tensor | None]:
        """Return the mean quality over a split, and the first image that this process made.

        `faults` gives those of each example, in the place of the drawn ones.
        """
        trajectory = trajectory.detach()

        def scored(number: int) -> tuple[dict[str, float], Tensor]:
            own = faults(number) if faults else None
            image, truth = self.through(split, number, learner, trajectory, own)
            return image_scores(image, truth, image.ndim), image

        return mean_scores(scored, count or getattr(self.settings.sets, split), group)

    def faults(self, split: Split, number: int) -> Faults:
        """Draw them within ``task.errors``."""
        shape = self._simulator.fine(self.sets.grid.shape)
        return self.settings.errors.of(self.job, split, number, shape)

    def _decay(self, trajectory: Tensor, faults: Faults) -> tuple[Tensor, Tensor]:
        """Return that of each sample, and that of the reference."""
        decay = kept = torch.ones(())
        pattern = self._sampled(trajectory)
        if self.job.settings.noise.physical:
            decay, kept = relaxed(self.job, pattern, self._scanned)
        if faults.decay:
            times, echo_time = sample_times(pattern)
            decay = decay * torch.exp(-faults.decay * times)
            kept = kept * math.exp(-faults.decay * echo_time)
        return decay, kept

    def _true_field(self, faults: Faults, shape: Shape) -> FieldMap | None:
        known = self._scanned
        if faults.field is None and (known is None or known.frequencies.shape == shape):
            return known
        parts = (known and resample(known.frequencies.cpu(), shape), faults.field)
        total = torch.as_tensor(sum(part for part in parts if part is not None))
        decay = known.decay if known else None
        if decay is not None:
            decay = resample(decay.cpu(), shape).clamp_min(0).to(self.job.device)
        return FieldMap(total.to(self.job.device), known.tolerance if known else 1e-3, decay)

    def _sampled(self, trajectory: Tensor, faults: Faults = Faults()) -> Pattern:
        """Return where the ADC samples a trajectory, before the known response moves it."""
        hardware, times, points = self.hardware, self._times, trajectory
        at_rest = hardware.ends == "rest"
        if isinstance(hardware, Scanner):
            points = positions(trajectory, times, at_rest).clamp(-math.pi, math.pi)
        if any(faults.delays):
            late = times[:, None] - times.new_tensor(faults.delays) / hardware.dt
            points = points + positions(trajectory, late, at_rest)
            points = points - positions(trajectory, times, at_rest)
        if any(faults.responses):
            played = as_played(self.job, replace(self._pattern, trajectory=points)).samples
            points = points + points.new_tensor(faults.responses) * (played - points)
        return replace(self._pattern, trajectory=points).to(self.job.device, self.job.dtype)

    def _scanner(self, split: Split, trajectory: Tensor) -> tuple[Pattern, Simulator]:
        """The scans and reconstructions of a batch share one operator, with its plans."""
        if self._latest is None or self._latest[0] is not trajectory:
            exact = encoding(self.job)
            coarse = self.settings.tolerance if split == "training" else None
            pattern = as_known(self.job, self._sampled(trajectory))
            make = replace(exact, tolerance=coarse or exact.tolerance)
            kept = cache(make)

            def shared(other: Pattern, field: FieldMap | None) -> Operator:
                return (kept if other is pattern and field is self._field else make)(other, field)

            self._latest = trajectory, pattern, replace(self._simulator, encoding=shared)
        return self._latest[1:]


def image_scores(image: Tensor, truth: Tensor, ndim: int) -> dict[str, float]:
    scores = quality(image.numpy(force=True), truth.numpy(force=True), ndim)
    return {name: scores.get(name, math.nan) for name in _SCORES}


@torch.no_grad()
def mean_scores(
    scored: Callable[[int], tuple[dict[str, float], Tensor | None]],
    count: int,
    group: ProcessGroup,
    names: Sequence[str] = _SCORES,
) -> tuple[dict[str, float], Tensor | None]:
    """Return the means over `count` examples, and the first image that this process made."""
    total, first = torch.zeros(len(names), dtype=torch.float64), None
    for number in group.share(count):
        scores, image = scored(number)
        total += total.new_tensor([scores[name] for name in names])
        first = image if first is None else first
    return dict(zip(names, (group.sum(total) / count).tolist(), strict=True)), first


def subsampled(maps: Tensor, shape: Shape) -> Tensor:
    """Return maps of the fine grid at the pixels of `shape`."""
    for axis, n in enumerate(shape, 1):
        fine = maps.shape[axis]
        pixels = (torch.arange(n, device=maps.device) - n // 2) * (fine // n) + fine // 2
        maps = maps.index_select(axis, pixels)
    return maps
