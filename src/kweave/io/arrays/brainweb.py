"""BrainWeb's raw label volumes (Collins et al. 1998; Aubert-Broche et al. 2006)."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

from kweave.errors import InputError

NORMAL_SHAPE, SUBJECT_SHAPE = (181, 217, 181), (362, 434, 362)
# The 20 subjects have 12 classes. In the normal phantom's numbers, vessels become CSF, tissue
# around fat and dura become connective tissue, and marrow becomes fat.
_SUBJECT_CLASSES = np.array([0, 1, 2, 3, 4, 5, 6, 7, 1, 9, 9, 4], np.uint8)


def is_raw(path: Path) -> bool:
    """Tell a raw volume by the endings that BrainWeb and its download tools give."""
    return path.name.lower().removesuffix(".gz").endswith((".rawb", ".raws", ".raw", ".bin"))


def read_raw_labels(path: Path) -> np.ndarray:
    """Return (z, y, x) labels from 0 to 9. The size tells which of the official forms it is."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                content = file.read(2 * math.prod(SUBJECT_SHAPE) + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path.name} is damaged: {error}") from error
    for shape, step, classes in ((NORMAL_SHAPE, 455, 10), (SUBJECT_SHAPE, 16, 12)):
        if len(content) == math.prod(shape):
            labels = np.frombuffer(content, np.uint8)
        elif len(content) == 2 * math.prod(shape):
            values = np.frombuffer(content, "<u2")
            labels = values // step if classes == 12 else (values + step // 2) // step
        else:
            continue
        if labels.max() >= classes:
            raise InputError(f"{path.name} is not a label volume: use BrainWeb's crisp phantom.")
        return (_SUBJECT_CLASSES[labels] if classes == 12 else labels.astype("u1")).reshape(shape)
    raise InputError(
        f"{path.name} holds {len(content):,} bytes, but a raw BrainWeb volume has 181 x 217 x 181 "
        "or 362 x 434 x 362 values of one or two bytes."
    )
