"""A clock for solves, which stands still while a library is imported late."""

import importlib
import threading
from time import perf_counter
from typing import Any

_lock = threading.RLock()
_importing = 0.0


def clock() -> float:
    """Return seconds, like ``perf_counter``, without the time spent in `late_import`."""
    return perf_counter() - _importing


def late_import(name: str) -> Any:
    """Import a module that is too slow to load for the runs that do not need it."""
    global _importing
    with _lock:
        started = clock()
        module = importlib.import_module(name)
        _importing += clock() - started  # imports inside this one have stopped the clock already
        return module
