"""ISMRMRD (Inati et al. 2017), and fastMRI's files, which carry its header (Zbontar et al. 2018).

The header is read leniently and the records in bulk: the format's own parser refuses the incomplete
headers that simulators write, and reads one record at a time.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from ismrmrd import constants as flag

from kweave.errors import InputError, suggest
from kweave.io.arrays.hdf5 import check_dataset, open_hdf5
from kweave.io.arrays.stored import reading, rehearse
from kweave.io.raw.lines import Space, refusal
from kweave.io.raw.readouts import CALIBRATION, IMAGE, NOISE, ROW, Protocol, assemble
from kweave.io.raw.recording import Crop, Recording

# A later entry wins over an earlier one.
_ROLES = {
    flag.ACQ_IS_PARALLEL_CALIBRATION: CALIBRATION,
    flag.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: IMAGE,
    flag.ACQ_IS_NAVIGATION_DATA: "navigator",
    flag.ACQ_IS_PHASECORR_DATA: "phase correction",
    flag.ACQ_IS_HPFEEDBACK_DATA: "feedback",
    flag.ACQ_IS_RTFEEDBACK_DATA: "feedback",
    flag.ACQ_IS_DUMMYSCAN_DATA: "dummy",
    flag.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA: "surface coil correction",
    flag.ACQ_IS_PHASE_STABILIZATION_REFERENCE: "phase stabilization",
    flag.ACQ_IS_PHASE_STABILIZATION: "phase stabilization",
    flag.ACQ_IS_NOISE_MEASUREMENT: NOISE,
}
_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"} | {
    name: name for name in ("slice", "repetition", "phase", "set", "contrast")
}
_FIELDS = {
    "channels": "active_channels",
    "samples": "number_of_samples",
    "centre_sample": "center_sample",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
}
_SEPARATE = {"embedded": False, "interleaved": False, "separate": True, "external": True}
_BLOCK = 256


def raw_groups(path: Path) -> list[str]:
    """Return the groups of an HDF5 file that hold ISMRMRD acquisitions."""

    def find() -> list[str]:
        with open_hdf5(path) as file:
            tables = {name: file.get(f"{name}/data") for name in file}
            return [
                name
                for name, table in tables.items()
                if isinstance(table, h5py.Dataset) and "head" in (table.dtype.names or ())
            ]

    with reading(path):
        rehearse(path, find)
        return find()


def read_ismrmrd(path: Path, key: str | None, shots: bool, groups: list[str]) -> Recording:
    """Open the group `key`, or the only one of the file's `raw_groups`."""
    if key not in groups and (key is not None or len(groups) > 1):
        raise InputError(
            f"{path.name} holds the scans {', '.join(groups)}. Choose with data.key."
            + suggest(key or "", groups)
        )
    group = key or groups[0]
    with reading(path):
        rehearse(path, partial(_index, path, group))
        header, heads, curved = _index(path, group)
        rows, space = _rows(heads)
        encodings = header.findall("{*}encoding")
        encoding = encodings[space] if space < len(encodings) else ElementTree.Element("encoding")
        protocol = _protocol(path, encoding, bool(curved[rows["role"] == IMAGE].any()))
        for name, step in (("line", 1), ("partition", 2)):
            limits = f"encodingLimits/kspace_encoding_step_{step}/center"
            rows[f"centre_{name}"] = _number(encoding, limits) or -1
        return assemble(path, rows, partial(_fetch, path, group), protocol, shots)


def with_fastmri_header(path: Path, recording: Recording, target: tuple[int, ...]) -> Recording:
    """Add the field of view, and the crop to `target` or else to the header's matrix.

    fastMRI stores the readout first, so the header's x runs down the image's rows.
    """

    def parse() -> ElementTree.Element:
        with open_hdf5(path) as file:
            return _header(file.get("ismrmrd_header"))

    with reading(path):
        rehearse(path, parse)
        encoding = parse().find("{*}encoding")
    encoded, wanted = (_space(encoding, name) for name in ("encodedSpace", "reconSpace"))
    matrix = target or wanted.shape[:0:-1]
    kept = tuple(m if 1 < m < n else n for m, n in zip(matrix, recording.samples, strict=True))
    fov = encoded.fov[:0:-1]
    return replace(
        recording,
        format="fastMRI",
        fov=fov if all(fov) else None,
        crop=Crop(kept, kept, readout=-2),
        thickness=wanted.fov[0] or None,
    )


