"""One job of a sweep, complete in itself, so that any process can run it."""

import json
import os
import sys
import traceback
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from kweave.errors import InputError
from kweave.io.atomic import write_atomically
from kweave.io.failures import explain
from kweave.reporting.dashboard.table import Row, label
from kweave.runs.folder import locked
from kweave.runs.result import Result


@dataclass
class Order:
    """A composed job. `sweep` goes into its ``run.json``, and says which job of which sweep."""

    row: Row
    config: dict[str, Any]
    sweep: dict[str, Any]

    def run(self) -> Row:
        """Run the job. A failure is recorded, not raised."""
        from kweave.tasks.runner import execute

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
        with suppress(OSError, InputError), locked(row.folder, "hydra.sweep.dir"):
            if not (row.folder / "metrics.json").exists():
                write_atomically(row.folder / "run.json", result.record())
        return row.take(result)

    def pack(self) -> str:
        """Return the order as text that Hydra passes on without reading anything into it."""
        return json.dumps(asdict(self), default=str).encode().hex()

    @classmethod
    def unpack(cls, text: str) -> "Order":
        fields = json.loads(bytes.fromhex(text))
        row = Row(**fields["row"] | {"folder": Path(fields["row"]["folder"])})
        return cls(row, fields["config"], fields["sweep"])


def announce(row: Row) -> None:
    """Print how a job ended."""
    print(f"job {row.name} {row.status}: {label(row.varied)}".removesuffix(": "), flush=True)
    if row.error:
        print(f"error: {row.error}", file=sys.stderr, flush=True)
