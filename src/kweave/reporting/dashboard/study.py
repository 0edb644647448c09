"""``sweep.json``: what a sweep says about itself, such as the published figures that it repeats."""

import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from kweave.errors import InputError
from kweave.io.atomic import write_atomically
from kweave.reporting.dashboard.table import Row, Value, cell

FORMAT = 1


class Published(BaseModel):
    """A paper's figure, and the jobs whose `metric` corresponds to it."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    label: str
    metric: str
    value: float | str
    where: dict[str, Any] = {}


class Study(BaseModel):
    """The heading of a dashboard."""

    format: int = FORMAT
    title: str = "sweep"
    about: str = ""
    command: str = ""
    small: bool = False
    published: list[Published] = []
    #: The overrides that all jobs share.
    fixed: dict[str, Value] = {}
    #: The folders of the latest command's jobs.
    jobs: list[str] = []
    #: What varied in each of them. A job that was done before may remember another grid.
    varied: dict[str, dict[str, Value]] = {}

    def selects(self, figure: Published, varied: dict[str, Value]) -> bool:
        settings = self.fixed | varied
        return all(_same(settings.get(key), value) for key, value in figure.where.items())

    def ours(self, figure: Published, rows: Sequence[Row]) -> str:
        """Return the mean and spread of the finished jobs that a published figure selects."""
        values = [
            row.metrics[figure.metric]
            for row in rows
            if row.status == "finished"
            and figure.metric in row.metrics
            and self.selects(figure, row.varied)
        ]
        if len(values) < 2:
            return f"{values[0]:.4g}" if values else "not run"
        mean, spread = statistics.fmean(values), statistics.stdev(values)
        return f"{mean:.4g} ± {spread:.2g} ({len(values)} runs)"

    def save(self, folder: Path) -> None:
        write_atomically(folder / "sweep.json", json.dumps(self.model_dump(), indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "Study | None":
        path = folder / "sweep.json"
        if not path.is_file():
            return None
        try:
            study = cls.model_validate(json.loads(path.read_bytes()))
        except (ValueError, ValidationError):
            raise InputError(f"{path} is damaged. Delete it, and try again.") from None
        if study.format > FORMAT:
            raise InputError(f"{path} has format {study.format}: upgrade kweave.")
        return study


def _same(found: Value | None, wanted: Any) -> bool:
    return found == cell(wanted) or str(found) == str(cell(wanted)).replace(", ", ",")
