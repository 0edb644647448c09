"""BART's format: a text header of dimensions, and complex64 values in column-major order."""

import math
from pathlib import Path

import numpy as np

from kweave.errors import InputError, dimensions
from kweave.io.arrays.stored import Stored
from kweave.io.atomic import write_atomically


def read_cfl(path: Path) -> np.ndarray:
    """Return the array in BART's order of dimensions, without trailing ones."""
    return np.array(_mapped(path))


def cfl_arrays(path: Path) -> dict[str, Stored]:
    """Return the file's one array, unread."""
    shape = _mapped(path).shape
    return {path.stem: Stored(shape, np.dtype("c8"), lambda index: np.array(_mapped(path)[index]))}


def _mapped(path: Path) -> np.ndarray:
    header, values = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    for part in (header, values):
        if not part.is_file():
            raise InputError(f"{part} is missing: BART's data are a .cfl and a .hdr file.")
    lines = header.read_text("ascii", "replace").splitlines()
    try:
        shape = [
            int(n) for n in lines[[s.strip() for s in lines].index("# Dimensions") + 1].split()
        ]
    except (ValueError, IndexError):
        shape = []
    if not shape or min(shape) < 1:
        raise InputError(f"{header} has no line of positive dimensions after '# Dimensions'.")
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    if (size := values.stat().st_size) != 8 * math.prod(shape):
        raise InputError(
            f"{header.name} claims {dimensions(shape)} values ({8 * math.prod(shape):,} bytes), "
            f"but {values.name} holds {size:,} bytes."
        )
    return np.memmap(values, "<c8", "r", shape=tuple(shape), order="F")


def write_cfl(path: Path, array: np.ndarray) -> None:
    """Write an array whose axes are BART's dimensions."""
    for suffix, content in cfl_contents(array).items():
        write_atomically(path.with_suffix(suffix), content)


def cfl_contents(array: np.ndarray) -> dict[str, bytes]:
    """Return the two files of an array, by their endings."""
    header = f"# Dimensions\n{' '.join(map(str, array.shape))}\n"
    return {".cfl": array.astype("<c8").tobytes(order="F"), ".hdr": header.encode()}
