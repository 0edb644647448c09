"""Reconstructing a source a slice at a time: in one process, across several, or after a kill.

What ``auto`` means is settled by the first slice. A process that does not reconstruct that slice
still poses its problem, so that the stack is the same however the work was shared.
"""

import hashlib
import json
import os
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event
from typing import Any

import torch
from torch import distributed
from tqdm import tqdm

from kweave.clock import overlapping, stages, timed
from kweave.components.data.scans import Slices
from kweave.components.data.source import acquisitions, opened
from kweave.errors import InputError, KweaveError
from kweave.io.atomic import write_atomically
from kweave.io.failures import explain
from kweave.kinetics import Exam
from kweave.learning.parallel import ProcessGroup, process_group
from kweave.operators.kernels.threads import workers
from kweave.pipeline import Acquisition, Estimate, Job, Reconstruction, Truth
from kweave.pipeline.reconstruction import Observer
from kweave.reporting.metrics import border_error
from kweave.runs import checkpoint
from kweave.runs.folder import FINISHED_SLICES
from kweave.sampling.pixels import PixelPattern
from kweave.tasks.slabs import SharedSlabs

Scanned = tuple[Acquisition, Truth | None]
# The settings that change no slice.
_COSMETIC = ("logger", "report", "output")


def estimates(
    job: Job, reconstruction: Reconstruction, source: Iterable[Scanned] | None = None
) -> list[Estimate]:
    """Return those of the job's data, or of `source`. After Ctrl-C, return those that there are.

    Under torchrun, the process of rank 0 has them all, and the others may have none.
    """
    settings = {key: value for key, value in job.config.items() if key not in _COSMETIC}
    key = hashlib.sha256(
        json.dumps([settings, job.result.versions], default=str, sort_keys=True).encode()
    )
    folder, ranks = job.result.folder, "RANK" in os.environ and source is None
    shelf = None if folder is None else folder / FINISHED_SLICES / key.hexdigest()[:16]
    joining = process_group(job.device) if ranks else nullcontext(ProcessGroup())
    with job.progress("preparing", None) as bar:
        work = _Work(job, reconstruction, bar)
        try:
            with timed(job.result.metrics, "read"):
                data = opened(job) if source is None else None
            with joining as group:
                if isinstance(data, Slices) and len(data.indices) > 1:
                    _Stack(work, data, group, shelf).run()
                else:
                    slabs = SharedSlabs(job, group, shelf if source is None else None)
                    work.reconstruction = replace(reconstruction, schedule=slabs)
                    work.all(acquisitions(job, data) if source is None else source)
                    if os.environ.get("WORLD_SIZE", "1") != "1" and not slabs.used:
                        job.note("this job does not split into slices: each process does it whole.")
        except KeyboardInterrupt:
            if not work.done:
                raise
            job.interrupted = True
    return work.done


@dataclass
class _Work:
    """Reconstructs acquisitions, shows the progress, and counts this process's time."""

    job: Job
    reconstruction: Reconstruction
    bar: tqdm
    done: list[Estimate] = field(default_factory=list)

    def all(self, source: Iterable[Scanned]) -> None:
        scans = iter(source)
        while not (self.done and self.done[-1].interrupted):
            with timed(self.job.result.metrics, "read"):
                scanned = next(scans, None)
            if scanned is None:
                break
            self.done.append(self.one(*scanned))

    def one(self, acquisition: Acquisition, truth: Truth | None) -> Estimate:
        job, bar, place = self.job, self.bar, acquisition.place

        def observe(row: dict[str, float], max_iter: int) -> None:
            if row["iteration"] == 1:
                title = job.components["solver"].name
                bar.set_description(
                    title + f", slice {place.index + 1}/{place.count}" * place.stacked
                )
                bar.reset(max_iter)
            job.record(row)
            bar.set_postfix({k: row[k] for k in ("cost", "nrmse") if k in row}, refresh=False)
            bar.update()

        if truth is not None and truth.coil_images is None and job.settings.simulation.refine == 1:
            job.result.info["own_grid"] = True
        return self.counted(self.solved(acquisition, truth, observe))

    def solved(self, acquisition: Acquisition, truth: Truth | None, observe: Observer) -> Estimate:
        estimate = self.reconstruction(acquisition, truth=truth, observe=observe)
        estimate = estimate.cropped(acquisition.crop)
        if isinstance(acquisition.pattern, PixelPattern) and estimate.reference is not None:
            estimate.metrics |= border_error(estimate.image.numpy(), estimate.reference.numpy())
        return estimate

    def counted(self, estimate: Estimate) -> Estimate:
        metrics = self.job.result.metrics
        for stage, seconds in stages(estimate.metrics).items():
            metrics[f"{stage}_seconds"] = metrics.get(f"{stage}_seconds", 0.0) + seconds
        return estimate


