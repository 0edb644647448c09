"""MRD streams: the messages of an ISMRMRD session, saved one after the other."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from kweave.errors import InputError

_HEAD = acquisition_header_dtype
_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = 1, 2, 3, 4, 5
_ACQUISITION, _IMAGE, _WAVEFORM = 1008, 1022, 1026


def is_stream(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(5)
    if start == b"yardl":
        raise InputError(
            f"{path.name} is of MRD version 2, but kweave reads version 1: convert it."
        )
    return int.from_bytes(start[:2], "little") in (_CONFIG_FILE, _CONFIG_TEXT, _HEADER)


def stream_index(path: Path) -> tuple[bytes, list[int]]:
    """Return the XML header, and where each acquisition starts."""
    header, offsets, size = b"", [], path.stat().st_size
    with path.open("rb") as file:
        while (kind := struct.unpack("<H", file.read(2))[0]) != _CLOSE:
            if kind == _ACQUISITION:
                offsets.append(file.tell())
                skipped = 4 * sum(_sizes(np.frombuffer(file.read(_HEAD.itemsize), _HEAD)[0]))
            elif kind in (_CONFIG_TEXT, _HEADER, _TEXT):
                text = file.read(min(struct.unpack("<I", file.read(4))[0], size))
                header, skipped = text.rstrip(b"\0") if kind == _HEADER else header, 0
            elif kind == _CONFIG_FILE:
                skipped = 1024
            elif kind == _WAVEFORM:
                samples, channels = struct.unpack_from("<HH", file.read(40), 28)
                skipped = 4 * samples * channels
            else:
                content = "images" if kind == _IMAGE else f"messages of type {kind}"
                raise InputError(
                    f"{path.name} is an MRD stream with {content}, which kweave does not read. "
                    "Convert it with ismrmrd_stream_to_hdf5."
                )
            file.seek(skipped, 1)
    return header, offsets


def stream_records(path: Path, offsets: list[int]) -> Iterator[dict[str, np.ndarray]]:
    """Yield acquisitions with the fields that they have in an HDF5 file."""
    with path.open("rb") as file:
        for offset in offsets:
            file.seek(offset)
            head = np.frombuffer(file.read(_HEAD.itemsize), _HEAD)[0]
            points, values = (np.frombuffer(file.read(4 * n), "<f4") for n in _sizes(head))
            yield {"head": head, "traj": points, "data": values}


def _sizes(head: np.void) -> tuple[int, int]:
    samples = int(head["number_of_samples"])
    return samples * int(head["trajectory_dimensions"]), 2 * samples * int(head["active_channels"])
