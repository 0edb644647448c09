"""Signal models, and the nonlinear stage that turns their parameter maps into a series."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from kweave.errors import InputError
from kweave.operators.base import Operator
from kweave.operators.linalg import squared_magnitude
from kweave.operators.nonlinear import Fit, Nonlinear

# Derivatives by differences step by this share of a parameter's typical size.
_STEP = 1e-4
# A model sees this many voxels at a time, which bounds the memory of its curves.
_VOXELS = 2**13


@dataclass(frozen=True)
class Parameter:
    """A real unknown of a signal model: its `typical` size and its bounds.

    It starts at that size, or at 0 if it may be negative.
    """

    typical: float
    low: float = 0.0
    high: float = math.inf
    unit: str = ""


class SignalModel(ABC):
    """How a voxel's signal changes from frame to frame, relative to its complex baseline.

    Attributes
    ----------
    parameters
        The unknowns, by name.
    known
        Maps that the model takes by name as well, such as T1.
    """

    parameters: Mapping[str, Parameter]
    known: Mapping[str, Tensor] = {}

    @abstractmethod
    def __call__(self, **values: Tensor) -> Tensor:
        """Map values of shape (voxel, 1) to the signal, (voxel, frame). It may be complex."""

    def linearize(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the signal, and its (voxel, parameter, frame) derivatives, by differences."""
        signal, slopes = self(**values), []
        for name, parameter in self.parameters.items():
            step = _STEP * parameter.typical
            slopes.append((self(**{**values, name: values[name] + step}) - signal) / step)
        return signal, torch.stack(slopes, -2)

    def maps(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the maps that a run saves, given those of the parameters."""
        return dict(values)


class Label(IntEnum):
    """What a voxel's series is: zero, the model's, or any in the time basis (Le 2017, 7.5.2)."""

    EMPTY = 0
    MODELLED = 1
    FREE = 2


class Jacobian(Operator):
    """Maps the real unknowns of each voxel to its complex coefficients.

    It is linear over the reals, so its adjoint keeps the real part.

    Parameters
    ----------
    columns
        (unknown, *states, coefficient, *space), for the first unknowns.
    free
        If given, the others are real and imaginary parts of coefficients, scaled by this.
    modelled
        The voxels in which the first unknowns count.
    """

    def __init__(self, columns: Tensor, free: Tensor | None, axis: int, modelled: Tensor) -> None:
        self.columns, self.free, self._axis, self.modelled = columns, free, axis, modelled
        shape = list(columns.shape[1:])
        shape[axis] = len(columns) + 2 * shape[axis] * (free is not None)
        super().__init__(shape, columns.shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        z = self.columns.new_zeros(self.out_shape)
        for column, values in zip(self.columns, x.split(1, self._axis), strict=False):
            z.addcmul_(column, values.to(z.dtype))
        if self.free is not None:
            rest = x.tensor_split([len(self.columns)], self._axis)[1]
            z += self.free * torch.complex(*rest.chunk(2, self._axis))
        return z

    def adjoint(self, y: Tensor) -> Tensor:
        conjugate = y.conj().resolve_conj()
        parts = [(column * conjugate).sum(self._axis, True).real for column in self.columns]
        free = [] if self.free is None else [self.free * y.real, self.free * y.imag]
        return torch.cat(parts + free, self._axis)

    def blocks(self) -> Tensor:
        """Return each voxel's Re J′J of the `columns`, as (*states, unknown, unknown, *space)."""
        rows = torch.view_as_real(self.columns.movedim((0, self._axis), (-2, -1))).flatten(-2)
        return (rows @ rows.mT).movedim((-2, -1), (self._axis - 1, self._axis))


class SignalStage(Nonlinear):
    """z = P·(baseline·signal(maps)) + free, where P takes frames to the coefficients of a basis.

    The blocks are ``baseline``, ``maps`` in their typical sizes, and ``free`` if any voxel is.

    Parameters
    ----------
    projection
        P, as (coefficient, frame).
    labels
        A `Label` for each voxel of (*states, *space).
    baseline
        A value at which the baseline is held, if it is known.
    """

    real = ("maps",)

    def __init__(
        self,
        model: SignalModel,
        projection: Tensor,
        labels: Tensor,
        ndim: int,
        baseline: float | None = None,
    ) -> None:
        self.model, self.projection = model, projection
        self._tie: Tensor | None = None
        #: Maps from which parameters start, in the place of their typical sizes.
        self.first: Mapping[str, Tensor] = {}
        self.modelled, self.free = labels == Label.MODELLED, labels == Label.FREE
        count, free = 2 + len(model.parameters), 2 * len(projection) * bool(self.free.any())
        super().__init__({"baseline": slice(0, 2), "maps": slice(2, count)}, ndim)
        self.blocks |= {"free": slice(count, count + free)} if free else {}
        #: The unit of the baseline, which `start` sets to a bright one.
        self.scale, self._held = baseline or 1.0, baseline is not None
        unbounded = (1, -math.inf, math.inf)
        table: list[tuple[float, float, float]]
        table = [(1, 1, 1), (1, 0, 0)] if self._held else [unbounded] * 2
        table += [(p.typical, p.low, p.high) for p in model.parameters.values()]
        bounds = torch.tensor(table + [unbounded] * free).to(projection.real)
        self._sizes, low, high = bounds.T.reshape(3, -1, *[1] * ndim)
        self.low, self.high = self._bounds = low / self._sizes, high / self._sizes

    @property
    def size(self) -> float:
        """The norm of the coefficients of a bright, still voxel: the unit of the free block."""
        return self.scale * float(self.projection.sum(1).norm())

    def values(self, x: Tensor) -> dict[str, Tensor]:
        """Return the map of each parameter in its own unit."""
        maps = self.block(x * self._sizes, "maps").unbind(self.axis)
        return dict(zip(self.model.parameters, maps, strict=True))

    def maps(self, fit: Fit) -> dict[str, Tensor]:
        """Return the model's maps and their `errors`, the `misfit`, and the relative `rmse`."""
        baseline = self.size * self.block(fit.unknown, "baseline").abs().squeeze(self.axis)
        maps = self.model.maps(self.values(fit.unknown))
        maps |= {"rmse": fit.correction / baseline, "misfit": fit.misfit}
        maps |= {f"{name}_se": errors for name, errors in self.errors(fit).items()}
        return {name: m.where(self.modelled, torch.nan).float() for name, m in maps.items()}

    def errors(self, fit: Fit) -> dict[str, Tensor]:
        """Return each map's standard error, from the voxel's own data and the residual's level.

        The penalty trades some of this scatter for bias, so it is left out. Where the data say
        nothing, the error is about the parameter's typical size.
        """
        if fit.precision is None:
            return {}
        p, count = fit.unknown, len(self.model.parameters)
        blocks = self.linearize(p).blocks().movedim((self.axis - 1, self.axis), (-2, -1)).double()
        # The variance of complex noise is shared by two parts. A real series has only one.
        parts = 2 if self.block(p, "baseline").imag.any() else 1
        blocks = (parts * fit.precision[..., None, None] * blocks)[
            ..., 2 * self._held :, 2 * self._held :
        ]
        covariance = torch.linalg.inv_ex(blocks + torch.eye(blocks.shape[-1]).to(blocks)).inverse
        errors = {}
        for name, slopes in self.slopes(p).items():
            spread = slopes[..., None, :] * covariance[..., -count:, -count:] * slopes[..., None]
            errors[name] = spread.sum((-2, -1)).sqrt()
        return errors

    def slopes(self, x: Tensor) -> dict[str, Tensor]:
        """Return each map's derivatives by the parameters in their typical sizes, as (..., k)."""
        values = {name: m.double() for name, m in self.values(x).items()}
        moved = [
            self.model.maps(values | {name: values[name] + _STEP * parameter.typical})
            for name, parameter in self.model.parameters.items()
        ]
        return {
            name: torch.stack([(each[name] - m) / _STEP for each in moved], -1)
            for name, m in self.model.maps(values).items()
        }

    def units(self) -> dict[str, str]:
        return {name: parameter.unit for name, parameter in self.model.parameters.items()}

    def tie(self, weights: Tensor | None) -> None:
        """Hold the baseline at this weighted sum of the frames from which the solver starts."""
        if weights is not None and not self._held:
            self._tie = weights.to(self.projection) @ torch.linalg.pinv(self.projection)

    def start(self, z: Tensor) -> Tensor:
        """Return typical maps, and the baseline that brings them nearest to the coefficients z."""
        shape = list(z.shape)
        shape[self.axis] = len(self._sizes)
        x = z.real.new_zeros(shape)
        self.low, self.high = self._bounds
        self.add(
            x, "maps", (self.low[self.blocks["maps"]] >= 0).to(x).expand_as(self.block(x, "maps"))
        )
        for k, (name, own) in enumerate(self.model.parameters.items(), self.blocks["maps"].start):
            if name in self.first:
                x.select(self.axis, k).copy_(self.first[name] / own.typical)
        x = x.clamp(self.low, self.high)
        still = self.projection.sum(1).reshape(-1, *[1] * self.ndim)
        course = torch.where(self.modelled.unsqueeze(self.axis), self._courses(x)[0], still)
        energy = squared_magnitude(course).sum(self.axis, True)
        level = (course.conj() * z).sum(self.axis, True) / energy
        if self._tie is not None:
            level = (self._tie.to(z).reshape(still.shape) * z).sum(self.axis, True)
        if not self._held:
            brightest = level.abs().flatten().topk(level.numel() // 100 + 1).values
            self.scale = float(brightest[-1]) or float(brightest[0]) or 1.0
            self.add(x, "baseline", self.modelled.unsqueeze(self.axis) * level / self.scale)
        if "free" in self.blocks:
            self.add(x, "free", self.free.unsqueeze(self.axis) * z / self.size)
        if self._tie is not None:
            held = torch.arange(len(self._sizes), device=x.device).view_as(self._sizes) < 2
            self.low, self.high = (x.where(held, bound.to(x)) for bound in self._bounds)
        return x

    def __call__(self, x: Tensor) -> Tensor:
        z = self.scale * self.block(x, "baseline") * self._courses(x)[0]
        return z if self._free_gain is None else z + self._free_gain * self.block(x, "free")

    def linearize(self, x: Tensor) -> Jacobian:
        """Return the Jacobian at x."""
        courses = self.scale * self._courses(x, slopes=True)
        sizes = self._sizes[self.blocks["maps"]].reshape(-1, *[1] * x.ndim)
        slopes = sizes * self.block(x, "baseline") * courses[1:]
        columns = torch.cat([courses[:1].to(slopes), 1j * courses[:1], slopes])
        return Jacobian(columns, self._free_gain, self.axis, self.modelled)

    @property
    def _free_gain(self) -> Tensor | None:
        return self.size * self.free.unsqueeze(self.axis) if "free" in self.blocks else None

    def _courses(self, x: Tensor, slopes: bool = False) -> Tensor:
        """Return (order, *states, coefficient, *space): P·signal, and then its derivatives."""
        parts = []
        for values in self._voxels(x):
            if slopes:
                signal, derivatives = self.model.linearize(values)
                curves = torch.cat([signal[:, None], derivatives], 1)
            else:
                curves = self.model(**values)[:, None]
            if curves.shape[-1] != self.projection.shape[1]:
                raise InputError(
                    f"the signal model gives {curves.shape[-1]} frames, but the series has "
                    f"{self.projection.shape[1]}."
                )
            real = not (curves.is_complex() or self.projection.is_complex())
            kind = x.dtype if real else x.dtype.to_complex()
            parts.append(curves.to(kind) @ self.projection.to(kind).T)
        courses = parts[0].new_zeros(*self.modelled.shape, *parts[0].shape[1:])
        courses[self.modelled] = torch.cat(parts)
        return courses.movedim((-2, -1), (0, self.axis)).contiguous()

    def _voxels(self, x: Tensor) -> Iterator[dict[str, Tensor]]:
        maps = {**self.values(x), **self.model.known}
        inside = self.modelled
        parts = (
            m.to(x).expand(inside.shape)[inside].double().split(_VOXELS) for m in maps.values()
        )
        for values in zip(*parts, strict=True):
            yield {name: v[:, None] for name, v in zip(maps, values, strict=True)}
