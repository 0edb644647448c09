"""One job of a sweep, complete in itself, so that any process can run it."""

import os
import traceback
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kweave.io.atomic import write_atomically
from kweave.io.failures import explain
from kweave.io.result import Result
from kweave.reporting.dashboard.table import Row


@dataclass
class Order:
    """A composed job. `sweep` goes into its ``run.json``, and says which job of which sweep."""

    row: Row
    config: dict[str, Any]
    sweep: dict[str, Any]

    def run(self) -> Row:
        """Run the job. A failure is recorded, not raised."""
        from kweave.runner import execute

        try:
            info = {"sweep": self.sweep}
            return self.row.take(execute(self.config, self.row.folder, self.row.command, info))
        except Exception as error:
            if os.environ.get("KWEAVE_DEBUG"):
                traceback.print_exc()
            return self.fail(explain(error))

    def fail(self, cause: str) -> Row:
        """Record a failure in the job's folder too, unless that holds earlier results."""
        row = self.row
        result = Result(self.config, row.command, "failed", cause, info={"sweep": self.sweep})
        with suppress(OSError):
            if not (row.folder / "metrics.json").exists():
                row.folder.mkdir(parents=True, exist_ok=True)
                write_atomically(row.folder / "run.json", result.record())
        return row.take(result)
