"""From a scanner's list of readouts to a recording. ISMRMRD and twix files share this."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kweave.errors import InputError
from kweave.io.arrays.stored import reading, require_finite
from kweave.io.raw.lines import Fetch, Lines, Space
from kweave.io.raw.recording import Frame, Recording

IMAGE, CALIBRATION, NOISE = "imaging", "calibration", "noise"
#: Counters whose every combination is a frame, the slowest first.
FRAME_COUNTERS = ("repetition", "phase", "set", "contrast", "user")
_COUNTERS = ("line", "partition", "slice", *FRAME_COUNTERS)
_LENGTHS = ("channels", "samples", "discard_pre", "discard_post")
_CENTRES = ("centre_sample", "centre_line", "centre_partition")
#: A row for each readout. A role other than the three above says why it is left out. An unknown
#: centre is -1, `position` is along the slice's normal in mm, and `index` is the reader's own.
ROW = np.dtype(
    [
        ("role", "U24"),
        *((name, "i8") for name in ("index", *_COUNTERS, *_LENGTHS, *_CENTRES)),
        ("reversed", "?"),
        ("position", "f8"),
        ("dwell", "f8"),
    ]
)
_MOST_NOISE_READOUTS = 256


@dataclass(frozen=True)
class Protocol:
    """What the header says. `separate` is None if it does not tell how calibration was taken."""

    format: str
    encoded: Space
    wanted: Space
    cartesian: bool = True
    separate: bool | None = None
    notes: list[str] = field(default_factory=list)


def assemble(
    path: Path, rows: np.ndarray, fetch: Fetch, protocol: Protocol, shots: bool
) -> Recording:
    """Sort readouts into slices and frames. With `shots`, they are not placed on a grid."""
    fetch, notes = _checked(path, fetch), list(protocol.notes)
    roles = Counter(rows["role"].tolist())
    if not roles[IMAGE]:
        found = ", ".join(f"{count} {role}" for role, count in roles.items())
        raise InputError(f"{path.name} holds no imaging readouts{f', only {found}' * bool(found)}.")
    others = {k: n for k, n in roles.items() if k not in (IMAGE, CALIBRATION, NOISE) and n}
    if others:
        notes.append(f"readouts left out: {', '.join(f'{n} {k}' for k, n in others.items())}.")
    imaging, calibration = (rows[rows["role"] == role] for role in (IMAGE, CALIBRATION))
    coils = _check_lengths(path, np.concatenate([imaging, calibration]))
    unplaced = len(np.unique(imaging[["line", "partition"]])) == 1
    shots = shots or unplaced or not protocol.cartesian
    if len(calibration) and shots:
        notes.append(f"readouts left out: {len(calibration)} calibration.")
    elif len(calibration) and not _separate(imaging, calibration, protocol):
        imaging, calibration = np.concatenate([imaging, calibration]), calibration[:0]
    elif len(calibration):
        notes.append(f"{len(calibration)} separate calibration lines serve only for coil maps.")

    slices, step = _slice_order(imaging)
    _, frame_of = np.unique(imaging[list(FRAME_COUNTERS)], return_inverse=True)
    frames = int(frame_of.max()) + 1
    if frames > 1:
        varied = [name for name in FRAME_COUNTERS if np.ptp(imaging[name])]
        notes.append(f"each {' and '.join(varied)} is one of {frames} frames: see data.frame.")
    groups = Counter(zip(imaging["slice"].tolist(), frame_of.tolist(), strict=True))
    if len(groups) < len(slices) * frames:
        raise InputError(
            f"{path.name} is incomplete or damaged: only {len(groups)} of its {len(slices)} slices "
            f"x {frames} frames have readouts."
        )

    if shots:
        place, layout = _as_shots(imaging, fetch, protocol, max(groups.values()), notes)
    else:
        lines = Lines.of(path, imaging, frame_of, protocol.encoded, protocol.wanted, notes)
        place, layout = _as_lines(lines, fetch, calibration)

    def read(index: int, frame: int | None) -> list[Frame]:
        chosen = imaging["slice"] == slices[index]
        wanted = range(frames) if frame is None else [frame]
        return [place(imaging[chosen & (frame_of == k)], k == wanted[0]) for k in wanted]

    noise = rows[(rows["role"] == NOISE) & (rows["channels"] == coils)][:_MOST_NOISE_READOUTS]
    return Recording(
        f"{'non-Cartesian' if shots else 'Cartesian'} {protocol.format}",
        read,
        "t" * (frames > 1) + ("sr" if shots else "zyx"[-len(layout["samples"]) :]),
        coils=coils,
        slices=len(slices),
        frames=frames,
        thickness=step or protocol.wanted.fov[0] or protocol.encoded.fov[0] or None,
        noise=np.hstack([values for values, _ in fetch(noise)]) if len(noise) else None,
        notes=notes,
        **layout,
    )


#: Makes a frame of its rows, with the slice's calibration lines if the flag is set.
Place = Callable[[np.ndarray, bool], Frame]


def _as_lines(lines: Lines, fetch: Fetch, calibration: np.ndarray) -> tuple[Place, dict[str, Any]]:
    def place(rows: np.ndarray, calibrated: bool) -> Frame:
        own = calibration[calibration["slice"] == rows["slice"][0]]
        reference = lines.fill_reference(own, fetch) if calibrated and len(own) else None
        return Frame(lines.fill(rows, fetch), calibration=reference)

    return place, {
        "samples": lines.shape,
        "shape": lines.shape,
        "fov": lines.fov,
        "crop": lines.crop,
    }


def _as_shots(
    imaging: np.ndarray, fetch: Fetch, protocol: Protocol, count: int, notes: list[str]
) -> tuple[Place, dict[str, Any]]:
    lengths = imaging["samples"] - imaging["discard_pre"] - imaging["discard_post"]
    length, dwell = int(np.gcd.reduce(lengths)), float(imaging["dwell"][0])
    if np.ptp(lengths):
        notes.append(f"readouts of unequal length are cut into shots of {length}, without timing.")
    encoded, wanted = protocol.encoded, protocol.wanted.or_else(protocol.encoded)
    stacked = encoded.shape[0] > 1 and np.ptp(imaging["partition"]) > 0
    if stacked:  # oversampled partitions are kept
        wanted = Space((encoded.shape[0], *wanted.shape[1:]), (encoded.fov[0], *wanted.fov[1:]))

    def place(rows: np.ndarray, _: bool) -> Frame:
        values, points, steps = [], [], []
        for row, (data, trajectory) in zip(rows, fetch(rows), strict=True):
            kept = slice(row["discard_pre"], row["samples"] - row["discard_post"])
            values.append(data[:, kept].reshape(len(data), -1, length))
            if trajectory is not None:
                points.append(trajectory[kept].reshape(-1, length, trajectory.shape[1]))
            centre = row["centre_partition"]
            step = row["partition"] - (centre if centre > 0 else encoded.shape[0] // 2)
            steps += [step] * values[-1].shape[1]
        return Frame(
            np.concatenate(values, 1),
            np.concatenate(points) if points else None,
            np.array(steps) if stacked else None,
        )

    ndim = 3 if wanted.shape[0] > 1 else 2
    shape, fov = wanted.shape[-ndim:], wanted.fov[-ndim:]
    return place, {
        "samples": (count * int(lengths.max()) // length, length),
        "shape": shape if min(shape) > 1 else None,
        "fov": fov if all(fov) else None,
        "oversampling": max(encoded.fov[-1] / wanted.fov[-1], 1.0) if wanted.fov[-1] else 1.0,
        "dwell": dwell if 0 < dwell < math.inf and not np.ptp(lengths) else None,
    }


def _checked(path: Path, fetch: Fetch) -> Fetch:
    def checked(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        with reading(path):
            readouts = list(fetch(rows))
        for row, (values, trajectory) in zip(rows, readouts, strict=True):
            require_finite(values, f"readout {row['index']} of {path.name}")
            if trajectory is not None:
                require_finite(trajectory, f"the trajectory of {path.name}")
            yield values, trajectory

    return checked


def _check_lengths(path: Path, rows: np.ndarray) -> int:
    """Return the number of channels."""
    channels = np.unique(rows["channels"])
    if len(channels) > 1 or channels[0] < 1:
        raise InputError(
            f"the readouts of {path.name} have {' or '.join(map(str, channels))} channels, "
            "but one image needs the same coils throughout."
        )
    if (rows["discard_pre"] + rows["discard_post"] >= rows["samples"]).any():
        raise InputError(f"{path.name} is damaged: a readout has no samples left to keep.")
    return int(channels[0])


def _separate(imaging: np.ndarray, calibration: np.ndarray, protocol: Protocol) -> bool:
    """Embedded calibration lines fill gaps between imaging lines; a separate scan repeats them."""
    if set(calibration["samples"].tolist()) != set(imaging["samples"].tolist()):
        return True
    if protocol.separate is not None:
        return protocol.separate
    return bool(set(calibration[list(_COUNTERS)].tolist()) & set(imaging[list(_COUNTERS)].tolist()))


def _slice_order(rows: np.ndarray) -> tuple[list[int], float | None]:
    """Return the slice counters in spatial order, which interleaving upsets, and their step."""
    counters, first = np.unique(rows["slice"], return_index=True)
    positions = rows["position"][first].round(3)
    if not np.isfinite(positions).all() or not 1 < len(set(positions)) == len(counters):
        return counters.tolist(), None
    order = np.argsort(positions)
    step = 1e-3 * float(np.median(np.diff(positions[order])))
    descending = bool((np.diff(positions) < 0).all())
    return (counters if descending else counters[order]).tolist(), step
