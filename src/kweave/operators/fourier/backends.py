"""Interchangeable implementations of the NUFFT. Each library is imported when it is chosen."""

import math
import sys
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from kweave.clock import late_import
from kweave.errors import InputError
from kweave.operators.base import Shape
from kweave.operators.kernels.threads import in_shares

BackendName = Literal["auto", "finufft", "cufinufft", "sigpy", "exact"]
# The bytes of a GPU that the grids of one plan may take, if one image allows, and those of all.
_PLAN_BYTES, _KEPT_BYTES = 2**28, 2**31


class Backend(ABC):
    """Maps complex (batch, *shape) to (batch, sample) and back, in the precision of the data."""

    #: Whether forward and adjoint together can beat the Toeplitz form.
    fast_with_few_samples = False

    def __init__(self, shape: Shape, points: Tensor, tolerance: float | None) -> None:
        self.shape, self.points, self._tolerance = shape, points, tolerance
        self.scale = 1 / math.sqrt(math.prod(shape))

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, samples: Tensor) -> Tensor: ...

    def tolerance(self, dtype: torch.dtype) -> float:
        return self._tolerance or (1e-9 if dtype == torch.complex128 else 1e-4)

    def working_type(self, dtype: torch.dtype) -> torch.dtype:
        """Return double precision where rounding the coordinates would exceed the tolerance."""
        reachable = self.tolerance(dtype) >= max(2e-7 * max(self.shape), 1e-5)
        return dtype if reachable else torch.complex128


class Finufft(Backend):
    """FINUFFT (Barnett et al. 2019), with one kept single-threaded plan for each thread."""

    fast_with_few_samples = True

    def __init__(self, shape: Shape, points: Tensor, tolerance: float | None) -> None:
        super().__init__(shape, points, tolerance)
        self._plans: dict[tuple[int, torch.dtype], Any] = {}

    def forward(self, images: Tensor) -> Tensor:
        return self._run("execute", images, (len(self.points),))

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._run("execute_adjoint", samples, self.shape)

    def _run(self, direction: str, batch: Tensor, shape: Shape) -> Tensor:
        tolerance, dtype = self.tolerance(batch.dtype), self.working_type(batch.dtype)
        sources = batch.to(dtype).resolve_conj().contiguous().numpy()
        results = np.empty((len(batch), *shape), sources.dtype)
        library = late_import("finufft")

        def work(_: int, share: range) -> None:
            if (thread := threading.get_ident(), dtype) not in self._plans:
                self._plans[thread, dtype] = self._plan(library, dtype, tolerance)
            execute = getattr(self._plans[thread, dtype], direction)
            for k in share:
                execute(sources[k], out=results[k])
                results[k] *= self.scale

        in_shares(work, len(batch))
        return torch.from_numpy(results).to(batch.dtype)

    def _plan(self, library: Any, dtype: torch.dtype, tolerance: float) -> Any:
        single = dtype == torch.complex64
        # A small grid is fast, but amplifies rounding in the corners, by a factor for each axis.
        smallest = 1.5 if single and len(self.shape) == 3 else 1.25
        plan = library.Plan(
            2,
            self.shape,
            eps=max(tolerance, 5e-16 * max(*self.shape, 20)),
            isign=-1,
            dtype="complex64" if single else "complex128",
            upsampfac=smallest if tolerance >= (1e-4 if single else 1e-8) else 2.0,
            nthreads=1,
        )
        plan.setpts(*self.points.T.to(dtype.to_real()).contiguous().numpy())
        return plan


