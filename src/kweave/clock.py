"""A clock that stands still while a library is imported late, and the stages that it times."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

#: A run's metrics ``STAGE_seconds`` add up to ``total_seconds``.
STAGES = (
    *("start", "read", "calibration", "solve", "monitor", "check"),
    *("fit", "train", "wait", "write", "report", "other"),
)

_lock = threading.RLock()
_imported: set[str] = set()
# The seconds that the clock has stood, and the time that it shows while it stands.
_state: tuple[float, float | None] = (0.0, None)


def clock() -> float:
    """Return seconds, like ``perf_counter``, without the time spent `loading`."""
    stood, shown = _state
    return perf_counter() - stood if shown is None else shown


@contextmanager
def loading() -> Iterator[None]:
    """Stop the clock, for all threads, while code is imported or compiled."""
    global _state
    with _lock:
        (stood, outer), shown = _state, clock()
        _state = stood, shown
        try:
            yield
        finally:
            _state = perf_counter() - shown, outer


def late_import(name: str) -> Any:
    """Import a module that is too slow to load for the runs that do not need it."""
    if name not in _imported:
        with loading():
            importlib.import_module(name)
        _imported.add(name)
    return importlib.import_module(name)


@contextmanager
def timed(metrics: dict[str, float], stage: str) -> Iterator[None]:
    """Add the block's time to the metric of one of the `STAGES`."""
    started, name = clock(), f"{stage}_seconds"
    try:
        yield
    finally:
        metrics[name] = metrics.get(name, 0.0) + clock() - started


@contextmanager
def overlapping(metrics: dict[str, float]) -> Iterator[None]:
    """Share the block's time among the stages that its threads add to, by how much they add."""
    started, before = clock(), stages(metrics)
    try:
        yield
    finally:
        added = {stage: now - before.get(stage, 0.0) for stage, now in stages(metrics).items()}
        excess = 1 - min((clock() - started) / (sum(added.values()) or 1.0), 1)
        for stage, seconds in added.items():
            metrics[f"{stage}_seconds"] -= excess * seconds


def stages(metrics: dict[str, float]) -> dict[str, float]:
    """Return the seconds of those stages that a run has."""
    return {stage: metrics[name] for stage in STAGES if (name := f"{stage}_seconds") in metrics}


def add_up(metrics: dict[str, float], started: float, stage: str | None = None) -> None:
    """Set ``total_seconds`` to the time since `started`, a reading of ``perf_counter``.

    What has passed since the last call goes to `stage`. What no stage claims is ``other_seconds``.
    """
    total = perf_counter() - started
    if stage is not None:
        name = f"{stage}_seconds"
        metrics[name] = metrics.get(name, 0.0) + total - metrics["total_seconds"]
    for name in ("other_seconds", "total_seconds"):
        metrics.pop(name, None)
    metrics["other_seconds"] = max(total - sum(stages(metrics).values()), 0.0)
    metrics["total_seconds"] = total
