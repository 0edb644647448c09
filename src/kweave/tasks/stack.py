"""Reconstructing a scan a slice at a time, and framing the image as its header asks."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from kweave.errors import InputError
from kweave.io.recording import View
from kweave.operators.fft import fft, ifft, resize
from kweave.reporting.metrics import quality
from kweave.tasks.acquisition import Acquisition
from kweave.tasks.job import Job
from kweave.tasks.scans import Scan

_SUMMED = ("iterations", "solve_seconds")


@dataclass(frozen=True)
class Stack:
    """Slices of which only one is in memory. `read` gives None for one that is zero everywhere."""

    read: Callable[[int], Scan | None]
    indices: Sequence[int]
    view: View | None
    thickness: float | None

    def scans(self) -> Iterator[Scan]:
        """Yield the slices that hold data, on the grid that was encoded."""
        return filter(None, map(self.read, self.indices))

    def acquire(self, job: Job) -> Acquisition:
        """Serve a task that works on one acquisition. It sees the grid that was encoded."""
        if len(self.indices) > 1 or (scan := self.read(self.indices[0])) is None:
            raise InputError(
                f"this task takes one of the {len(self.indices)} slices: set data.slice."
            )
        return scan.acquire(job)

    def stream(self, job: Job, reconstruct: Callable[[Job, Acquisition], None]) -> None:
        """Reconstruct each slice, and leave their stack in the job's result."""
        result, count = job.result, len(self.indices)
        stacks: dict[str, np.ndarray] = {}
        metrics = defaultdict(list)
        done: list[tuple[int, ...]] = []
        try:
            with job.progress("slices", count) as bar:
                for place, index in enumerate(self.indices):
                    if (scan := self.read(index)) is None:
                        job.note(f"slice {index} is zero everywhere, and so is its image.")
                        continue
                    start = len(result.history)
                    result.arrays.pop("reference", None)
                    reconstruct(job, scan.acquire(job))
                    self._collect(job, stacks, place, first=not done)
                    for name, value in result.metrics.items():
                        metrics[name].append(value)
                    for iteration, row in enumerate(result.history[start:], start + 1):
                        earlier = sum(metrics["solve_seconds"][:-1])
                        row |= {"iteration": iteration, "seconds": earlier + row["seconds"]}
                        row |= {"slice": index} if count > 1 else {}
                    done.append(scan.grid.spatial)
                    bar.update()
                    if job.interrupted:
                        break
        except KeyboardInterrupt:
            if not done:
                raise
            job.interrupted = True
        if not done:
            raise InputError("the k-space is zero everywhere.")
        if job.interrupted and len(done) < count:
            job.note(f"{len(done)} of {count} slices were reconstructed; the rest are zero.")
        result.metrics |= {
            k: sum(v) if k in _SUMMED else sum(v) / len(v) for k, v in metrics.items()
        }
        self._finish(job, stacks, done[-1])

    def _collect(self, job: Job, stacks: dict[str, np.ndarray], place: int, first: bool) -> None:
        """Move a slice's images into the stacks. A reference counts only if every slice has one."""
        for name in ("image", "reference"):
            if (image := job.result.arrays.pop(name, None)) is None:
                stacks.pop(name, None)
            elif first or name in stacks:
                image = image if self.view is None else _framed(image, self.view)
                if first:
                    stacks[name] = np.zeros((len(self.indices), *image.shape), image.dtype)
                stacks[name][place] = image

    def _finish(self, job: Job, stacks: dict[str, np.ndarray], solved: tuple[int, ...]) -> None:
        result, info, count = job.result, job.result.info, len(self.indices)
        fov = info["fov"]
        if fov is not None and self.view is not None:
            fov = self.view.lengths(fov, solved)
        if count > 1:
            fov = fov and (count * (self.thickness or fov[-1] / stacks["image"].shape[-1]), *fov)
            title = f"{count} slices of {info['title']}"
            info |= {"slices": count, "axes": info["axes"][:-2] + "zyx", "title": title}
        info["fov"] = fov
        for name in ("image", "reference"):
            result.arrays.pop(name, None)
        for name, stack in stacks.items():
            result.arrays[name] = np.moveaxis(stack, 0, -3).copy("C") if count > 1 else stack[0]
        for name in ("nrmse", "nrmse_object", "psnr", "ssim"):
            result.metrics.pop(name, None)
        if result.reference is not None:
            result.metrics |= quality(result.image, result.reference, len(solved))


def _framed(image: np.ndarray, view: View) -> np.ndarray:
    """Interpolate by padding k-space with zeros, which keeps intensities, and then crop."""
    values, solved = torch.from_numpy(image), image.shape[-len(view.shape) :]
    fine = [round(n * m / k) for n, m, k in zip(solved, view.shape, view.kept, strict=True)]
    if (gain := math.prod(fine) / math.prod(solved)) > 1:
        values = math.sqrt(gain) * ifft(resize(fft(values, len(fine)), fine), len(fine))
    return resize(values, view.shape).numpy()
