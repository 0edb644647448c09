"""Finding the jobs that a sweep's folder already holds."""

import hashlib
import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from kweave.config.overrides import absolute_paths
from kweave.errors import InputError
from kweave.runs.folder import find_runs
from kweave.runs.result import Result, read_record
from kweave.sweeps.later_keys import without_later_defaults


def fingerprint(config: dict[str, Any]) -> str:
    """Return a hash of the settings that decide a job's result."""
    kept = {k: v for k, v in without_later_defaults(config).items() if k != "report"}
    settings = absolute_paths(kept, Path.cwd())
    # The order of regularizers is kept: it can change the path that a solver takes.
    text = json.dumps(
        [settings, list(config.get("regularizer") or ())], sort_keys=True, default=str
    )
    return hashlib.sha256(text.encode()).hexdigest()


class Earlier:
    """The jobs in a folder, by fingerprint: a grid that grows or is reordered still finds them."""

    def __init__(self, folder: Path) -> None:
        self._folders: dict[str, list[Path]] = defaultdict(list)
        self._digests: dict[str, str | None] = {}
        runs = find_runs(folder)
        self.taken = set(runs)
        for run in runs:
            with suppress(InputError, KeyError, TypeError):
                self._folders[read_record(run)["info"]["sweep"]["fingerprint"]].append(run)

    def claim(self, fingerprint: str) -> Path | None:
        """Return the folder of an earlier job with these settings, once."""
        return self._folders[fingerprint].pop(0) if self._folders[fingerprint] else None

    def unclaimed(self) -> int:
        return sum(map(len, self._folders.values()))

    def finished(self, folder: Path, fingerprint: str) -> Result | None:
        """Return a folder's result, if it is whole and its input files have not changed."""
        with suppress(InputError):
            result = Result.load(folder)
            whole = result.status == "finished" and (folder / "metrics.json").exists()
            same = result.info.get("sweep", {}).get("fingerprint") == fingerprint
            if (
                whole
                and same
                and all(self._digest(path) == was for path, was in result.inputs.items())
            ):
                return result
        return None

    def _digest(self, path: str) -> str | None:
        if path not in self._digests:
            self._digests[path] = _digest(Path(path))
        return self._digests[path]


def _digest(path: Path) -> str | None:
    """Return a file's SHA-256, or None if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
