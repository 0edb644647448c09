"""The k-space trajectory of a Pulseq sequence (Layton et al. 2017)."""

import hashlib
import io
import re
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kweave.errors import InputError
from kweave.io.arrays.stored import reading, rehearse, require_finite


@dataclass(frozen=True)
class SequenceSamples:
    """`points` are (shot, readout, [kz, ky, kx]) in 1/m, and `fov` is (z, y, x) in metres.

    Each ADC event is a shot. Events of unequal length are joined into one, which has no `dwell`.
    """

    points: np.ndarray
    fov: tuple[float, ...] | None
    dwell: float | None
    #: Whether the text differs from what its signature vouches for.
    altered: bool


def read_sequence(path: Path) -> SequenceSamples:
    """Integrate the gradients from each excitation to each sample."""
    import pypulseq

    text = path.read_bytes().replace(b"\r\n", b"\n")
    if not re.search(rb"^\[VERSION\]", text, re.M) or not re.search(rb"^\[BLOCKS\]", text, re.M):
        raise InputError(f"{path.name} is not a Pulseq file: it lacks [VERSION] or [BLOCKS].")
    if not text.endswith(b"\n") and b"[SIGNATURE]" not in text:
        raise InputError(f"{path.name} is cut off: it ends within a line.")
    parse = partial(_samples, path, pypulseq.Sequence(), _altered(text))
    with reading(path), redirect_stdout(io.StringIO()):
        rehearse(path, parse, effort=100)
        return parse()


def _samples(path: Path, sequence: Any, altered: bool) -> SequenceSamples:
    sequence.read(str(path))
    events = [sequence.adc_library.data[row[5]] for row in sequence.block_events.values() if row[5]]
    if not events:
        raise InputError(f"{path.name} has no ADC event, and so no samples.")
    points = sequence.calculate_kspace()[0].T[:, ::-1]
    require_finite(points, f"the trajectory of {path.name}")
    equal = len({(event[0], event[1]) for event in events}) == 1
    fov = np.atleast_1d(sequence.definitions.get("FOV", []))[::-1]
    known = fov.shape == (3,) and fov.dtype.kind == "f" and bool((fov[1:] > 0).all())
    metres = 1e-3 if known and fov.max() > 5 else 1.0  # files before version 1.4 often give mm
    return SequenceSamples(
        points.reshape(len(events) if equal else 1, -1, 3),
        tuple((metres * fov).tolist()) if known else None,
        float(events[0][1]) if equal else None,
        altered,
    )


def _altered(text: bytes) -> bool:
    signed, _, signature = text.partition(b"\n[SIGNATURE]")
    match = re.search(rb"^Type md5\s+Hash (\w+)", signature, re.M)
    digest = hashlib.md5(signed, usedforsecurity=False).hexdigest()
    return match is not None and match[1].decode() != digest
