"""Gradients and slopes of a term, without its coefficients.

Differences in space, in time and between warped states all subtract one run of pixels from another.
On a CPU, compiled loops take such runs a pair at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kweave.compiled import cached
from kweave.operators.base import Operator, Shape
from kweave.operators.differences import Differences
from kweave.operators.kernels.threads import in_shares
from kweave.operators.kernels.warp import gather, scatter
from kweave.operators.linalg import inner
from kweave.operators.warp import Warp, WarpedDifferences
from kweave.regularizers.potentials import Fair, Huber
from kweave.regularizers.term import Term

_compiled = cached(nogil=True, fastmath=True, error_model="numpy")


@dataclass
class Whole:
    """The plain form, for any smooth term on any device."""

    term: Term

    def add_gradient(
        self, total: Tensor, x: Tensor, direction: Tensor | None = None, step: float = 0.0
    ) -> None:
        """Add the gradient at `x` to `total`, or its change over a step along a `direction`."""
        if direction is not None:
            total += self.term.gradient(torch.add(x, direction, alpha=step))
        total.add_(self.term.gradient(x), alpha=1 if direction is None else -1)

    def slopes(self, x: Tensor, direction: Tensor, steps: np.ndarray) -> np.ndarray:
        """Return the derivative along `direction` after each step."""
        z, move = self.term.transform(x), self.term.transform(direction)
        pulls = (self.term.potential.gradient(z.add(move, alpha=step)) for step in steps)
        return np.array([float(inner(move, self.term.weights(x) * pull)) for pull in pulls])


@dataclass(frozen=True)
class _Link:
    """The differences x[target] − warp(x[source]) of two runs of the flat image."""

    target: slice
    source: slice
    weights: np.ndarray
    warp: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        source = values[self.source]
        if self.warp is not None:
            still, source = source, np.empty_like(source)
            gather(still[None], *self.warp, source[None])
        return values[self.target].ravel(), source.ravel()


@dataclass
class Linked(Whole):
    """The compiled form. Links of different groups touch different frames."""

    groups: list[list[_Link]]
    #: ψ′(t)/t is 1/max(t + rounding[0], rounding[1]).
    rounding: np.ndarray

    def add_gradient(
        self, total: Tensor, x: Tensor, direction: Tensor | None = None, step: float = 0.0
    ) -> None:
        sums, start = _flat(total), _flat(x)
        factors = np.array([step, direction is not None], start.dtype)

        def work(link: _Link) -> float:
            force, ends = np.empty_like(start[link.target]), link.ends(start)
            moves = ends if direction is None else link.ends(_flat(direction))
            _force(*ends, *moves, factors, link.weights, self.rounding, force.ravel())
            sums[link.target] += force
            if link.warp is not None:
                still, force = force, np.empty_like(force)
                scatter(still[None], *link.warp, force[None])
            sums[link.source] -= force
            return 0.0

        self._sum(work)

    def slopes(self, x: Tensor, direction: Tensor, steps: np.ndarray) -> np.ndarray:
        start, move = _flat(x), _flat(direction)
        rest = steps.astype(start.dtype), self.rounding
        return self._sum(lambda k: _slopes(*k.ends(start), *k.ends(move), k.weights, *rest))

    def _sum(self, work: Callable[[_Link], np.ndarray | float]) -> np.ndarray:
        def share(_: int, groups: range) -> np.ndarray:
            return np.asarray(sum(work(link) for group in groups for link in self.groups[group]))

        return np.sum(in_shares(share, len(self.groups)), 0)


def streamed(term: Term, like: Tensor) -> Whole:
    """Return the form of a term that needs least memory, for contiguous images such as `like`."""
    potential, transform = term.potential, term.transform
    rounded = isinstance(potential, Huber | Fair) and potential.group is None
    if not (rounded and like.is_cpu and _is_linked(transform)):
        return Whole(term)
    assert isinstance(potential, Huber | Fair)
    groups: dict[tuple[int, ...], list[_Link]] = {}
    for group, link in _links(term, like):
        groups.setdefault(group, []).append(link)
    rounding = [potential.delta * isinstance(potential, Fair), potential.delta]
    if not groups:
        return Whole(term)
    return Linked(term, list(groups.values()), np.array(rounding, _flat(like).dtype))


def _is_linked(transform: Operator) -> bool:
    if isinstance(transform, WarpedDifferences):
        return all(isinstance(warp, Warp) for warp in transform.warps)
    if not isinstance(transform, Differences):
        return False
    straight = all(max(offset) == sum(map(abs, offset)) == 1 for offset in transform.offsets)
    if len(transform.offsets) == 1:
        return straight and not any(transform.offsets[0][-2:])
    return straight and not transform.periodic


def _links(term: Term, like: Tensor) -> Iterator[tuple[tuple[int, ...], _Link]]:
    """Yield each link, with the indices that it shares with all others that touch its frames."""
    transform, shape = term.transform, tuple(like.shape)
    batch = len(shape) - len(transform.in_shape)
    weights = torch.as_tensor(term.weights(like), dtype=like.real.dtype)
    weights = weights.expand(*shape[:batch], *transform.out_shape)
    known: dict[tuple[int, int], np.ndarray] = {}

    def run(frame: Shape, first: int = 0, end: int | None = None) -> slice:
        size = math.prod(shape[len(frame) :])
        start = int(np.ravel_multi_index(frame, shape[: len(frame)])) * size if frame else 0
        return slice(start + first, start + (size if end is None else end))

    def dense(own: Tensor, border: int = -1) -> np.ndarray:
        """Return a frame's weights, shared with frames that have the same."""
        key = own.data_ptr(), border
        if key not in known:
            own = own.clone(memory_format=torch.contiguous_format)
            if border >= 0:
                own.select(border, -1).zero_()
            known[key] = own.flatten().numpy()
        return known[key]

    if isinstance(transform, WarpedDifferences):
        for k, (pair, warp) in enumerate(zip(transform.pairs, transform.warps, strict=True)):
            assert isinstance(warp, Warp)
            tables = warp.tables(like.real.dtype)
            for rest in np.ndindex(shape[:batch] + shape[batch + 1 : -len(warp.in_shape)]):
                target, source, row = ((*rest[:batch], n, *rest[batch:]) for n in (*pair, k))
                yield rest, _Link(run(target), run(source), dense(weights[row]), tables)
        return
    assert isinstance(transform, Differences)
    # One direction runs across frames, which end with its axis. Several run within each frame.
    lead = (
        batch
        if len(transform.offsets) > 1
        else max(batch + transform.offsets[0].index(1) + 1, min(2, len(shape) - 2))
    )
    for k, offset in enumerate(transform.offsets):
        axis = batch + offset.index(1)
        if axis < lead:
            for here in np.ndindex(shape[:lead]):
                if here[axis] + 1 < shape[axis] or transform.periodic:
                    there = (*here[:axis], (here[axis] + 1) % shape[axis], *here[axis + 1 :])
                    own = dense(weights[(*here[:batch], k, *here[batch:])])
                    yield here[:axis] + here[axis + 1 :], _Link(run(there), run(here), own)
        else:  # within a frame, the neighbour lies a stride further on
            stride = math.prod(shape[axis + 1 :])
            for frame in np.ndindex(shape[:lead]):
                own = dense(weights[(*frame[:batch], k, *frame[batch:])], axis - lead)
                yield frame, _Link(run(frame, stride), run(frame, 0, len(own) - stride), own)


