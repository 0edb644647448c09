"""Reading one numeric array from a file that may hold several. Nothing is ever unpickled."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kweave.errors import InputError, dimensions, suggest
from kweave.io.cfl import read_cfl


def read_array(path: Path, key: str | None, setting: str = "data") -> np.ndarray:
    """Return the array named `key`, or the only one. Messages refer to ``setting.key``."""
    arrays = read_arrays(path)
    listing = ", ".join(f"{name} ({dimensions(array.shape)})" for name, array in arrays.items())
    if key is None:
        candidates = [
            name for name, array in arrays.items() if array.size > max(array.shape or [1])
        ]
        if len(candidates := candidates or list(arrays)) != 1:
            raise InputError(
                f"{path.name} holds {listing or 'no numeric array'}. Choose with {setting}.key."
            )
        key = candidates[0]
    elif key not in arrays:
        raise InputError(
            f"{path.name} has no array {key}.{suggest(key, arrays)}\nIt holds {listing}."
        )
    array = arrays[key]
    if array.size == 0:
        raise InputError(f"{key} in {path.name} is empty.")
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise InputError(f"{key} in {path.name} holds {bad} NaN or infinite values.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return every numeric array of a file. Fields of MATLAB structs are named ``struct.field``."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"cannot read {path.name}: the known endings are {', '.join(_READERS)}.")
    try:
        return {name: array for name, array in reader(path).items() if array.dtype.kind in "biufc"}
    except InputError:
        raise
    except Exception as error:  # parsers of damaged files raise nearly anything
        raise InputError(f"{path.name} is damaged or not a {path.suffix} file: {error}") from error


def _npy(path: Path) -> dict[str, np.ndarray]:
    return {path.stem: np.array(np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _mat(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    return _flatten({k: v for k, v in loadmat(path).items() if not k.startswith("__")})


def _flatten(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Open structs, and stack cell arrays of equal slices along a new first axis."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in values.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            arrays |= _flatten({f"{name}.{k}": value[k].item() for k in value.dtype.names})
        elif value.dtype == object and len({np.shape(cell) for cell in value.flat}) == 1:
            arrays[name] = np.stack(list(value.flat))
        else:
            arrays[name] = value
    return arrays


def _picture(path: Path) -> dict[str, np.ndarray]:
    from PIL import Image

    with Image.open(path) as picture:
        return {path.stem: np.array(picture.convert("F"))}


def _cfl(path: Path) -> dict[str, np.ndarray]:
    return {path.stem: read_cfl(path)}


_READERS: dict[str, Callable[[Path], dict[str, np.ndarray]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _mat,
    ".cfl": _cfl,
    ".hdr": _cfl,
    **dict.fromkeys([".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff"], _picture),
}
