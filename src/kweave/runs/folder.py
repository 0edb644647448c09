"""A run's folder: one writer at a time, whole files only, and earlier results kept."""

import errno
import itertools
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from filelock import FileLock, Timeout

from kweave.errors import InputError
from kweave.io.atomic import sync, write_atomically
from kweave.io.failures import explain
from kweave.runs.result import Result, read_record

#: Where a multi-slice run keeps its slices until it has finished.
FINISHED_SLICES = ".slices"


class RunFolder:
    """Holds `result.folder` while a job runs, and records a failure on the way out.

    Results that are already there stay untouched until new ones are complete on the disk, and then
    move to ``earlier/N``. A result without a folder is not written. `files` are texts about the
    command, by their paths in the folder, such as ``.hydra/config.yaml``.
    """

    def __init__(self, result: Result, files: Mapping[str, str] | None = None) -> None:
        self.result, self.path, self._files = result, result.folder, files or {}
        self.committed = False
        self._earlier: list[Path] = []

    def __enter__(self) -> Self:
        if self.path is None:
            return self
        with ExitStack() as stack:
            stack.enter_context(locked(self.path, "hydra.run.dir"))
            self._earlier = _results_in(self.path)
            if not self._earlier:
                write_atomically(self.path / "run.json", self.result.record())
                self._describe(self.path)
            self._lock = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        if error is not None and not self.committed:
            self.result.status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            self.result.error = explain(error)
        if self.path is not None:
            if error is not None and not self.committed and not self._earlier:
                with suppress(OSError):  # a full disk must not hide the error that reports it
                    write_atomically(self.path / "run.json", self.result.record())
            self._lock.close()

    def commit(self) -> None:
        """Write every file beside the folder's content, then move them all into place."""
        empty = not (self.result.arrays or self.result.files)
        if self.path is None or (self._earlier and empty and self.result.status != "finished"):
            return
        staging = self.path / ".staging"
        staging.mkdir(exist_ok=True)
        try:
            names = [_write(staging / name, content) for name, content in self.result.contents()]
            in_the_way = [self.path / name for name in names if name != "run.json"]
            self._set_aside([*self._earlier, *in_the_way], self.path / "earlier")
            for name in names:
                (staging / name).replace(self.path / name)
            if self._earlier:
                self._describe(self.path)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        if self.result.status == "finished":
            shutil.rmtree(self.path / FINISHED_SLICES, ignore_errors=True)
        self.committed = True

    def _describe(self, folder: Path) -> None:
        for name, text in self._files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, "utf-8", "backslashreplace")

    @staticmethod
    def _set_aside(paths: list[Path], archive: Path) -> None:
        if present := [path for path in dict.fromkeys(paths) if path.exists()]:
            shelf = next(p for n in itertools.count(1) if not (p := archive / str(n)).exists())
            shelf.mkdir(parents=True)
            for path in present:
                path.replace(shelf / path.name)


@contextmanager
def locked(folder: Path, setting: str) -> Iterator[None]:
    """Make a folder and be its only writer. The lock ends with the process, even a killed one."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Choose another {setting}.") from None
    try:
        yield
    finally:
        lock.release()


def find_runs(folder: Path) -> list[Path]:
    """Return the runs in and under a folder, without those that a later run has set aside."""
    runs = []
    for parent, children, files in os.walk(folder):
        if is_run := "run.json" in files:
            runs.append(Path(parent))
        ours = ("earlier", "wandb") if is_run else ()
        wanted = (name for name in children if not name.startswith(".") and name not in ours)
        children[:] = sorted(wanted, key=lambda name: name.zfill(12) if name.isdigit() else name)
    return runs


def _results_in(folder: Path) -> list[Path]:
    """Return the files of the run in a folder, ``run.json`` first, if it got as far as results."""
    if not (folder / "run.json").exists():
        return []
    try:
        record = read_record(folder)
    except InputError:
        return [folder / "run.json"]
    if not (folder / "metrics.json").exists():
        return []
    names = ["run.json", "metrics.json", "history.csv", "report.html", ".hydra", *record["files"]]
    names += [f"{name}.npy" for name in record["arrays"]]
    return [*(folder / Path(name).name for name in names), *folder.glob("figure_*")]


def _write(path: Path, content: bytes | np.ndarray) -> str:
    try:
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            np.save(path, content, allow_pickle=False)
        sync(path)
    except OSError as error:
        # NumPy reports a short write with no error number.
        final = path.parents[1] / path.name
        raise OSError(error.errno or errno.ENOSPC, error.strerror or "full", str(final)) from error
    return path.name
