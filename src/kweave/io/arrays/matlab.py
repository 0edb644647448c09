"""MATLAB files, with the axes that MATLAB shows.

Fields of structs are named ``struct.field``. A cell array of equal slices is stacked along a new
first axis.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kweave.io.arrays.hdf5 import describe, open_hdf5
from kweave.io.arrays.stored import Stored, rehearse

_NUMERIC = ("double", "single", "logical", "int", "uint")


def matlab_arrays(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat

    parse = partial(_version_73, path) if h5py.is_hdf5(path) else partial(_version_5, path, loadmat)
    rehearse(path, parse)
    return parse()


def _version_5(path: Path, loadmat: Any) -> dict[str, Stored]:
    with path.open("rb") as file:
        values = {name: v for name, v in loadmat(file).items() if not name.startswith("__")}
    return dict(_flatten(values))


def _flatten(values: Mapping[str, Any]) -> Iterator[tuple[str, Stored]]:
    for name, value in values.items():
        if hasattr(value, "toarray"):  # masks are often sparse
            value.check_format()
            yield name, Stored.of(value.toarray())
        elif not isinstance(value, np.ndarray):
            continue
        elif value.dtype.names and value.size == 1:
            yield from _flatten({f"{name}.{k}": value[k].item() for k in value.dtype.names})
        elif value.dtype != object:
            yield name, Stored.of(value)
        elif len({np.shape(cell) for cell in value.flat}) == 1 and all(
            isinstance(cell, np.ndarray) and cell.dtype.kind in "biufc" for cell in value.flat
        ):
            yield name, _stacked([Stored.of(cell) for cell in value.ravel("F")])


def _version_73(path: Path) -> dict[str, Stored]:
    with open_hdf5(path) as file:
        return dict(_walk(path, file, ""))


def _walk(path: Path, group: h5py.Group, prefix: str) -> Iterator[tuple[str, Stored]]:
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" not in item.attrs:
                yield from _walk(path, item, f"{prefix}{name}.")
        elif _class(item) == "cell" and "MATLAB_empty" not in item.attrs:
            cells = [_matrix(path, group.file[reference]) for reference in item[()].flat]
            found = [cell for cell in cells if cell is not None]
            if len(found) == len(cells) and len({cell.shape for cell in found}) == 1:
                yield prefix + name, _stacked(found)
        elif (matrix := _matrix(path, item)) is not None:
            yield prefix + name, matrix


def _class(item: h5py.HLObject) -> str:
    name = item.attrs.get("MATLAB_class", "double")
    return name.decode() if isinstance(name, bytes) else str(name)


def _matrix(path: Path, item: h5py.HLObject) -> Stored | None:
    """HDF5 is row-major and MATLAB is not, so the file has every array's axes reversed."""
    if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
        return None
    if not _class(item).startswith(_NUMERIC):
        return None
    stored = describe(path, item)
    return Stored(stored.shape[::-1], stored.dtype, lambda index: stored.read(index[::-1]).T)


def _stacked(cells: list[Stored]) -> Stored:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([cell.read(index[1:]) for cell in cells[index[0]]])

    dtype = np.result_type(*{cell.dtype for cell in cells})
    shape = (len(cells), *cells[0].shape)
    return Stored(shape, dtype, read, "zyx" if len(shape) == 3 else None)
