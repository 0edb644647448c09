"""Training, validation and test sets that share no subject, and no neighbouring slices."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from kweave.errors import InputError

Split = Literal["training", "validation", "test"]
T = TypeVar("T")

_FOLDERS: dict[Split, tuple[str, ...]] = {
    "training": ("train", "training"),
    "validation": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_SUBJECT = r"(?i)(?<![a-z])(?:sub|subj|subject|patient|pat|case)[-_ ]?\d+|sub-[a-z0-9]+"
# The share of a volume's slices that is left out between two slabs.
_GAP = 0.04


def by_subject(
    subjects: Sequence[T], held_out: float, rng: np.random.Generator
) -> dict[Split, list[T]]:
    """Deal the subjects at random. Validation and test each get the share `held_out`."""
    shuffled = [subjects[k] for k in rng.permutation(len(subjects))]
    count = max(1, round(held_out * len(subjects)))
    return {
        "training": shuffled[2 * count :],
        "validation": shuffled[:count],
        "test": shuffled[count : 2 * count],
    }


def by_slab(slices: Sequence[int], held_out: float) -> dict[Split, list[int]]:
    """Cut a volume into slabs for training, test, training, validation and training, with gaps."""
    gap = max(1, math.ceil(_GAP * len(slices)))
    usable = len(slices) - 4 * gap
    count = max(1, int(held_out * usable))
    if usable - 2 * count < 3:
        raise InputError(
            f"{len(slices)} slice{'s' * (len(slices) != 1)} cannot be split into separate slabs "
            "for training, validation and test. Give a larger volume, or a folder of subjects."
        )
    third = (usable - 2 * count) // 3
    slabs: list[tuple[Split, int]] = [("training", third), ("test", count), ("training", third)]
    slabs += [("validation", count), ("training", usable - 2 * count - 2 * third)]
    sets: dict[Split, list[int]] = {split: [] for split in _FOLDERS}
    first = 0
    for split, length in slabs:
        sets[split] += slices[first : first + length]
        first += length + gap
    return sets


def own_split(folder: Path) -> dict[Split, Path] | None:
    """Return the subfolders ``train``, ``val`` and ``test``, if the user has made them."""
    children = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    found = {s: children[n] for s, names in _FOLDERS.items() for n in names if n in children}
    if "training" in found and (missing := _FOLDERS.keys() - found.keys()):
        raise InputError(
            f"{folder} has a folder for training, but none named {_FOLDERS[min(missing)][0]}. "
            f"Add it, or set data.path={found['training']} to split that one by subject."
        )
    return found if "training" in found else None


def subjects_of(files: Sequence[Path], folder: Path, pattern: str | None) -> dict[str, list[Path]]:
    """Group files by the part of their path that names the subject.

    That is the match of `pattern`, or else a part such as ``sub-07``, or else the first name
    in the path: a subfolder or the file itself.
    """
    try:
        name = re.compile(pattern or _SUBJECT)
    except re.error as error:
        raise InputError(f"task.sets.subject_pattern is no regular expression: {error}.") from None
    subjects = defaultdict(list)
    for file in files:
        relative = file.relative_to(folder)
        if (match := name.search(relative.as_posix())) is None and pattern:
            raise InputError(f"task.sets.subject_pattern={pattern} does not match {relative}.")
        subjects[match[0] if match else relative.parts[0]].append(file)
    return dict(subjects)