def _flat(x: Tensor) -> np.ndarray:
    """Return a (pixel, 2) view of a contiguous complex tensor."""
    return torch.view_as_real(x).view(-1, 2).numpy()


@_compiled
def _ratio(real: float, imaginary: float, low: float, high: float) -> float:
    return np.reciprocal(max(np.sqrt(real * real + imaginary * imaginary) + low, high))


@_compiled
def _force(
    target: np.ndarray,
    source: np.ndarray,
    target_move: np.ndarray,
    source_move: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    rounding: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the force after a step along the moves, less a factor times that before it."""
    low, high, step, factor = rounding[0], rounding[1], factors[0], factors[1]
    for k in range(len(out) // 2):
        re, im = 2 * k, 2 * k + 1
        c, d = target[re] - source[re], target[im] - source[im]
        a = c + step * (target_move[re] - source_move[re])
        b = d + step * (target_move[im] - source_move[im])
        new, old = _ratio(a, b, low, high), factor * _ratio(c, d, low, high)
        out[re], out[im] = weights[k] * (new * a - old * c), weights[k] * (new * b - old * d)


@_compiled
def _slopes(
    target: np.ndarray,
    source: np.ndarray,
    target_move: np.ndarray,
    source_move: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    rounding: np.ndarray,
) -> np.ndarray:
    low, high, slopes = rounding[0], rounding[1], np.zeros(len(steps))
    # Blocks stay in cache from one step to the next, and keep single-precision sums short.
    for start in range(0, len(target), 2048):
        block = slice(start, start + 2048)
        z, move = target[block] - source[block], target_move[block] - source_move[block]
        own = weights[start // 2 :]
        for n, step in enumerate(steps):
            total = weights.dtype.type(0)
            for k in range(len(z) // 2):
                c, d = move[2 * k], move[2 * k + 1]
                a, b = z[2 * k] + step * c, z[2 * k + 1] + step * d
                total += own[k] * _ratio(a, b, low, high) * (a * c + b * d)
            slopes[n] += total
    return slopes
