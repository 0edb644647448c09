"""The matrices C, G and S of LORAKS (Haldar 2014), whose rows are neighbourhoods in k-space."""

import itertools
import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.operators.base import Operator
from kweave.operators.grid import Grid


@dataclass(frozen=True)
class Rows:
    """Flat indices of k[n − p] and k[−n − p], each (centre n, offset p). They wrap at the edges."""

    near: Tensor
    far: Tensor | None

    def split(self, size: int) -> list["Rows"]:
        """Return blocks of at most `size` centres."""
        blocks = (slice(start, start + size) for start in range(0, len(self.near), size))
        return [Rows(self.near[b], None if self.far is None else self.far[b]) for b in blocks]


class Lifting(Operator):
    """Maps centred k-space to a matrix with a row for each neighbourhood that lies inside it.

    Channels stand side by side, and frames below one another. A subclass arranges the complex
    columns. If `real`, the matrix is their real parts above their imaginary parts: the map is then
    linear over the reals only, and `adjoint` is that of the real inner product.
    """

    letter: str
    real: bool

    def __init__(self, grid: Grid, radius: int, device: torch.device | str = "cpu") -> None:
        self.grid, self.radius, self.device = grid, radius, torch.device(device)
        if min(grid.spatial) < 4 * radius + 2:
            raise InputError(
                f"a radius of {radius} needs {4 * radius + 2} pixels along each axis, but the "
                f"image is {dimensions(grid.spatial)}. Lower the radius."
            )
        box = itertools.product(range(-radius, radius + 1), repeat=grid.ndim)
        ball = [offset for offset in box if math.hypot(*offset) <= radius]
        #: Reversing their order negates them, so the one in the middle is zero.
        self.offsets = torch.tensor(ball, device=self.device)
        self.channels = grid.shape[0] if "c" in grid.axes else 1
        self.frames = math.prod(grid.shape) // (self.channels * math.prod(grid.spatial))
        #: Whether each point of the grid is the centre of a row.
        self.centres = torch.zeros(grid.spatial, dtype=torch.bool, device=self.device)
        self.centres[tuple(slice(self._margin(n), n - radius) for n in grid.spatial)] = True
        window = torch.zeros(len(ball), 1, dtype=torch.complex64)
        self.columns = self.channels * len(self.arrange(window, window))
        height = (1 + self.real) * self.frames * int(self.centres.sum())
        super().__init__(grid.shape, (height, self.columns))

    @abstractmethod
    def arrange(self, near: Tensor, far: Tensor) -> Tensor:
        """Return (…, column, channel) from k[n − p] and conj k[−n − p], each (…, p, channel)."""

    @abstractmethod
    def separate(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the adjoint of `arrange`."""

    @property
    @abstractmethod
    def multiplicity(self) -> int:
        """The diagonal of P′P away from the edges, which is its largest value."""

    @cached_property
    def counts(self) -> Tensor:
        """The diagonal of P′P over one image's k-space. P′P has no other entries."""
        ones = torch.ones(len(self.offsets), 1, dtype=torch.complex64)
        near = self.separate(self.arrange(ones, 0 * ones))[0].real.flatten().tolist()
        far = self.separate(self.arrange(0 * ones, ones))[1].real.flatten().tolist()
        centres, axes = self.centres.float(), tuple(range(self.grid.ndim))
        mirrored, counts = mirror(centres, self.grid.ndim), torch.zeros_like(centres)
        for shift, here, there in zip((-self.offsets).tolist(), near, far, strict=True):
            counts += (here * centres + there * mirrored).roll(shift, axes)
        return counts

    def forward(self, x: Tensor) -> Tensor:
        return self.gather(self.by_pixel(x), self._all_rows)

    def adjoint(self, y: Tensor) -> Tensor:
        shape = (*y.shape[:-2], self.frames, self.centres.numel(), self.channels)
        samples = y.new_zeros(shape, dtype=y.dtype.to_complex())
        self.scatter(y, self._all_rows, samples)
        return self.by_channel(samples)

    def rows(self, centres: Tensor) -> Rows:
        """Return the rows whose centres a mask over the grid selects."""
        near = far = torch.zeros((), dtype=torch.long, device=self.device)
        for n, index, offset in zip(
            centres.shape, centres.nonzero().T, self.offsets.T, strict=True
        ):
            table = (torch.arange(n, device=self.device)[:, None] - offset) % n
            near, far = n * near + table[index], n * far + table[(2 * (n // 2) - index) % n]
        return Rows(near, far if self.real else None)

    def by_pixel(self, kspace: Tensor) -> Tensor:
        """Return k-space as (frame, pixel, channel), which `gather` reads."""
        batch = kspace.shape[: -len(self.in_shape)]
        return kspace.reshape(*batch, self.channels, self.frames, -1).movedim(-3, -1).contiguous()

    def by_channel(self, samples: Tensor) -> Tensor:
        """Undo `by_pixel`."""
        return samples.movedim(-1, -3).reshape(*samples.shape[:-3], *self.in_shape)

    def gather(self, samples: Tensor, rows: Rows) -> Tensor:
        """Return some rows of the matrix."""
        near = samples[..., rows.near, :]
        far = near if rows.far is None else samples[..., rows.far, :].conj_physical_()
        matrix = self.arrange(near, far).reshape(*samples.shape[:-3], -1, self.columns)
        return torch.cat([matrix.real, matrix.imag], -2) if self.real else matrix

    def scatter(self, matrix: Tensor, rows: Rows, samples: Tensor) -> None:
        """Add the adjoint of `gather` to `samples`."""
        matrix = torch.complex(*matrix.chunk(2, -2)) if self.real else matrix
        shape = (*samples.shape[:-2], len(rows.near), -1, self.channels)
        near, far = self.separate(matrix.reshape(shape))
        _add(samples, rows.near, near)
        if rows.far is not None:
            _add(samples, rows.far, far.conj_physical())

    def _margin(self, length: int) -> int:
        """Return the index of the first centre along an axis."""
        return self.radius

    @cached_property
    def _all_rows(self) -> Rows:
        return self.rows(self.centres)


class CMatrix(Lifting):
    """Equation (5). Its rank is low if the image leaves part of the field of view empty."""

    letter, real = "c", False

    def arrange(self, near: Tensor, far: Tensor) -> Tensor:
        return near

    def separate(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return columns, columns.new_zeros(()).expand(columns.shape)

    @property
    def multiplicity(self) -> int:
        return len(self.offsets)


class GMatrix(Lifting):
    """Equation (17). With smooth phase, a neighbourhood predicts its centre's mirror image."""

    letter, real = "g", True

    def arrange(self, near: Tensor, far: Tensor) -> Tensor:
        return torch.cat([-far.narrow(-2, len(self.offsets) // 2, 1), near, 1j * near], -2)

    def separate(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        opposite, plain, turned = columns.split([1, len(self.offsets), len(self.offsets)], -2)
        far = torch.zeros_like(plain)
        far.narrow(-2, len(self.offsets) // 2, 1).sub_(opposite)
        return torch.sub(plain, turned, alpha=1j), far

    @property
    def multiplicity(self) -> int:
        return 2 * len(self.offsets) + 1


class SMatrix(Lifting):
    """Equation (22). Its rank is low if the phase is smooth or the support is small."""

    letter, real = "s", True

    def arrange(self, near: Tensor, far: Tensor) -> Tensor:
        return torch.cat([near - far, 1j * (near + far)], -2)

    def separate(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        difference, turned = columns.chunk(2, -2)
        total = -1j * turned
        return total + difference, total - difference

    @property
    def multiplicity(self) -> int:
        return 4 * len(self.offsets)

    def _margin(self, length: int) -> int:
        return self.radius + 1 - length % 2  # an even axis's first sample has no mirror image


def mirror(kspace: Tensor, ndim: int) -> Tensor:
    """Return k[−n] over the last `ndim` axes. The first sample of an even axis stays in place."""
    axes = tuple(range(-ndim, 0))
    return kspace.flip(axes).roll([1 - n % 2 for n in kspace.shape[-ndim:]], axes)


def _add(samples: Tensor, index: Tensor, values: Tensor) -> None:
    values = values.flatten(-3, -2)
    samples.scatter_add_(-2, index.reshape(-1, 1).expand(values.shape), values)
