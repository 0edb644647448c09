"""The life of one job: check its config, run its task, and record how it ended."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

from kweave.io.folder import RunFolder
from kweave.io.result import Result
from kweave.tasks.job import Job

_LIBRARIES = ("kweave", "torch", "numpy", "scipy", "finufft", "sigpy", "hydra-core")


def execute(
    config: dict[str, Any],
    folder: Path | None,
    command: str = "",
    info: dict[str, Any] | None = None,
) -> Result:
    """Run a plain config. With no folder, nothing is written."""
    started = perf_counter()
    result = Result(config=config, command=command, versions=dict(versions()), folder=folder)
    result.info |= {"directory": str(Path.cwd()), **(info or {})}
    job = Job(result)
    with RunFolder(result) as store:
        try:
            job.run()
        except KeyboardInterrupt:
            result.status = "interrupted"
        else:
            result.status = "interrupted" if job.interrupted else "finished"
        result.metrics["total_seconds"] = perf_counter() - started
        store.commit()
        if job.settings.report and folder is not None and store.committed:
            from kweave.reporting.report import write_report

            write_report(result, folder)
    return result


@cache
def versions() -> dict[str, str]:
    """Return the versions that decide a result."""
    return {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}
