"""The training loop: validation, logging, checkpoints and resuming."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from kweave.components.examples.sets import DataSets
from kweave.components.examples.splits import Split
from kweave.config.overrides import flat
from kweave.errors import InputError
from kweave.io.atomic import write_atomically
from kweave.learning.parallel import ProcessGroup
from kweave.learning.training import Trainer, within
from kweave.pipeline import Job
from kweave.runs.checkpoint import pack, unpack
from kweave.tasks.learn.methods import Learner
from kweave.tasks.learn.settings import LoopSettings

MAIN, RELEASED = "checkpoint.npz", "begun_by_release_0.1"
_PICTURE = 512
#: Settings that may change between the parts of a run, since the steps do not depend on them.
FREE = (
    *("_", "device", "report", "monitor", "logger.", "output.", "sequence."),
    *("data.path", "data.url", "sampling.path", "solver.path", "hardware.asc"),
    *("hardware.ramp_slew", "task.sets.test", "task.steps", "task.compare", "task.baseline"),
    *("task.test_delay", "task.checkpoint_every", "task.resume", "coils.save"),
)


@dataclass(frozen=True)
class Progress:
    """A run after `step` steps. `best` is the trajectory and network of the best validation."""

    step: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    state: dict[str, Tensor] = field(default_factory=dict)
    best: dict[str, Tensor] = field(default_factory=dict)
    best_step: int = 0
    best_psnr: float = float("-inf")


class Source(Protocol):
    """Gives an example's loss, and a split's scores with an image.

    The first score is in dB, and the highest is the best.
    """

    sets: DataSets

    def loss(self, split: Split, number: int, learner: Learner, sampling: Tensor) -> Tensor: ...

    def score(
        self, split: Split, trajectory: Tensor, learner: Learner, group: ProcessGroup
    ) -> tuple[dict[str, float], Tensor | None]: ...


class Training:
    """Trains to ``task.steps``. A `side` run trains a network to compare with, and logs nothing."""

    def __init__(
        self,
        job: Job,
        settings: LoopSettings,
        examples: Source,
        learner: Learner,
        trainer: Trainer,
        side: str | None = None,
    ) -> None:
        self.job, self.settings, self.examples = job, settings, examples
        self.learner, self.trainer, self.side = learner, trainer, side
        self.name = f"checkpoint_{side}.npz" if side else MAIN
        self.identity = {
            "regularizer": " + ".join(job.regularizers) or "none",
            **{k: str(v) for k, v in flat(job.config) if not k.startswith(FREE)},
            "the fingerprint of the data": examples.sets.fingerprint,
            **({RELEASED: "True"} if RELEASED in job.info else {}),
        }
        self.start = trainer.start.numpy(force=True)

    def run(self) -> Progress:
        """Return how it ended, with the trainer's network set to its best weights."""
        settings, title = self.settings, f"network for {self.side}" if self.side else "learning"
        progress = self._resume() or self._validated(Progress(), {"step": 0, "seconds": 0.0})
        for row in progress.history:
            self._log(row)
        try:
            with self.job.progress(title, settings.steps) as bar:
                bar.update(progress.step)
                while progress.step < settings.steps:
                    progress = self._advance(progress)
                    if progress.step % settings.checkpoint_every == 0:
                        self._save(progress)
                    self._log(row := progress.history[-1])
                    bar.set_postfix(loss=row["loss"], best_psnr=progress.best_psnr, refresh=False)
                    bar.update()
        except KeyboardInterrupt:
            self.job.interrupted = True
        self._save(progress)
        # This comes after the checkpoint: a longer run would not have validated here.
        if progress.step % settings.validate_every and not self.job.interrupted:
            *earlier, last = progress.history
            progress = self._validated(replace(progress, history=earlier), last)
        self.trainer.network.load_state_dict(within(progress.best, "network"))
        return progress

    def _advance(self, progress: Progress) -> Progress:
        started, batch, step = perf_counter(), self.settings.batch, progress.step
        share = self.trainer.group.share(batch)
        examples = (
            partial(self.examples.loss, "training", step * batch + k, self.learner) for k in share
        )
        losses = self.trainer.step(step, examples, batch)
        seconds = progress.history[-1]["seconds"] + perf_counter() - started
        row = {"step": step + 1, "seconds": seconds, **losses}
        progress = replace(progress, step=step + 1, state=self.trainer.state())
        if progress.step % self.settings.validate_every == 0:
            return self._validated(progress, row)
        return replace(progress, history=[*progress.history, row])

    def _validated(self, progress: Progress, row: dict[str, float]) -> Progress:
        """Add the row with its validation, and keep the present result if it is the best."""
        trainer = self.trainer
        trajectory = trainer.playable() if progress.step else trainer.start
        scores, image = self.examples.score("validation", trajectory, self.learner, trainer.group)
        if not self.side and image is not None:
            _show(self.job, trajectory if trainer.shots else None, image, progress.step)
        row |= {f"validation_{name}": value for name, value in scores.items()}
        progress = replace(progress, history=[*progress.history, row])
        if (score := next(iter(scores.values()))) <= progress.best_psnr:
            return progress
        best = {f"network/{k}": v.clone() for k, v in trainer.network.state_dict().items()}
        best["trajectory"] = trajectory
        return replace(progress, best=best, best_step=progress.step, best_psnr=score)

    def _log(self, row: dict[str, float]) -> None:
        if not self.side:
            self.job.record(row)

    def _save(self, progress: Progress) -> None:
        if (folder := self.job.result.folder) is None:
            return
        facts = {k: v for k, v in vars(progress).items() if k not in ("state", "best")}
        arrays = {
            f"{part}/{name}": value.numpy(force=True)
            for part in ("state", "best")
            for name, value in getattr(progress, part).items()
        }
        content = pack(
            {"identity": self.identity, "progress": facts}, arrays | {"start": self.start}
        )
        write_atomically(folder / self.name, content)

    def _resume(self) -> Progress | None:
        leads = self.trainer.group.rank == 0
        path = checkpoint_of(self.job, self.settings, self.name, bool(self.side)) if leads else None
        content = self.trainer.group.broadcast(path.read_bytes() if path else b"")
        if not (content or path):
            return None
        label = str(path or self.name)
        facts, arrays = unpack(content, label)
        try:
            if not self._continues(facts, arrays["start"], label):
                return None
            tensors = {k: torch.from_numpy(np.array(v)) for k, v in arrays.items()}
            best = {k: v.to(self.job.device) for k, v in within(tensors, "best").items()}
            progress = Progress(**facts["progress"], state=within(tensors, "state"), best=best)
            if progress.step:
                self.trainer.restore(progress.state)
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{label} is damaged. task.resume=false starts afresh.") from error
        if progress.step > self.settings.steps:
            raise InputError(
                f"{label} has already taken {progress.step} steps: raise task.steps, or start "
                "afresh with task.resume=false."
            )
        self.job.note(f"resuming from step {progress.step} of {label}.")
        return progress

    def _continues(self, facts: Mapping[str, Any], start: np.ndarray, label: str) -> bool:
        """Tell whether a checkpoint is of this run. Another run's is refused, not overwritten.

        A side run begins anew instead, since a longer main run replaces its trajectory.
        """
        changes = [
            f"{key} was {old}, and is {new}"
            for key, new in self.identity.items()
            if (old := facts["identity"].get(key, new)) != new
        ]
        if start.shape != self.start.shape or not np.allclose(start, self.start, 0, 1e-5):
            changes.append("the starting trajectory differs, which task.start and sampling decide")
        if changes and not self.side:
            raise InputError(
                f"{label} belongs to another run: {changes[0]}.\n"
                "Repeat its settings, choose another hydra.run.dir, or add task.resume=false."
            )
        return not changes


