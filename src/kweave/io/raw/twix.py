"""Siemens raw data (twix), of the software lines VB, and VD to XA."""

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from twixtools import hdr_def, helpers, twixprot
from twixtools.mdb import Mdb

from kweave.errors import InputError
from kweave.io.arrays.stored import reading
from kweave.io.memory import size_text
from kweave.io.raw.lines import Space, refusal
from kweave.io.raw.readouts import CALIBRATION, IMAGE, NOISE, ROW, Protocol, assemble
from kweave.io.raw.recording import Recording

# The first flag that is set decides.
_ROLES = {
    "NOISEADJSCAN": NOISE,
    "PHASCOR": "phase correction",
    "RTFEEDBACK": "feedback",
    "HPFEEDBACK": "feedback",
    "PHASESTABSCAN": "phase stabilization",
    "REFPHASESTABSCAN": "phase stabilization",
    "RETRO_DUMMYSCAN": "dummy",
    "noname60": "navigator",
    "PATREFANDIMASCAN": IMAGE,
    "PATREFSCAN": CALIBRATION,
}
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}
_SEPARATE = {2: False, 4: True}
_VOLUME = 4
_SMALLEST_BLOCK = 128


def read_twix(path: Path, key: str | None, shots: bool, located: bool) -> Recording:
    """Open the measurement numbered `key`, or the last: those before it are adjustments.

    `located` says that the user has a trajectory for it.
    """
    with reading(path), path.open("rb") as file, redirect_stdout(io.StringIO()):
        multi, extents = _measurements(path, file)
        numbers = [str(n) for n in range(len(extents))]
        if key not in (None, *numbers):
            raise InputError(
                f"data.key={key}, but {path.name} has measurements {', '.join(numbers)}."
            )
        chosen = int(key or numbers[-1])
        file.seek(extents[chosen][0])
        header = twixprot.parse_twix_hdr(file)
        protocol = _protocol(path, header, located)
        if len(extents) > 1:
            protocol.notes.append(
                f"{path.name} has {len(extents)} measurements: data.key={chosen}."
            )
        rows = _rows(path, file, multi, *extents[chosen])
        for extent in reversed(extents[:chosen]):
            if NOISE not in rows["role"]:
                earlier = _rows(path, file, multi, *extent)
                rows = np.concatenate([rows, earlier[earlier["role"] == NOISE]])
        rows["dwell"] = 1e-9 * _number(header, "MeasYaps", "sRXSPEC", "alDwellTime", 0)
        return assemble(path, rows, partial(_fetch, path, multi), protocol, shots)


def _measurements(path: Path, file: BinaryIO) -> tuple[bool, list[tuple[int, int]]]:
    """Return whether the file has a table of measurements, and where each starts and ends."""
    size = path.stat().st_size
    multi, count = helpers.idea_version_check(file)
    extents = [(0, size)]
    if multi:
        entries = np.fromfile(file, hdr_def.MultiRaidFileHeader, 1)[0]["entry"][:count]
        starts, lengths = entries["off_"].tolist(), entries["len_"].tolist()
        extents = [(s, s + n if n else size) for s, n in zip(starts, lengths, strict=True)]
    if not extents:
        raise InputError(f"{path.name} is not a Siemens twix file.")
    for start, end in extents:
        file.seek(min(start, size))
        length = int.from_bytes(file.read(4), "little")
        if (claimed := max(end, start + length)) > size:
            raise InputError(
                f"{path.name} is cut off or not a Siemens twix file: its header claims "
                f"{size_text(claimed)}, but the file has {size_text(size)}."
            )
    return multi, extents


def _rows(path: Path, file: BinaryIO, multi: bool, start: int, end: int) -> np.ndarray:
    """Walk the blocks. The library's own walk takes a cut-off file for a shorter scan."""
    file.seek(start)
    offset = start + int.from_bytes(file.read(4), "little")
    rows: list[tuple[Any, ...]] = []
    while offset + _SMALLEST_BLOCK <= end:
        file.seek(offset)
        block = Mdb(file, multi)
        if block.is_flag_set("ACQEND"):
            if end - offset > 4096:
                break
            return np.array(rows, ROW)
        if block.dma_len < _SMALLEST_BLOCK:
            break
        if not block.is_flag_set("SYNCDATA"):
            rows.append(_row(block, offset))
        offset += int(block.dma_len)
    raise InputError(f"{path.name} is cut off or damaged after {len(rows)} readouts.")


