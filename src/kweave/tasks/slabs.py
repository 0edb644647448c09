"""The slabs of one volume: shared among the ranks of torchrun, and kept in case of a kill."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from kweave.clock import timed
from kweave.errors import InputError
from kweave.io.atomic import write_atomically
from kweave.learning.parallel import ProcessGroup
from kweave.pipeline import Job
from kweave.runs import checkpoint
from kweave.solvers.driver import Solution


@dataclass
class SharedSlabs:
    """A `Schedule` in which every rank gets every solution. Rank 0 may have a `shelf` for them."""

    job: Job
    group: ProcessGroup
    shelf: Path | None
    used: bool = False

    def __call__(
        self, count: int, solve: Callable[[int], Solution]
    ) -> Iterator[tuple[int, Solution]]:
        self.used, left, group = True, [], self.group
        self.job.note(f"the volume splits exactly, and is solved in {count} slabs.")
        for k in range(count):
            if content := group.broadcast(self._stored(k)):
                self.job.note("resuming from the slabs that are finished.")
                yield k, self._unpacked(content)
            else:
                left.append(k)
        for start in range(0, len(left), group.size):
            numbers = left[start : start + group.size]
            own = solve(numbers[group.rank]) if group.rank < len(numbers) else None
            contents: list[Any] = [None] * group.size
            with timed(self.job.result.metrics, "write"):
                if own is not None and (self.shelf or group.size > 1):
                    contents[group.rank] = self._packed(own)
            if group.size > 1:
                with timed(self.job.result.metrics, "wait"):
                    distributed.all_gather_object(contents, contents[group.rank])
            for rank, (k, content) in enumerate(zip(numbers, contents, strict=False)):
                solution = own if own and rank == group.rank else self._unpacked(content)
                if self.shelf is not None and not solution.interrupted:
                    with timed(self.job.result.metrics, "write"):
                        self.shelf.mkdir(parents=True, exist_ok=True)
                        write_atomically(self.shelf / f"slab{k}.npz", content)
                yield k, solution

    def _stored(self, k: int) -> bytes:
        """A slab that is absent, damaged or of other files is solved anew."""
        if self.shelf is not None:
            with suppress(OSError, InputError):
                content = (self.shelf / f"slab{k}.npz").read_bytes()
                if checkpoint.unpack(content, "")[0]["inputs"] == self._inputs:
                    return content
        return b""

    @property
    def _inputs(self) -> list[str]:
        return sorted(self.job.result.inputs.values())

    def _packed(self, solution: Solution) -> bytes:
        facts = {name: value for name, value in vars(solution).items() if name != "x"}
        arrays = {"x": solution.x.numpy(force=True)}
        return checkpoint.pack({"solution": facts, "inputs": self._inputs}, arrays)

    def _unpacked(self, content: bytes) -> Solution:
        """Its seconds were not spent by this process."""
        facts, arrays = checkpoint.unpack(content, "a slab")
        return Solution(torch.from_numpy(arrays["x"]), **facts["solution"] | {"seconds": 0.0})
