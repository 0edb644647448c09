"""Learning which readouts of the grid to take."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from kweave.components.reconstruction import configured
from kweave.components.sequence import Export
from kweave.components.trained import record_noise
from kweave.errors import InputError
from kweave.learning.masks import DECAYS, Density
from kweave.learning.parallel import ProcessGroup
from kweave.learning.training import Trainer
from kweave.pipeline import Job
from kweave.sampling.pattern import Pattern
from kweave.tasks.cartesian import SPEED, cartesian_shots
from kweave.tasks.export import export_trajectory
from kweave.tasks.learn.errors import Faults
from kweave.tasks.learn.grids import Grids
from kweave.tasks.learn.loop import Training
from kweave.tasks.learn.methods import (
    Learner,
    chosen_learner,
    paper_learner,
    refuse_unused,
    resolved,
)
from kweave.tasks.learn.outcome import describe
from kweave.tasks.learn.precision import Precision
from kweave.tasks.learn.settings import LearnSettings

_FOR_TRAJECTORIES = (
    *("start", "baseline", "gradient", "assume_converged", "test_delay", "kernels", "project"),
    *("gradient_penalty", "slew_penalty", "averaged", "rotated", "tolerance"),
)


def learn_mask(job: Job, settings: LearnSettings, ranks: ProcessGroup) -> None:
    refuse_unused(job, ["lesion", "mapping", *["kinetics"] * bool(settings.parameter)])
    if "unrolled" in (settings.method, *settings.compare):
        raise InputError("a mask is learned without a network. task=train then makes one for it.")
    if idle := [f"task.{key}" for key in _FOR_TRAJECTORIES if f"task.{key}" in job.choices.typed]:
        job.note(f"{', '.join(idle)} had no effect: it counts with a trajectory.")
    examples = (Precision if settings.parameter else Grids)(job, settings)
    budget, learner = examples.budget, Learner(configured(job))
    hand = dict(budget.hand_designs(job.rng("hand designs")))
    play = _player(job, examples, first := next(iter(hand.values())))
    if not settings.parameter:
        learner = chosen_learner(job, settings, budget.grid)
        learner = resolved(job, learner, examples.scan("training", 0, first, Faults()))

    starts = [Density(budget, decay, bool(settings.parameter)) for decay in DECAYS]
    with job.progress("hand designs", len(hand) + len(starts)) as bar:

        def score(mask: Tensor) -> float:
            bar.update()
            return next(iter(examples.score("validation", mask, learner, ranks)[0].values()))

        best = max(hand, key=lambda name: score(hand[name]))
        examples.density = density = max(starts, key=lambda each: score(each.playable()))
    job.note(f"the best hand design is: {best}.")
    rates = settings.rate, 0.0
    trainer = Trainer(hand[best], density, learner.network, rates, settings.half_life, ranks)
    progress = Training(job, settings, examples, learner, trainer).run()
    if ranks.rank:
        return
    masks = {"": progress.best["trajectory"], "_start": hand[best]}
    job.save(**{f"mask{suffix}": mask for suffix, mask in masks.items()})
    play(masks[""])
    job.metrics |= {"acceleration": budget.acceleration, "readouts": budget.count * budget.frames}
    job.save(reference=examples.full("test", 0)[1].image)  # type: ignore[arg-type]
    levels = (Faults(noise=noise) for noise in settings.errors.noise_range)
    record_noise(job, [examples.scan("test", 0, masks[""], faults) for faults in levels])
    if isinstance(examples, Precision):
        headline = _test_maps(job, examples, masks)
    else:
        headline = _test_images(job, examples, masks, learner)
    each = " in a frame" * (budget.frames > 1)
    what = f"{budget.count} of {np.prod(budget.encodes)} readouts{each} learned"
    describe(job, examples.sets, progress, what, headline)


def _player(job: Job, examples: Grids, first: Tensor) -> Callable[[Tensor], object]:
    """Return what exports a mask. The `first` shows before training whether one can be played."""
    grid = examples.sets.grid
    if "e" in grid.axes:
        return lambda _: job.note("trajectory.seq is not written: it has one contrast only.")
    if examples.budget.encodes == grid.spatial:
        size = ",".join(map(str, (*grid.spatial, max(grid.spatial))))
        return lambda _: job.note(
            "the points are the phase encodes of a volume. To export one frame's as a sequence, "
            f"use task=design sampling=mask data.shape=[{size}]."
        )
    export = Export(job, examples.sets.fov, grid.spatial)

    def shots(mask: Tensor) -> np.ndarray:
        return cartesian_shots(export, Pattern(grid.spatial, mask), SPEED)

    export.plan(shots(first))
    return lambda mask: export_trajectory(export, shots(mask))


def _test_images(
    job: Job, examples: Grids, masks: dict[str, Tensor], learner: Learner
) -> list[str]:
    settings, tests = examples.settings, {suffix: (m, learner) for suffix, m in masks.items()}
    for name in settings.compare:
        tests[f"_{name}"] = masks[""], paper_learner(job, settings, examples.sets.grid, name)
    for suffix, pair in tests.items():
        scores, image = examples.score("test", *pair, ProcessGroup())
        job.metrics |= {name + suffix: value for name, value in scores.items()}
        if suffix in masks and image is not None:
            job.save(**{f"image{suffix}": image})
    job.metrics["psnr_gain"] = job.metrics["psnr"] - job.metrics["psnr_start"]
    return ["psnr", "psnr_start", "psnr_gain", "ssim", "ssim_start", "acceleration"]


def _test_maps(job: Job, examples: Precision, masks: dict[str, Tensor]) -> list[str]:
    """Fit unseen subjects under both masks, and warn if that does not bear out the bound."""
    name, count, errors = examples.name, examples.settings.sets.test, {}
    with job.progress("fits", count * len(masks)) as bar:
        for suffix, mask in masks.items():
            rows = []
            for number in range(count):
                scores, arrays = examples.fitted(number, mask)
                rows.append(scores)
                if number == 0:
                    job.save(**{key + suffix: array for key, array in arrays.items()})
                bar.update()
            means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
            job.metrics |= {f"{name}_{key}{suffix}": value for key, value in means.items()}
            errors[suffix] = np.array([row["voxel_error"] for row in rows])
    job.save(**{f"{name}_true": examples.true_map(0)})
    ratios = errors[""] / errors["_start"]
    job.metrics["error_ratio"] = ratio = float(ratios.mean())
    if count > 1:
        job.metrics["error_ratio_se"] = float(ratios.std(ddof=1) / count**0.5)
    if ratio > 1:
        job.warn(
            f"the fit of {name} has {ratio:.3g} times the error of the best hand design, whatever "
            "the bound says. Use mask_start.npy."
        )
    keys = (f"{name}_{key}{suffix}" for key in ("voxel_error", "bound") for suffix in masks)
    return [*keys, "error_ratio", "error_ratio_se"]
