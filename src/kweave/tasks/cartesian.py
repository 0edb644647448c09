"""A Cartesian mask as shots of constant gradient, whose samples lie on the grid."""

import math
from dataclasses import asdict, replace

import numpy as np

from kweave.components.sequence import Export
from kweave.errors import InputError
from kweave.sampling.pattern import Pattern
from kweave.sampling.readouts import in_lines, readouts
from kweave.waveforms.hardware import GAMMA
from kweave.waveforms.scanner import Scanner

#: The share of the top speed that no design exceeds unless it is told to.
SPEED = 0.5


def cartesian_shots(export: Export, pattern: Pattern, speed: float) -> np.ndarray:
    """Return (shot, readout, axis) in 1/m, and give `export` the dwell time and the labels.

    Unless a dwell time is set, it is the shortest multiple of the raster that needs at most
    `speed` times the largest gradient.
    """
    job, shape, fov = export.job, pattern.shape, np.array(export.fov)
    if not in_lines(pattern) or pattern.samples.shape[-len(shape) :] != shape:
        size = ",".join(map(str, (*shape[:2], max(shape))))
        raise InputError(
            f"task=design needs the curves or the whole lines of a scan, but sampling="
            f"{job.components['sampling'].name} picks single points. Those are the phase encodes "
            f"of a volume: try data.shape=[{size}], or in 2D sampling=lines."
        )
    if export.hardware.ends == "rest" and "hardware.ends" in job.choices.typed:
        job.note("hardware.ends=rest had no effect: a line is sampled at constant gradient.")
    job.decide("hardware", ends="free")  # the ramps lie outside the readout
    scanner = job.build("hardware")
    if not isinstance(scanner, Scanner):
        scanner = Scanner(**asdict(scanner), adc_multiple=1)
    shortest = 1e3 / (GAMMA * scanner.gmax * fov[-1])
    typed = job.settings.sampling.dwell if "sampling.dwell" in job.choices.typed else None
    dwell = scanner.dwell or typed or scanner.dt * math.ceil(shortest / speed / scanner.dt)
    if dwell < shortest:
        raise InputError(
            f"a dwell time of {dwell:g} s needs more than hardware.gmax={scanner.gmax:g} mT/m in "
            f"this field of view: sampling.dwell is at least {shortest:.3g}."
        )
    export.hardware = scanner = replace(scanner, dwell=round(dwell, 12))

    columns = np.flatnonzero(pattern.samples.numpy(force=True).reshape(-1, shape[-1]).any(0))
    steps = math.ceil(len(columns) * dwell / scanner.dt - 1e-6)
    count = replace(scanner, ends="rest").adc(steps + 1, dwell).count
    if count > len(columns):
        job.note(f"the ADC's rules add {count - len(columns)} samples to the end of each line.")
    time = np.arange(round(count * dwell / scanner.dt) + 1) * scanner.dt
    frame, encode = readouts(pattern)
    encodes = np.stack(np.unravel_index(encode, shape[:-1]), -1)
    cells = np.empty((len(encodes), len(time), len(shape)))
    cells[..., :-1], cells[..., -1] = encodes[:, None], columns[0] - 0.5 + time / dwell
    export.counters = {"REP": frame, **dict(zip(("LIN", "PAR"), encodes.T[::-1], strict=False))}
    return np.asarray((cells - np.array(shape) // 2) / fov)
