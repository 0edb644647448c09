"""``task.parameter``: the bound on a map's error under any masks, and the error of its fit."""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from kweave.components.examples.sets import is_series
from kweave.components.examples.splits import Split
from kweave.components.reconstruction import configured, fitted_model
from kweave.errors import InputError
from kweave.learning.information import Information
from kweave.learning.parallel import ProcessGroup
from kweave.operators.fourier.fft import FFT
from kweave.pipeline import Job, Model, Truth
from kweave.sampling.even import evenly
from kweave.tasks.learn.errors import Faults
from kweave.tasks.learn.grids import Grids
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.scoring import mean_scores
from kweave.tasks.learn.settings import LearnSettings


class Precision(Grids):
    """Its loss is the bound on the relative squared error in the subject's first region, in dB."""

    def __init__(self, job: Job, settings: LearnSettings) -> None:
        self.name = str(settings.parameter)
        if not fitted_model(job.fork()):
            raise InputError(f"task.parameter={self.name} needs a model: set kinetics or mapping.")
        if not is_series(job):
            raise InputError(
                "task.parameter needs a series with known maps: data=tumour, data=relaxation, or "
                "data=brain with a lesion."
            )
        if settings.errors.noise or job.components["field"].factory:
            raise InputError("task.parameter takes one level of noise, and no field map.")
        super().__init__(job, settings)
        if not self.full("training", 0)[2]:
            raise InputError("without noise, task.parameter has no precision to improve.")
        self._information = lru_cache(8)(self._linearized)
        self._information("training", 0)  # which refuses a parameter that the model lacks

    def loss(self, split: Split, number: int, learner: Learner, control: Tensor) -> Tensor:
        """The bound is that of a drawn mask, whose derivative goes to the chances.

        The chances themselves would flatter a thin density, as if it took a little of every line.
        """
        chances, offset = (
            self.density.chances(control),
            self.job.rng(f"trial {split} {number}").random(),
        )
        drawn = evenly(chances, offset) + (chances - chances.detach())
        return self._bound(split, number, self.budget.on_grid(drawn))

    def score(
        self, split: Split, mask: Tensor, learner: Learner, group: ProcessGroup
    ) -> tuple[dict[str, float], Tensor | None]:
        def scored(number: int) -> tuple[dict[str, float], None]:
            return {"precision": -float(self._bound(split, number, mask))}, None

        return mean_scores(scored, getattr(self.settings.sets, split), group, ["precision"])

    @torch.no_grad()
    def fitted(self, number: int, mask: Tensor) -> tuple[dict[str, float], dict[str, Tensor]]:
        """Reconstruct and fit a test subject. Return the map's scores, and what to show."""
        context, truth = self.job.fork(), self.full("test", number)[1]
        reconstruction = replace(configured(context), monitor=False)
        estimate = reconstruction(self.scan("test", number, mask, Faults()), truth=truth)
        found = fitted_model(context.fork(estimate.choices)).fit(estimate)
        scores = {key: found.metrics[f"{self.name}_{key}"] for key in ("voxel_error", "bias")}
        scores["bound"] = 10 ** (float(self._bound("test", number, mask)) / 20)
        return scores, {
            "image": estimate.image,
            self.name: torch.as_tensor(found.arrays[self.name]),
        }

    def true_map(self, number: int) -> Tensor:
        """Return a test subject's map, with NaN outside the region that is scored."""
        true, region = _truth_of(self.full("test", number)[1])
        return true[self.name].where(region, torch.nan).float()

    def _bound(self, split: Split, number: int, mask: Tensor) -> Tensor:
        information, rng = self._information(split, number), self.job.rng(f"probe {split} {number}")
        probe = torch.from_numpy(rng.choice([-1.0, 1.0], information.region.shape))
        return 10 * information.variance(mask, probe).log10()

    def _linearized(self, split: Split, number: int) -> Information:
        scan, truth, deviation = self.full(split, number)
        signal, (true, region) = (
            fitted_model(self.job.fork()).signal_of(scan, truth),
            _truth_of(truth),
        )
        assert truth.image is not None and scan.maps is not None
        stage = Model.of(scan, FFT(scan.grid.spatial)).signal_stage(signal)
        stage.first = {name: m.nan_to_num(0) for name, m in true.items()}
        unknowns = stage.start(truth.image)
        if self.name not in (known := signal.maps(stage.values(unknowns)).keys() & true.keys()):
            raise InputError(
                f"task.parameter={self.name} is no map that both the model and the object have. "
                f"Choose from: {', '.join(sorted(known))}."
            )
        size = math.sqrt(true[self.name][region].square().mean())
        slopes = stage.slopes(unknowns)[self.name].movedim(-1, 0).to(unknowns) / size
        slopes = torch.cat([torch.zeros_like(unknowns[:2]), slopes.nan_to_num(0, 0, 0)])
        jacobian, region = stage.linearize(unknowns), region.to(unknowns.device)
        return Information(jacobian, unknowns, scan.maps, deviation, slopes, region)


def _truth_of(truth: Truth) -> tuple[dict[str, Tensor], Tensor]:
    """Return a subject's maps, and its first region."""
    exam = truth.exam
    assert exam is not None
    region = next(iter(exam.regions.values()))
    return {name: value * region for name, value in exam.truth.items()} | exam.true_maps, region
