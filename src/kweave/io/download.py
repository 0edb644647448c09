"""Public data sets, fetched once into the user's cache."""

import os
import shutil
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path

from platformdirs import user_cache_path

from kweave.errors import InputError
from kweave.io.atomic import atomic


def cache_folder() -> Path:
    """Return ``KWEAVE_CACHE``, or the platform's cache folder."""
    return Path(os.environ.get("KWEAVE_CACHE") or user_cache_path("kweave"))


def cached(url: str, name: str, check: Callable[[Path], object]) -> Path:
    """Return the cached file. A download is kept only if `check` reads it without an error."""
    path = cache_folder() / name
    if path.is_file():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with atomic(path) as scratch:
            with urllib.request.urlopen(url, timeout=20) as response, scratch.open("wb") as file:
                shutil.copyfileobj(response, file)
                if missing := getattr(response, "length", None):
                    raise ConnectionError(f"the connection closed {missing:,} bytes early.")
            check(scratch)
    except (OSError, HTTPException, ValueError) as error:
        raise InputError(
            f"could not download {name}: {getattr(error, 'reason', error)}\n"
            f"Get it from {url}\nand give it as data.path, or save it as {path}"
        ) from error
    return path
