"""NumPy's .npy and .npz files. Headers are checked before any value is read."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from kweave.errors import InputError
from kweave.io.arrays.stored import MOST_COMPRESSION, Stored, check_claim


def numpy_arrays(path: Path) -> dict[str, Stored]:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            shape, dtype = _header(file)
            _refuse_pickles(path, [dtype])
            check_claim(path, shape, dtype.itemsize, size - file.tell())
            return {path.stem: Stored(shape, dtype, partial(_mapped, path))}
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    shape, dtype = _header(stream)
                if not dtype.hasobject:
                    held = min(member.file_size, MOST_COMPRESSION * size)
                    check_claim(path, shape, dtype.itemsize, held)
                arrays[member.filename[:-4]] = Stored(shape, dtype, partial(_member, path, member))
    _refuse_pickles(path, [array.dtype for array in arrays.values()])
    return arrays


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    file.seek(0)
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _refuse_pickles(path: Path, dtypes: list[np.dtype]) -> None:
    if dtypes and all(dtype.hasobject for dtype in dtypes):
        raise InputError(
            f"{path.name} holds pickled Python objects, which could run code and are never "
            "loaded. Save plain numeric arrays."
        )


def _mapped(path: Path, index: tuple[slice, ...]) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


def _member(path: Path, member: zipfile.ZipInfo, index: tuple[slice, ...]) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return np.asarray(np.lib.format.read_array(stream, allow_pickle=False)[index])
