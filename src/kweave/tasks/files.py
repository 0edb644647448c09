"""What the options that read a user's file share."""

from pathlib import Path
from typing import Literal

from pydantic import NonNegativeInt

from kweave.errors import InputError
from kweave.tasks.job import Job

Slice = NonNegativeInt | Literal["middle", "all"]


def companion(job: Job, group: str, path: str | None, key: str | None) -> Path:
    """Find the file of ``group.path``. A key alone refers to the data's own file."""
    own = job.config["data"].get("path") if key is not None else None
    return job.input(path or own, f"{group}.path")


def checked_index(index: int, count: int, setting: str) -> int:
    if index >= count:
        raise InputError(f"{setting}={index} is out of range: choose from 0 to {count - 1}.")
    return index
