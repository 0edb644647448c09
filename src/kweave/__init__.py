"""MRI acquisition and reconstruction experiments, composed from configuration."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from kweave.errors import InputError, KweaveError, SolverError

if TYPE_CHECKING:
    from kweave.api import load, run
    from kweave.arrays import reconstruct
    from kweave.io.result import Result

__version__ = "0.1.0"
__all__ = ["InputError", "KweaveError", "Result", "SolverError", "load", "reconstruct", "run"]

# Idle OpenMP threads of torch spin for milliseconds, on the cores that the FFT threads need next.
os.environ.setdefault("GOMP_SPINCOUNT", "2000")

_HOMES = {
    "run": "kweave.api",
    "load": "kweave.api",
    "reconstruct": "kweave.arrays",
    "Result": "kweave.io.result",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``kweave --help`` does not wait for torch."""
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
        raise AttributeError(f"module 'kweave' has no attribute {name!r}") from None
