"""Numeric arrays in an HDF5 file."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from kweave.errors import InputError
from kweave.io.arrays.stored import MOST_COMPRESSION, Stored, check_claim, rehearse


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Return the datasets by their paths, such as ``group/name``."""
    rehearse(path, partial(_datasets, path))
    return _datasets(path)


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading. Without a lock, that works on read-only and network folders too."""
    return h5py.File(path, "r", locking=False)


def describe(path: Path, dataset: h5py.Dataset) -> Stored:
    """Return a dataset unread. Pairs of ``real`` and ``imag`` fields count as complex."""
    dtype = dataset.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], np.complex64)
    read = _values if dataset.chunks is None else _rehearsed  # only chunks are decoded
    return Stored(dataset.shape or (), dtype, partial(read, path, dataset.name))


def check_dataset(path: Path, dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose values were never written: HDF5 would make up zeros for them."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} in {path.name} is stored in other files: repack it.")
    held = min(dataset.id.get_storage_size(), path.stat().st_size)
    itemsize = dataset.id.get_type().get_size()
    check_claim(path, dataset.shape, itemsize, MOST_COMPRESSION * held)


def _datasets(path: Path) -> dict[str, Stored]:
    arrays = {}

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            item.id.get_storage_size()  # walks the index of chunks, so a rehearsal covers it
            arrays[str(name)] = describe(path, item)

    with open_hdf5(path) as file:
        file.visititems(visit)
    return arrays


def _rehearsed(path: Path, name: str, index: tuple[slice, ...]) -> np.ndarray:
    rehearse(path, partial(_values, path, name, index))
    return _values(path, name, index)


def _values(path: Path, name: str, index: tuple[slice, ...]) -> np.ndarray:
    with open_hdf5(path) as file:
        check_dataset(path, file[name])
        values = np.asarray(file[name][index])
    if values.dtype.names is None:
        return values
    joined = values["real"].astype(np.result_type(values.dtype["real"], np.complex64))
    joined.imag = values["imag"]
    return joined