def checkpoint_of(job: Job, settings: LoopSettings, name: str, side: bool = False) -> Path | None:
    """Prefer the run's own checkpoint, which is further on than the one that it began from."""
    folder, earlier = job.result.folder, settings.resume_path
    if settings.resume and folder is not None and (folder / name).is_file():
        return folder / name
    if earlier is None:
        return None
    path = Path(earlier).expanduser()
    if side:
        path = (path if path.is_dir() else path.parent) / name
        return path if path.is_file() else None
    return job.input(path / name if path.is_dir() else path, "task.resume_path")


def _show(job: Job, trajectory: Tensor | None, image: Tensor, step: int) -> None:
    """Offer the logger the central plane of an image, and any trajectory, seen along z."""
    plane = image[tuple(n // 2 for n in image.shape[:-2])]
    job.show("reconstruction", (plane.abs() / plane.abs().max()).numpy(force=True), step)
    if trajectory is None or not trajectory.is_floating_point():
        return
    points = trajectory[..., -2:].numpy(force=True)
    pixels = np.rint((points / math.pi + 1) / 2 * (_PICTURE - 1)).astype(int)
    hue = np.arange(len(points))[:, None, None] / len(points) + np.arange(3) / 3
    picture = np.ones((_PICTURE, _PICTURE, 3))
    picture[pixels[..., 0], pixels[..., 1]] = 0.35 + 0.35 * np.cos(2 * math.pi * hue)
    job.show("trajectory", picture, step, shows_subject=False)
