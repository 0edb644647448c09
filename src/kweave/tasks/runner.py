"""The life of one job: check its config, run its task, and record how it ended."""

import os
import platform
import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from kweave.config import registry
from kweave.errors import InputError
from kweave.io.failures import explain
from kweave.pipeline import Job
from kweave.runs.folder import RunFolder
from kweave.runs.result import Result

_LIBRARIES = ("kweave", "torch", "numpy", "scipy", "finufft", "sigpy", "hydra-core")


def execute(
    config: dict[str, Any],
    folder: Path | None,
    command: str = "",
    info: dict[str, Any] | None = None,
    arrays: Mapping[str, np.ndarray] | None = None,
    files: Mapping[str, str] | None = None,
) -> Result:
    """Run a plain config. With no folder, nothing is written.

    For `arrays`, see `Job`, and for `files`, `RunFolder`.
    Under torchrun, only the process of rank 0 has the folder and the logger.
    """
    leads = os.environ.get("RANK", "0") == "0"
    result = Result(config, command, versions=dict(versions()), folder=folder if leads else None)
    result.info |= {"directory": str(Path.cwd()), **(info or {})}
    logger = _start_logger(result) if leads else None
    try:
        _run(result, logger, arrays, files or {})
    except BaseException as error:
        if result.status == "running":
            result.status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            result.error = explain(error)
        raise
    finally:
        if logger is not None:
            logger.close()
    return result


@cache
def versions() -> dict[str, str]:
    """Return the versions that decide a result."""
    return {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}


def _start_logger(result: Result) -> Any:
    """It starts before the settings are checked, so that it hears of a job that they fail."""
    settings = dict(result.config.get("logger") or {})
    name = settings.pop("name", "local")
    return registry.component("logger", name, settings).build(result=result)


def _run(
    result: Result, logger: Any, arrays: Mapping[str, np.ndarray] | None, files: Mapping[str, str]
) -> None:
    started = perf_counter()
    job = Job(result, arrays)
    if logger is not None:
        job.listeners.append(logger.record)
        job.pictures.append(logger.show)
    with RunFolder(result, files) as store:
        try:
            job.run()
        except KeyboardInterrupt:
            result.status = "interrupted"
        except InputError as error:
            error.args = (f"{error}{_origins(str(error), result)}",)
            raise
        else:
            result.status = "interrupted" if job.interrupted else "finished"
        result.metrics["warnings"] = len(result.warnings)
        result.metrics["total_seconds"] = perf_counter() - started
        store.commit()
        if job.settings.report and result.folder is not None and store.committed:
            from kweave.reporting.report import write_report

            write_report(result, result.folder)


def _origins(message: str, result: Result) -> str:
    """Say where the choices in a refusal come from, if the user did not type them."""
    recipes = result.info.get("recipe", {})
    reason = re.split(r"[:.]\s", message)[0]  # the rest is advice
    for key, group in re.findall(r"\b((\w+)\.[\w.]+)=", reason):
        if group in recipes and key not in result.info["typed"]:
            return f"\n{key} comes with {recipes[group]}. To change it, add {key}=VALUE."
    named = [group for group in recipes if re.search(rf"\b{group}(=| needs)", reason)]
    if not named:
        return ""
    return f"\n{recipes[named[0]]} chose the {named[0]}. To replace it, add {named[0]}=OPTION."