def _index(path: Path, group: str) -> tuple[ElementTree.Element, np.ndarray, np.ndarray]:
    """Return the header, each record's own, and whether its trajectory leaves a line along kx."""
    with open_hdf5(path) as file:
        table = file[group]["data"]
        if not len(table):
            raise InputError(f"{path.name} holds no acquisitions.")
        check_dataset(path, table)
        heads, curved = [], []
        for start in range(0, len(table), _BLOCK):
            records = table[start : start + _BLOCK]
            heads.append(records["head"].copy())
            for index, record in enumerate(records, start):
                points = _unpack(path, index, record)[1]
                curved.append(points is not None and bool(np.ptp(points[:, 1]) > 0))
        return _header(file[group].get("xml")), np.concatenate(heads), np.array(curved)


def _unpack(path: Path, index: int, record: np.void) -> tuple[np.ndarray, np.ndarray | None]:
    head, values, points = record["head"], record["data"], record["traj"]
    names = ("active_channels", "number_of_samples", "trajectory_dimensions")
    channels, samples, columns = (int(head[name]) for name in names)
    if int(head["flags"]) >> (flag.ACQ_COMPRESSION1 - 1) & 0b1111:
        raise InputError(f"{path.name} holds compressed readouts: convert it without compression.")
    if values.size != 2 * channels * samples or points.size != samples * columns:
        raise InputError(
            f"{path.name} is damaged: readout {index} claims {channels} x {samples} values and "
            f"{samples * columns} coordinates, but holds {values.size // 2} and {points.size}."
        )
    data = values.astype(np.float32, copy=False).view(np.complex64).reshape(channels, samples)
    return data, points.reshape(samples, columns) if columns > 1 and samples else None


def _fetch(
    path: Path, group: str, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    indices = np.sort(rows["index"])
    records: dict[int, np.void] = {}
    with open_hdf5(path) as file:
        table = file[group]["data"]
        for block in np.split(indices, range(_BLOCK, len(indices), _BLOCK)):
            records |= dict(zip(block, table[block], strict=True))
    return (_unpack(path, index, records[index]) for index in rows["index"])


def _rows(heads: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the table of readouts, and the encoding space that is reconstructed."""
    rows = np.zeros(len(heads), ROW)
    rows["index"], rows["role"] = range(len(heads)), IMAGE
    for bit, role in _ROLES.items():
        rows["role"][heads["flags"] >> (bit - 1) & 1 == 1] = role
    rows["role"][(rows["role"] == IMAGE) & (heads["number_of_samples"] < 2)] = "dummy"
    for ours, theirs in _COUNTERS.items():
        rows[ours] = heads["idx"][theirs]
    for ours, theirs in _FIELDS.items():
        rows[ours] = heads[theirs]
    rows["reversed"] = heads["flags"] >> (flag.ACQ_IS_REVERSE - 1) & 1
    rows["position"] = (heads["position"] * heads["slice_dir"]).sum(1)
    rows["dwell"] = 1e-6 * heads["sample_time_us"].astype(float)
    spaces = heads["encoding_space_ref"]
    space = int(np.bincount(spaces[rows["role"] == IMAGE], minlength=1).argmax())
    rows["role"][np.isin(rows["role"], (IMAGE, CALIBRATION)) & (spaces != space)] = "other encoding"
    return rows, space


def _protocol(path: Path, encoding: ElementTree.Element, curved: bool) -> Protocol:
    trajectory = _text(encoding, "trajectory")
    if trajectory == "epi" or "epi" in _text(encoding, "trajectoryDescription/identifier"):
        raise refusal(path, "EPI")
    if _number(encoding, "parallelImaging/multiband/multiband_factor") > 1:
        raise refusal(path, "a simultaneous multi-slice scan")
    mode = _text(encoding, "parallelImaging/calibrationMode")
    return Protocol(
        "ISMRMRD",
        _space(encoding, "encodedSpace"),
        _space(encoding, "reconSpace"),
        cartesian=trajectory in ("cartesian", "") and not curved,
        separate=_SEPARATE.get(mode),
    )


def _header(dataset: h5py.Dataset | None) -> ElementTree.Element:
    text = b"" if dataset is None else np.ravel(dataset[()])[0]
    return ElementTree.fromstring(text.strip() or "<ismrmrdHeader/>")


def _space(encoding: ElementTree.Element | None, name: str) -> Space:
    return Space(
        tuple(int(_number(encoding, f"{name}/matrixSize/{axis}")) for axis in "zyx"),
        tuple(1e-3 * _number(encoding, f"{name}/fieldOfView_mm/{axis}") for axis in "zyx"),
    )


def _text(element: ElementTree.Element | None, route: str) -> str:
    steps = "/".join("{*}" + step for step in route.split("/"))
    return "" if element is None else (element.findtext(steps) or "").strip().lower()


def _number(element: ElementTree.Element | None, route: str) -> float:
    """Return a positive entry, or else 0."""
    with suppress(ValueError):
        if 0 < (number := float(_text(element, route))) < math.inf:
            return number
    return 0.0
