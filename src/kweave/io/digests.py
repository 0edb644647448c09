"""The hashes of input files."""

import hashlib
from contextlib import suppress
from pathlib import Path

_early: dict[Path, str] = {}


def digest(path: Path) -> str:
    """Return a file's SHA-256."""
    if found := _early.pop(path.absolute(), None):
        return found
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hash_early(name: object) -> None:
    """Hash what may be a file now, for the next `digest` of it. That call meets any error."""
    with suppress(OSError, RuntimeError, ValueError):
        if isinstance(name, str) and (path := Path(name).expanduser()).is_file():
            _early[path.absolute()] = digest(path)
