"""The table of runs: a row each, with what varied, how it ended, and its metrics."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kweave.io.atomic import write_atomically
from kweave.runs.result import Result

Value = str | int | float
#: The columns that may count a history's rows.
STEPS = ("iteration", "step", "epoch")


@dataclass
class Row:
    """One run. It holds no arrays, so that a sweep's memory does not grow."""

    name: str
    folder: Path
    varied: dict[str, Value] = field(default_factory=dict)
    command: str = ""
    status: str = "pending"
    error: str | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    #: The metrics that the run's task puts first.
    headline: list[str] = field(default_factory=list)

    def take(self, result: Result) -> "Row":
        """Copy how a run ended."""
        self.status, self.error = result.status, result.error
        self.metrics = {k: v for k, v in result.metrics.items() if math.isfinite(v)}
        self.headline = list(result.info.get("headline", []))
        return self


def cell(value: Any) -> Value:
    """Return a number as it is, and any other setting as it is typed on the command line."""
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{cell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(str(cell(item)) for item in value) + "]"
    return str(value)


def label(varied: Mapping[str, Value]) -> str:
    """Name a job for what varied."""
    return " ".join(f"{k}={f'{v:.6g}' if isinstance(v, float) else v}" for k, v in varied.items())


def columns(tables: Iterable[Iterable[str]]) -> list[str]:
    """Return every key, in the order of first appearance."""
    return list(dict.fromkeys(key for table in tables for key in table))


def write_table(rows: Sequence[Row], path: Path) -> None:
    """Write ``results.csv``. The column ``job`` names each run's folder."""
    keys, metrics = columns(row.varied for row in rows), columns(row.metrics for row in rows)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, ["job", *keys, "status", *metrics, "error"]))
    for row in rows:
        settings, numbers = map(row.varied.get, keys), map(row.metrics.get, metrics)
        writer.writerow(map(_inert, [row.name, *settings, row.status, *numbers, row.error]))
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def _inert(value: Value | None) -> Value | None:
    """Keep a spreadsheet from running text as a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