class _Stack:
    """The slices of a scan. In each round every process takes one, and rank 0 stores them."""

    def __init__(
        self, work: _Work, source: Slices, group: ProcessGroup, shelf: Path | None
    ) -> None:
        self.work, self.job, self.source, self.group = work, work.job, source, group
        self.shelf, self.metrics = shelf, self.job.result.metrics
        #: Whether the first slice has been seen here, and the contrast study that it tells of.
        self.settled = False
        self.exam: Exam | None = None

    def run(self) -> None:
        group, done = self.group, self.work.done
        try:
            left = json.loads(group.broadcast(json.dumps(self._resume()).encode()))
            if self.source.at_once > 1:
                self._side_by_side(left)
            else:
                for start in range(0, len(left), group.size):
                    if not self._round(left[start : start + group.size][group.rank :][:1]):
                        break
        finally:
            done.sort(key=lambda estimate: (estimate.interrupted, estimate.place.index))
            done[:] = [replace(estimate, exam=self.exam) for estimate in done]
        if not done and group.rank == 0:
            raise InputError("the k-space is zero everywhere.")

    def _read(self, index: int) -> Scanned | None:
        with timed(self.metrics, "read"):
            return self.source.acquisition(index)

    def _settle(self) -> None:
        """Decide what the first slice would have, if it has not been seen here."""
        scans = filter(None, map(self._read, self.source.indices))
        if not self.settled and (scanned := next(scans, None)):
            with timed(self.metrics, "calibration"):
                self.exam = self.work.reconstruction.decide(*scanned).exam
        self.settled = True

    def _resume(self) -> list[int]:
        """Take up the slices that the same command has finished here, and return those left."""
        left = list(self.source.indices)
        if self.shelf is None or not self.shelf.is_dir():
            return left
        self._settle()  # which also finds and hashes every input file
        for index in left[:-1]:  # one slice at least goes the whole way, and asks for every step
            with suppress(OSError, InputError):  # a slice that is absent or damaged is done anew
                facts, arrays = checkpoint.unpack(self._file(index).read_bytes(), "")
                if facts["inputs"] == sorted(self.job.result.inputs.values()):
                    self._keep(facts, arrays)
                    left.remove(index)
        if count := len(self.work.done):
            self.job.note(f"resuming: {count} of {len(self.source.indices)} slices are finished.")
        return left

    def _round(self, own: list[int]) -> bool:
        """Reconstruct this process's slice, if it has one, and tell whether to go on."""
        group, estimate = self.group, None
        outcome: bytes | Exception | None = None
        try:
            scanned = self._read(own[0]) if own else None
            if own and (own[0] != self.source.indices[0] or not scanned) and group.size > 1:
                self._settle()
            if scanned:
                estimate = self.work.one(*scanned)
                self.settled, self.exam = True, self.exam or estimate.exam
        except Exception as error:
            if group.size == 1 or os.environ.get("KWEAVE_DEBUG"):
                raise
            kind = InputError if isinstance(error, InputError) else KweaveError
            outcome = kind(f"slice {own[0]}: {explain(error)}")
        if estimate is not None and (self.shelf or group.rank > 0):
            with timed(self.metrics, "write"):
                outcome = self._packed(estimate)
        outcomes: list[Any] = [outcome] * group.size
        stop = isinstance(outcome, Exception) or (estimate is not None and estimate.interrupted)
        if group.size > 1:
            with timed(self.metrics, "wait"):
                distributed.gather_object(outcome, outcomes if group.rank == 0 else None)
                stop = bool(group.sum(torch.tensor(int(stop))))
        if group.rank > 0:
            return not stop
        if estimate is not None:
            self.work.done.append(estimate)
        with timed(self.metrics, "write"):
            for rank, content in enumerate(outcomes):
                if isinstance(content, bytes):
                    self._store(content, keep=rank > 0)
        if failure := next((each for each in outcomes if isinstance(each, Exception)), None):
            raise failure
        return not stop

    def _side_by_side(self, left: list[int]) -> None:
        """Give each slice a core of its own, which is faster than sharing them within a slice."""
        posed, stopped, pending = Event(), Event(), deque[Future[Estimate]]()

        def observe(*_: object) -> None:
            posed.set()
            if stopped.is_set():
                raise KeyboardInterrupt

        def collect(keep: int) -> None:
            while len(pending) > keep:
                pending[0].exception()  # Ctrl-C during this wait leaves the slice pending
                self._collect(pending.popleft().result())

        self.work.bar.set_description("slices")
        self.work.bar.reset(len(left))
        with overlapping(self.metrics), workers(self.source.at_once) as pool:
            try:
                for scanned in filter(None, map(self._read, left)):
                    pending.append(pool.submit(self.work.solved, *scanned, observe))
                    pending[-1].add_done_callback(lambda _: posed.set())
                    if not self.settled:  # what is auto, the first slice decides alone
                        self.settled = posed.wait()
                    collect(self.source.at_once)
                collect(0)
            finally:
                stopped.set()
                for future in [future for future in pending if not future.cancel()]:
                    if future.exception() is None:
                        self._collect(future.result())

    def _collect(self, estimate: Estimate) -> None:
        self.exam = self.exam or estimate.exam
        self.work.done.append(self.work.counted(estimate))
        for row in estimate.history:
            self.job.record(row)
        self.work.bar.update()
        if self.shelf is not None:
            with timed(self.metrics, "write"):
                self._store(self._packed(estimate), keep=False)

    def _packed(self, estimate: Estimate) -> bytes:
        result, (facts, arrays) = self.job.result, estimate.parts()
        said = {"notes": result.notes, "job_warnings": result.warnings}
        return checkpoint.pack(facts | said | {"inputs": sorted(result.inputs.values())}, arrays)

    def _store(self, content: bytes, keep: bool) -> None:
        facts, arrays = checkpoint.unpack(content, "a slice")
        if keep:
            self._keep(facts, arrays)
        if self.shelf is not None and not facts["interrupted"]:
            self.shelf.mkdir(parents=True, exist_ok=True)
            write_atomically(self._file(facts["place"]["index"]), content)

    def _keep(self, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.work.done.append(Estimate.from_parts(facts, arrays))
        for note in facts["notes"]:
            if not note.startswith("resuming"):
                self.job.note(note)
        for warning in facts["job_warnings"]:
            self.job.warn(warning)

    def _file(self, index: int) -> Path:
        assert self.shelf is not None
        return self.shelf / f"{index}.npz"
