"""A volume whose cost is a sum over its slices, solved a slab of them at a time.

Sampling that is complete along an axis is a unitary transform along it, which can be undone. If no
regularizer ties neighbours along that axis either, the slabs are separate problems. They have the
maps, the weights and the scale of the whole, and so together they have its minimizer.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kweave.operators.base import Identity, Operator, Shape
from kweave.operators.coils import Coils
from kweave.operators.differences import Differences
from kweave.operators.fourier.fft import FFT, fft, ifft
from kweave.operators.fourier.stacked import Stacked
from kweave.operators.kernels.native import LANES
from kweave.operators.linalg import norm
from kweave.regularizers.term import Regularizer, Term
from kweave.solvers.driver import Solution
from kweave.solvers.problem import Problem

#: The fewest unknowns in a slab, and the most in a problem that is solved whole.
SLAB, WHOLE = 2**19, 3 * 2**19

#: Solves slabs, given their count and the solver of each. It yields their numbers and solutions.
Schedule = Callable[[int, Callable[[int], Solution]], Iterable[tuple[int, Solution]]]


def in_order(count: int, solve: Callable[[int], Solution]) -> Iterable[tuple[int, Solution]]:
    """The plain `Schedule`."""
    return ((k, solve(k)) for k in range(count))


@dataclass(frozen=True)
class Slab:
    """The `length` slices from `start` on, along a negative `axis` of the `whole`."""

    whole: Problem
    axis: int
    start: int
    length: int

    def of(self, values: Tensor) -> Tensor:
        """Return a view of its part of an image."""
        return values.narrow(self.axis, self.start, self.length)

    def problem(self) -> Problem:
        """Return its own problem, whose first image is its part of the whole's."""
        whole, (sampling, *coils) = self.whole, self.whole.A.factors
        A: Operator
        if isinstance(sampling, Stacked):
            A, narrow = sampling.slab(self.start, self.length)
        else:
            assert isinstance(sampling, FFT)
            mask = None if sampling.mask is None else self.of(sampling.mask)
            A, narrow = FFT(self._narrowed(whole.shape[-3:]), mask), self._kspace
        for stage in coils:
            assert isinstance(stage, Coils)
            A = A @ Coils(self.of(stage.maps).contiguous(), self._narrowed(stage.in_shape))
        terms = [replace(term, transform=self._transform(term)) for term in whole.terms]
        first = self.of(whole.first_image).contiguous()
        return Problem(A, whole.mapped(narrow), terms, lambda _: first)

    def _kspace(self, kspace: Tensor) -> Tensor:
        """Return the k-space of these slices alone."""
        planes = ifft(torch.eye(kspace.shape[self.axis]).to(kspace), 1)
        matrix = fft(planes[:, self.start : self.start + self.length], 1)
        if self.axis == -1:
            return kspace @ matrix
        tail = kspace.shape[self.axis + 1 :]
        return (matrix.T @ kspace.flatten(self.axis + 1)).unflatten(-1, tail)

    def _transform(self, term: Term) -> Operator:
        T, shape = term.transform, self._narrowed(term.transform.in_shape)
        return (
            Differences(shape, T.periodic, T.offsets)
            if isinstance(T, Differences)
            else Identity(shape)
        )

    def _narrowed(self, shape: Shape) -> Shape:
        return tuple(self.length if a == self.axis else n for a, n in enumerate(shape, -len(shape)))


def slabs(problem: Problem) -> list[Slab]:
    """Return those of a large problem that splits exactly, or else none."""
    size, (sampling, *inner) = math.prod(problem.shape), problem.A.factors
    plain = size > WHOLE and [type(stage) for stage in inner] in ([], [Coils])
    for axis in _complete_axes(sampling) if plain else []:
        if all(_within_slices(r, axis) for r in problem.regularizers):
            depth = problem.shape[axis]
            thickness = math.ceil(SLAB * depth / size)
            thickness += -thickness % LANES * (thickness > LANES // 2)
            starts = range(0, depth, thickness)
            return [Slab(problem, axis, k, min(thickness, depth - k)) for k in starts]
    return []


def joined(x: Tensor, parts: Sequence[Slab], solutions: Iterable[tuple[int, Solution]]) -> Solution:
    """Write the slabs' solutions into x, up to one that was interrupted, and merge their histories.

    A row of the history holds every slab at that iteration, or at its last.
    """
    whole, histories = Solution(x, converged=True), []
    try:
        for k, solution in solutions:
            parts[k].of(x).copy_(solution.x)
            whole.seconds += solution.seconds
            whole.converged &= solution.converged
            if solution.history:
                histories.append((solution.history, norm(solution.x)))
            if solution.interrupted:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        whole.interrupted = True
    total = math.hypot(*(size for _, size in histories)) or 1.0
    for k in range(max((len(history) for history, _ in histories), default=0)):
        rows = [history[min(k, len(history) - 1)] for history, _ in histories]
        moves = (history[k]["change"] * size for history, size in histories if k < len(history))
        row = {name: sum(row[name] for row in rows) for name in rows[0]}
        if "nrmse" in row:
            row["nrmse"] = math.hypot(*(row["nrmse"] for row in rows))
        whole.history.append(row | {"iteration": k + 1, "change": math.hypot(*moves) / total})
    return whole


def _complete_axes(sampling: Operator) -> list[int]:
    if isinstance(sampling, Stacked):
        return [-3] if sampling.complete and len(sampling.shape) == 3 else []
    if type(sampling) is not FFT or sampling.ndim != 3:
        return []
    mask = sampling.mask
    return [a for a in (-3, -2, -1) if mask is None or (mask == mask.narrow(a, 0, 1)).all()]


def _within_slices(r: Regularizer, axis: int) -> bool:
    if type(r) is not Term or r.emphasis is not None or r.potential.group is not None:
        return False
    T = r.transform
    if type(T) is Differences:
        return len(T.in_shape) >= 3 and not any(offset[axis] for offset in T.offsets)
    return type(T) is Identity