def _row(block: Mdb, offset: int) -> tuple[Any, ...]:
    head, counter, place = block.mdh, block.mdh.Counter, block.mdh.SliceData
    w, x, y, z = place.Quaternion.tolist()
    normal = 2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)
    free = (counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide)
    values = {
        "role": next((role for name, role in _ROLES.items() if block.is_flag_set(name)), IMAGE),
        "index": offset,
        "line": counter.Lin,
        "partition": counter.Par,
        "slice": counter.Sli,
        "repetition": counter.Rep,
        "phase": counter.Phs,
        "set": counter.Set,
        "contrast": counter.Eco,
        "user": sum(n % 4096 << 12 * k for k, n in enumerate(free)),
        "channels": head.UsedChannels,
        "samples": head.SamplesInScan,
        "discard_pre": head.CutOff.Pre,
        "discard_post": head.CutOff.Post,
        "centre_sample": head.CenterCol,
        "centre_line": head.CenterLin,
        "centre_partition": head.CenterPar,
        "reversed": block.is_flag_set("REFLECT"),
        "position": np.dot(normal, (place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra)),
    }
    return tuple(values.get(name, 0) for name in ROW.names or ())


def _fetch(path: Path, multi: bool, rows: np.ndarray) -> Iterator[tuple[np.ndarray, None]]:
    with path.open("rb") as file:
        for offset in rows["index"]:
            file.seek(offset)
            yield Mdb(file, multi).data, None


def _protocol(path: Path, header: dict[str, Any], located: bool) -> Protocol:
    if "sKSpace" not in header.get("MeasYaps", {}):
        raise InputError(f"{path.name} is damaged or not a Siemens twix file: it has no protocol.")
    yaps = partial(_number, header, "MeasYaps")
    kspace, slab = partial(yaps, "sKSpace"), partial(yaps, "sSliceArray", "asSlice", 0)
    if yaps("sFastImaging", "lEPIFactor") > 1:
        raise refusal(path, "EPI")
    if yaps("sSliceAcceleration", "lMultiBandFactor") > 1:
        raise refusal(path, "a simultaneous multi-slice scan")
    if re.search(r"\b(svs|csi)_", str(header["MeasYaps"].get("tSequenceFileName"))):
        raise refusal(path, "spectroscopy")
    kind = _TRAJECTORIES.get(int(kspace("ucTrajectory")))
    if kind and not located:
        raise InputError(
            f"{path.name} is a {kind} scan, and twix files hold no trajectory. Give it with "
            "sampling=trajectory sampling.path=FILE."
        )
    base, volume = int(kspace("lBaseResolution")), kspace("ucDimension") == _VOLUME
    fov = tuple(1e-3 * slab(name) for name in ("dThickness", "dPhaseFOV", "dReadoutFOV"))
    factors = (
        1 + volume * kspace("dSliceOversamplingForDialog"),
        1 + (kspace("dPhaseOversamplingForDialog") or _number(header, "Meas", "phaseOversampling")),
        _number(header, "Meas", "flReadoutOSFactor") or 2.0,
    )
    partitions, slices = (
        int(kspace(k)) if volume else 1 for k in ("lPartitions", "lImagesPerSlab")
    )
    encoded = Space(
        (partitions, int(kspace("lPhaseEncodingLines")), round(base * factors[2])),
        tuple(length * factor for length, factor in zip(fov, factors, strict=True)),
    )
    wanted = Space((slices, round(base * fov[1] / fov[2]) if fov[2] else 0, base), fov)
    separate = _SEPARATE.get(int(yaps("sPat", "ucRefScanMode")))
    return Protocol("Siemens twix", encoded, wanted, cartesian=not kind, separate=separate)


def _number(entry: Any, *route: str | int) -> float:
    """Return a number of the protocol, which leaves out those that are 0."""
    try:
        for step in route:
            entry = entry[step]
        return max(float(entry), 0.0)
    except (LookupError, TypeError, ValueError):
        return 0.0
