"""Affine constraints on a curve (Chauffert et al. 2014, section II-B)."""

from copy import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat

from kweave.errors import InputError

Point = Literal["centre", "input"] | tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """What every shot must do, besides keeping to the limits. Times count from its first point.

    Attributes
    ----------
    start, end
        ``centre``, coordinates in 1/m, or ``input`` for where the input curve has it.
    echo_time, repetition_time
        The curve is at the centre at this time, and at each multiple of this one, in seconds.
    zero_initial_speed
        The first gradient sample is zero.
    moments
        The orders m for which Σ tᵐ·g(t) = 0, with t in the middle of each gradient sample.
    """

    start: Point | None = None
    end: Point | None = None
    echo_time: NonNegativeFloat | None = None
    repetition_time: PositiveFloat | None = None
    zero_initial_speed: bool = False
    moments: tuple[NonNegativeInt, ...] = ()

    def pins(self, curve: np.ndarray, dt: float) -> dict[int, np.ndarray]:
        """Return the points of a (readout, axis) curve that are prescribed, by their index."""
        count, centre = len(curve), np.zeros(curve.shape[1])
        wanted = [
            (name, index, _coordinates(name, point, curve[index]))
            for name, index, point in (("start", 0, self.start), ("end", count - 1, self.end))
            if point is not None
        ]
        if self.echo_time is not None:
            wanted.append(("echo_time", _index("echo_time", self.echo_time, dt, count), centre))
        if self.repetition_time is not None:
            period = _index("repetition_time", self.repetition_time, dt, count)
            wanted += [("repetition_time", index, centre) for index in range(0, count, period)]
        pins: dict[int, np.ndarray] = {}
        for name, index, point in wanted:
            if not np.allclose(pins.setdefault(index, point), point, rtol=0, atol=1e-11):
                raise InputError(
                    f"the constraints cannot all hold: constraints.{name} and another one put "
                    f"point {index} in different places."
                )
        return pins

    def rows(self, count: int) -> np.ndarray:
        """Return the unit vectors, (row, readout), to which each coordinate is orthogonal."""
        time = (np.arange(count - 1) + 0.5) / (count - 1)
        weights = [(time / time[-1]) ** order for order in self.moments]
        if self.zero_initial_speed:
            weights.append(np.eye(1, count - 1)[0])
        rows = np.diff(np.reshape(weights, (-1, count - 1)), prepend=0, append=0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Affine:
    """The (readout, axis) curves that meet the constraints: `origin` plus any `tangent`.

    Prescribed points are eliminated, so that any number of them costs nothing. The other
    constraints become orthonormal `rows` over the points that stay `free`.
    """

    def __init__(self, curve: np.ndarray, constraints: Constraints, dt: float) -> None:
        self.free, self.origin = np.ones((len(curve), 1)), np.zeros_like(curve)
        for index, point in constraints.pins(curve, dt).items():
            self.free[index], self.origin[index] = 0, point
        self.rows = rows = constraints.rows(len(curve))
        if len(rows):
            left, values, right = np.linalg.svd(rows * self.free.T, full_matrices=False)
            kept = values > 1e-13
            self.rows = right[kept] * self.free.T
            self.origin -= self.rows.T @ ((left[:, kept] / values[kept]).T @ (rows @ self.origin))
            if np.abs(rows @ self.origin).max() > 1e-10 * max(np.abs(self.origin).max(), 1):
                raise InputError(
                    "the constraints cannot all hold: the prescribed points contradict "
                    "constraints.moments or constraints.zero_initial_speed. A nulled moment of "
                    "order 0 means that the curve ends where it starts."
                )

    def through(self, basis: np.ndarray) -> "Affine":
        """Return the coefficients whose curves, in a (readout, kernel) basis, are among these."""
        pinned, other = self.free.ravel() == 0, copy(self)
        rows = np.vstack([basis[pinned], self.rows @ basis])
        values = np.vstack([self.origin[pinned], self.rows @ self.origin])
        left, sizes, right = np.linalg.svd(rows, full_matrices=False)
        kept = sizes > 1e-10
        other.free, other.rows = np.ones((basis.shape[1], 1)), right[kept]
        other.origin = other.rows.T @ ((left[:, kept] / sizes[kept]).T @ values)
        if np.abs(rows @ other.origin - values).max(initial=0) > 1e-6:
            raise InputError("no spline meets all the constraints: raise task.kernels.")
        return other

    def tangent(self, change: np.ndarray) -> np.ndarray:
        """Return the part of a change that the constraints allow."""
        change = change * self.free
        return change - self.rows.T @ (self.rows @ change) if len(self.rows) else change

    def nearest(self, curve: np.ndarray) -> np.ndarray:
        """Return the orthogonal projection of a curve."""
        return self.origin + self.tangent(curve)


def _coordinates(name: str, point: Point, given: np.ndarray) -> np.ndarray:
    if isinstance(point, str):
        return {"centre": np.zeros_like(given), "input": given}[point]
    if len(point) != len(given):
        raise InputError(
            f"constraints.{name} has {len(point)} coordinates, but the curve has {len(given)}."
        )
    return np.array(point, float)


def _index(name: str, time: float, dt: float, count: int) -> int:
    index = round(time / dt)
    if index >= count:
        raise InputError(
            f"constraints.{name}={time:g} s lies after the end of the readout, "
            f"which lasts {(count - 1) * dt:g} s."
        )
    if abs(time / dt - index) > 1e-6 * index:
        raise InputError(
            f"constraints.{name}={time:g} s is not a multiple of hardware.dt={dt:g}: "
            f"try {max(index, 1) * dt:.9g}."
        )
    return index
