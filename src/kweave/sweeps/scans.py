"""A sweep over files: ``data.path`` as a folder of scans, or with a wildcard."""

import glob
import logging
import os
from pathlib import Path

from kweave.errors import InputError
from kweave.io.arrays.formats import file_format

_logger = logging.getLogger("kweave")


def files_of(path: str, folders: bool) -> list[str]:
    """Return the files that a wildcard stands for, or with `folders` a folder. Else, the path."""
    place = os.path.expanduser(path)  # noqa: PTH111, as Path's raises on "~text"
    if folders and Path(place).is_dir():
        found = [str(file) for file in Path(place).iterdir()]
    elif glob.has_magic(place) and not os.path.lexists(place) and "${" not in place:
        found = glob.glob(place, recursive=True)  # noqa: PTH207, as Path's takes no absolute pattern
    else:
        return [path]
    files = [f for f in map(Path, sorted(found)) if f.is_file() and not f.name.startswith(".")]
    files = [file for file in files if file.suffix.lower() not in (".hdr", ".seq")]
    wanted = [
        file for file in files if _is_readable(file) or (not folders and file.suffix == ".csv")
    ]
    if not wanted:
        raise InputError(f"data.path={path} gives no file of a format that kweave reads.")
    if others := [file.name for file in files if file not in wanted]:
        _logger.info(f"data.path={path}: left out {len(others)} unreadable, such as {others[0]}.")
    return list(map(str, wanted))


def _is_readable(file: Path) -> bool:
    try:
        file_format(file)
    except InputError:
        return False
    return True