class Cufinufft(Backend):
    """cuFINUFFT (Shih et al. 2021), which works on torch's own CUDA memory.

    A plan holds a grid of twice the length for each transform that it runs at once. So large images
    go a few at a time, and all instances together keep only their most recent plans.
    """

    #: By their owner, kind, number of transforms and type: the plans and their bytes, oldest first.
    _plans: ClassVar[dict[tuple[Any, ...], tuple[Any, int]]] = {}

    def __init__(self, shape: Shape, points: Tensor, tolerance: float | None) -> None:
        super().__init__(shape, points, tolerance)
        self._owner = object()
        weakref.finalize(self, self._release, self._owner)

    def forward(self, images: Tensor) -> Tensor:
        return self._run(2, images)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._run(1, samples)

    def _run(self, kind: int, batch: Tensor) -> Tensor:
        dtype = self.working_type(batch.dtype)
        grid = dtype.itemsize * 2 ** len(self.shape) * math.prod(self.shape)
        results = []
        for part in batch.split(max(_PLAN_BYTES // grid, 1)):
            key = (self._owner, kind, len(part), dtype)
            if (entry := self._plans.pop(key, None)) is None:
                size = grid * len(part)
                for old in list(self._plans):
                    if size + sum(n for _, n in list(self._plans.values())) > _KEPT_BYTES:
                        self._plans.pop(old, None)
                entry = self._plan(kind, part, dtype), size
            self._plans[key] = entry
            result: Tensor = entry[0].execute(part.to(dtype).resolve_conj().contiguous())
            results.append((self.scale * result.reshape(len(part), -1)).to(batch.dtype))
        return torch.cat(results).reshape(len(batch), *(self.shape if kind == 1 else [-1]))

    def _plan(self, kind: int, batch: Tensor, dtype: torch.dtype) -> Any:
        create = partial(
            _gpu_library("cufinufft").Plan,
            kind,
            self.shape,
            n_trans=len(batch),
            eps=self.tolerance(batch.dtype),
            isign=-1 if kind == 2 else 1,
            dtype=str(dtype).removeprefix("torch."),
            gpu_device_id=batch.device.index or 0,
        )
        try:
            plan = create()
        except RuntimeError:  # it cannot use the memory that torch has cached
            self._plans.clear()
            torch.cuda.empty_cache()
            plan = create()
        plan.setpts(*self.points.T.to(dtype.to_real()).contiguous())
        return plan

    @classmethod
    def _release(cls, owner: object) -> None:
        for key in list(cls._plans):
            if key[0] is owner:
                cls._plans.pop(key, None)


class Sigpy(Backend):
    """SigPy's Kaiser-Bessel gridding (Ong and Lustig 2019), on NumPy or on CuPy."""

    def forward(self, images: Tensor) -> Tensor:
        return self._run(late_import("sigpy").nufft, images)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._run(late_import("sigpy").nufft_adjoint, samples, (len(samples), *self.shape))

    def _run(self, transform: Any, batch: Tensor, *arguments: Any) -> Tensor:
        # SigPy evaluates its kernel with a polynomial that is good to about 1e-7.
        width = min(math.ceil(-math.log10(self.tolerance(batch.dtype))) + 2, 9)
        cycles = self.points.double() * self.points.new_tensor(self.shape) / (2 * math.pi)
        arrays = np if batch.is_cpu else _gpu_library("cupy")
        values = arrays.from_dlpack(batch.resolve_conj().contiguous())
        result = transform(values, arrays.from_dlpack(cycles), *arguments, oversamp=2, width=width)
        return torch.from_dlpack(arrays.ascontiguousarray(result)).to(batch.dtype)


class Exact(Backend):
    """The explicit sum, in double precision. It separates by axis, in blocks of samples."""

    def forward(self, images: Tensor) -> Tensor:
        rows = images.to(torch.complex128).reshape(len(images), -1, self.shape[-1])
        blocks = [((rows @ last.T) * rest.T).sum(1) for _, rest, last in self._blocks(len(images))]
        return (self.scale * torch.cat(blocks, -1)).to(images.dtype)

    def adjoint(self, samples: Tensor) -> Tensor:
        rows = sum(
            (samples[:, None, block] * rest.T.conj()) @ last.conj()
            for block, rest, last in self._blocks(len(samples))
        )
        return (self.scale * torch.as_tensor(rows)).reshape(-1, *self.shape).to(samples.dtype)

    def _blocks(self, batch: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield a block of samples, its phases over the leading axes, and over the last."""
        size = max(1, 2**22 // max(batch * math.prod(self.shape[:-1]), self.shape[-1]))
        for start in range(0, len(self.points), size):
            points = self.points[start : start + size].double()
            *leading, last = (
                torch.exp(-1j * omega[:, None] * (torch.arange(n, device=omega.device) - n // 2))
                for omega, n in zip(points.T, self.shape, strict=True)
            )
            rest = last.new_ones(len(points), 1)
            for phases in leading:
                rest = (rest[:, :, None] * phases[:, None, :]).flatten(1)
            yield slice(start, start + size), rest, last


def resolve_backend(name: BackendName, device: torch.device) -> BackendName:
    """Decide ``auto``, and refuse a back end that cannot reach the device's memory."""
    if name == "auto" and device.type == "cuda":
        return "cufinufft" if _loads("cufinufft") else "sigpy"
    if name == "auto" and device.type == "cpu":
        # On macOS, the OpenMP runtimes of FINUFFT and torch crash together.
        return "sigpy" if sys.platform == "darwin" else "finufft"
    if name == "cufinufft" and device.type != "cuda":
        raise InputError("fourier.backend=cufinufft needs a GPU, and device=cuda.")
    if name == "finufft" and device.type != "cpu":
        raise InputError(
            "fourier.backend=finufft runs on the CPU: on a GPU, use cufinufft or sigpy."
        )
    return "exact" if name == "auto" else name


def choose_backend(
    name: BackendName, shape: Shape, points: Tensor, tolerance: float | None
) -> Backend:
    """Build the back end of this name."""
    name = resolve_backend(name, points.device)
    if name not in _BACKENDS:
        raise InputError(f"there is no NUFFT back end {name}. Choose from: {', '.join(_BACKENDS)}.")
    return _BACKENDS[name](shape, points, tolerance)


def _loads(name: str) -> bool:
    """An installed library still fails to load without the CUDA libraries that it was built for."""
    try:
        _gpu_library(name)
    except InputError:
        return False
    return True


def _gpu_library(name: str) -> Any:
    try:
        return late_import(name)
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"the NUFFT on a GPU needs {name}, which comes with kweave's gpu extra, and "
            f"the CUDA 12 libraries that docs/gpu.md lists: {error}"
        ) from error


_BACKENDS: dict[str, type[Backend]] = {
    "finufft": Finufft,
    "cufinufft": Cufinufft,
    "sigpy": Sigpy,
    "exact": Exact,
}
