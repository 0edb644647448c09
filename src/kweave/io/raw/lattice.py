"""Placing the samples of a Pulseq sequence on a Cartesian grid, if they lie on one."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from kweave.errors import dimensions
from kweave.io.memory import require_memory
from kweave.io.pulseq import Sequence
from kweave.io.raw.epi import misalignment, regridding
from kweave.io.raw.recording import Crop, Frame

# How far a sample may lie from its point of the grid, in steps. Files round to six digits.
_OFF_GRID = 0.02
# The samples of an echo-planar line that have moved further during a blip are dropped.
_BLIP = 0.1


@dataclass(frozen=True)
class Axis:
    """Point n of `size` lies at (n − size//2 + shift)·step, in 1/m."""

    size: int
    step: float
    shift: float

    def places(self, k: np.ndarray) -> np.ndarray:
        return k / self.step - self.shift

    def indices(self, k: np.ndarray) -> np.ndarray:
        return np.rint(self.places(k)).astype(int) + self.size // 2

    @classmethod
    def of(cls, k: np.ndarray, steps: list[float]) -> "Axis | None":
        """Return the axis with the first of `steps` that has a point at each k."""
        for step in filter(lambda step: step > 0, steps):
            cells = np.rint((k - k.min()) / step)
            if not 0 < cells.max() < 1e5:
                continue
            exact = np.ptp(k) / cells.max()
            step = step if abs(exact - step) * cells.max() < _OFF_GRID * step else exact
            if np.abs((k - k.min()) / step - cells).max() < _OFF_GRID:
                shift = (k.min() / step + 0.25) % 1 - 0.25
                low, high = round(k.min() / step - shift), round(k.max() / step - shift)
                size = max(-2 * low, 2 * high, high - low + 1)
                shift += high - (size - 1 - size // 2) > 0  # the scan counts down from +N/2
                return cls(size, step, shift * (abs(shift) > 1e-3))
        return None


@dataclass(frozen=True)
class Lattice:
    """`axes` are by their index in (z, y, x), and `kept` has the samples to use of each curve."""

    sequence: Sequence
    axes: dict[int, Axis]
    readout: int
    kept: dict[int, np.ndarray]
    crop: Crop
    epi: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes.values())

    @property
    def fov(self) -> tuple[float, ...]:
        return tuple(1 / axis.step for axis in self.axes.values())

    @classmethod
    def of(cls, sequence: Sequence, fov: tuple[float, ...] | None, epi: bool) -> "Lattice | None":
        """Find the grid of straight, parallel readouts. `fov` is that of the encoded axes."""
        events, encoded = sequence.events, sequence.axes
        curves = {int(k): sequence.curves[k] for k in np.unique(events["curve"])}
        readout = int(np.argmax(sum(np.ptp(curve[:, :3], axis=0) for curve in curves.values())))
        across = [axis for axis in encoded if axis != readout]
        pace = max(np.abs(np.diff(c[:, readout])).max(initial=0) for c in curves.values())
        levels, kept = np.zeros((len(sequence.curves), 4)), {}
        for key, curve in curves.items():
            levels[key] = np.median(curve, 0)
            drift = np.abs(curve - levels[key])[:, across].max(1)
            kept[key] = drift < (_BLIP if epi else _OFF_GRID) * pace
            if kept[key].mean() < (0.6 if epi else 1):
                return None
        lengths = dict(zip(encoded, fov or [math.inf] * 3, strict=False))
        found: dict[int, Axis | None] = {}
        for axis in encoded:
            k, nominal = events["start"][:, axis], 1 / lengths[axis]
            if axis != readout:
                k = k + levels[events["curve"], axis]
                gaps = np.diff(np.sort(k))
                found[axis] = Axis.of(
                    k, [nominal, gaps[gaps > 1e-4 * np.ptp(k)].min(initial=np.ptp(k))]
                )
                if (own := found[axis]) and own.size > 16 * (1 + np.sum(gaps > own.step / 2)):
                    return None  # any few numbers lie on a grid that is fine enough
            elif epi:
                step = nominal / int(nominal / pace + 0.05) if nominal > 0.95 * pace else pace
                reach = np.abs(sequence.bounds[:, axis]).max() / max(step, nominal)
                found[axis] = Axis(
                    2 * round(reach + _OFF_GRID) * round(max(1, nominal / step)), step, 0
                )
            else:
                lines = np.unique(np.c_[events["curve"], (k / pace).round(4)], axis=0)
                k = np.concatenate([at * pace + curves[int(c)][:, axis] for c, at in lines])
                found[axis] = Axis.of(
                    k, [nominal, pace] if math.isclose(nominal, pace, rel_tol=1e-3) else [pace]
                )
        axes = {index: axis for index, axis in found.items() if axis is not None}
        if len(axes) < len(found):
            return None
        wanted = tuple(
            max(2, round(axis.size * min(1, lengths[index] * axis.step)))
            for index, axis in axes.items()
        )
        shifts = tuple(float(axis.shift) for axis in axes.values())
        crop = Crop(wanted, wanted, encoded.index(readout) - len(encoded), shifts=shifts)
        return cls(sequence, axes, readout, kept, crop, epi)

    def line(self, event: np.void) -> tuple[int, ...]:
        """Return an event's index on each axis but the readout."""
        curve = self.sequence.curves[event["curve"]]
        middle = event["start"] + curve[len(curve) // 2]
        return tuple(int(a.indices(middle[k])) for k, a in self.axes.items() if k != self.readout)

    def fill(self, events: np.ndarray, values: list[np.ndarray]) -> Frame:
        """Return k-space and each sample's time. Samples taken more than once are averaged."""
        shape = (len(values[0]), *self.shape)
        require_memory(16 * math.prod(shape), f"k-space of {dimensions(shape)}")
        if not self.epi:
            return self._filled(events, values)
        backwards = np.array([self._direction(event) < 0 for event in events])
        if backwards.all() or not backwards.any():
            return self._filled(events, values)
        halves = (
            self._filled(events[own], [v for v, mine in zip(values, own, strict=True) if mine])
            for own in (~backwards, backwards)
        )
        late = misalignment(*(np.moveaxis(h.kspace, self.crop.readout, -1) for h in halves))
        return self._filled(events, values, *late)

    def _direction(self, event: np.void) -> float:
        first, last = self.sequence.curves[event["curve"]][[0, -1], self.readout]
        return float(np.sign(last - first))

    def _filled(
        self, events: np.ndarray, values: list[np.ndarray], late: float = 0.0, phase: float = 0.0
    ) -> Frame:
        kspace = np.zeros((len(values[0]), *self.shape), np.result_type(values[0], "c8"))
        visits, times = np.zeros((2, *self.shape), np.float32)
        lines, counts, clocks = (
            np.moveaxis(a, self.crop.readout, -1) for a in (kspace, visits, times)
        )
        axis = self.axes[self.readout]
        matrix = cache(lambda places: regridding(np.frombuffer(places), axis.size))
        for event, data in zip(events, values, strict=True):
            kept, samples = self.kept[event["curve"]], self.sequence.samples(event)
            k, time = samples[:, self.readout], samples[:, 3]
            if self.epi:
                speed = np.gradient(k)
                places = (axis.places(k) + late * speed / np.abs(speed).max())[kept]
                weights, order = matrix(places.round(3).tobytes()), np.argsort(places)
                columns = np.flatnonzero(weights.any(0))
                data = data[:, kept] @ weights[:, columns]
                data *= np.exp(-1j * phase * self._direction(event))
                time = np.interp(columns - axis.size // 2, places[order], time[kept][order])
            else:
                columns = axis.indices(k)
            place: tuple[Any, ...] = (*self.line(event), columns)
            lines[:, *place] += data
            counts[place] += 1
            clocks[place] = time
        kspace /= visits.clip(1)
        return Frame(kspace, times=np.where(visits > 0, times, times[visits > 0].min()))
