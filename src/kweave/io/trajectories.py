"""Trajectories from files: arrays of coordinates, and Pulseq sequences."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kweave.errors import InputError, dimensions
from kweave.io.arrays.axes import Samples
from kweave.io.arrays.formats import BART, PULSEQ, file_format, read_array
from kweave.io.memory import require_memory
from kweave.io.pulseq import Sequence, read_sequence


@dataclass(frozen=True)
class Trajectory:
    """`points` are (*samples, axis), in the file's units and in the order of the image's axes.

    A `sequence` is always (shot, readout, axis) in 1/m, and may tell its `fov`, its `dwell` and
    the `times` of its samples. Each ADC event with signal is a shot, and unequal ones are joined.
    """

    points: np.ndarray
    sequence: bool = False
    fov: tuple[float, ...] | None = None
    dwell: float | None = None
    note: str | None = None
    times: np.ndarray | None = None

    @property
    def samples(self) -> Samples:
        """The sample axes. The readout is the one along which the distance from k = 0 varies."""
        radius = np.linalg.norm(self.points / (np.abs(self.points).max() or 1), axis=-1).squeeze()
        swapped = radius.ndim == 2 and radius.std(0).mean() > radius.std(1).mean()
        axes = "rs" if swapped and not self.sequence else "tsr"[-radius.ndim :]
        return Samples(radius.shape, axes, ordered=not self.sequence)


def read_trajectory(path: Path, key: str | None, ndim: int | None) -> Trajectory:
    """Read coordinates for an image of `ndim` axes, or of as many as the file suggests."""
    known = file_format(path)
    if known is PULSEQ:
        return of_sequence(read_sequence(path), ndim)
    array = read_array(path, key, "sampling")
    if known is BART and len(array) == 3 and not array.imag.any():
        array = np.moveaxis(array.real, 0, -1)  # BART has three coordinates, in its first axis
        if ndim != 3 and (unused := ~array.reshape(-1, 3).any(0)).any():
            array = np.delete(array, np.flatnonzero(unused)[-1], -1)
    elif np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    if array.ndim < 2 or array.shape[-1] not in ((ndim,) if ndim else (2, 3)):
        raise InputError(
            f"the trajectory in {path.name} is {dimensions(array.shape)}, but it needs one value "
            f"for each of the image's {ndim or '2 or 3'} axes, in its last axis."
        )
    return Trajectory(np.atleast_2d(array.squeeze()).astype(float))


def of_sequence(sequence: Sequence, ndim: int | None) -> Trajectory:
    """Return the samples of a sequence along the axes that it encodes."""
    name, sequence = sequence.path.name, sequence.only(~sequence.noise)
    if not len(events := sequence.events):
        raise InputError(f"{name} samples only noise: no ADC event follows an excitation.")
    if ndim == 2 and len(sequence.axes) == 3:
        raise InputError(f"{name} encodes along z too: give data.shape three lengths.")
    axes = sequence.axes if len(sequence.axes) > 1 else [0, 1, 2] if 0 in sequence.axes else [1, 2]
    axes = [0, 1, 2] if ndim == 3 else axes
    require_memory(64 * int(events["samples"].sum()), f"the trajectory of {name}")
    curves = [sequence.curves[k] for k in np.unique(events["curve"])]
    timing = {(len(curve), *np.diff(curve[:2, 3]).round(12).tolist()) for curve in curves}
    samples = np.concatenate([sequence.samples(event) for event in events])
    samples = samples.reshape(len(events) if len(timing) == 1 else 1, -1, 4)
    fov = sequence.fov and tuple(sequence.fov[axis] for axis in axes)
    return Trajectory(
        np.ascontiguousarray(samples[..., axes]),
        sequence=True,
        fov=fov if fov and min(fov) > 0 else None,
        dwell=(*timing.pop(), None)[1] if len(timing) == 1 else None,
        note=f"{name} was edited or damaged after it was signed." if sequence.altered else None,
        times=samples[..., 3].copy(),
    )
