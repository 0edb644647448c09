"""Curves in a CSV file, as spreadsheets save them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kweave.errors import InputError
from kweave.io.tables import MISSING, SECONDS, Decimal, Row, decode, name_and_unit, numbers, split

_INPUTS = ("aif", "portal")
_MILLIMOLAR = {"mm": 1.0, "mmol/l": 1.0, "μm": 1e-3, "um": 1e-3, "μmol/l": 1e-3, "mol/l": 1e3}


@dataclass(frozen=True)
class Curves:
    """Seconds, the input functions by name, and the tissues by label. Blank cells are NaN."""

    time: np.ndarray
    inputs: dict[str, np.ndarray]
    tissues: dict[str, np.ndarray]
    notes: list[str]


def read_curves(path: Path, decimal: Decimal | None = None, setting: str | None = None) -> Curves:
    """Read the columns ``time``, ``aif`` and ``portal``, in any letter case, and all others.

    A unit in brackets after a name is converted. `setting` is the key that chooses `decimal`.
    """
    notes: list[str] = []
    (_, header), *rows = _table(path, decode(path, notes))
    if not rows:
        raise InputError(f"{path.name} has a header, but no rows of numbers.")
    header, rows = _without_remarks(header, rows, notes)
    values = numbers(path, header, rows, decimal, setting)
    columns: dict[str, np.ndarray] = {}
    for title, column in zip(header, values.T, strict=True):
        name, unit = name_and_unit(title)
        units, reserved = SECONDS if name == "time" else _MILLIMOLAR, name in ("time", *_INPUTS)
        if reserved and unit and unit not in units:
            raise InputError(
                f"{path.name}: the column {title} has an unknown unit. Use {', '.join(units)}."
            )
        if reserved and len(gaps := np.flatnonzero(np.isnan(column))):
            raise InputError(f"{path.name}, line {rows[gaps[0]][0]}: {title} has no value.")
        if (key := name if reserved else title) in columns:
            raise InputError(f"{path.name} has two columns named {key}: rename one.")
        columns[key] = column * units.get(unit, 1.0)
    time = columns.pop("time")
    if len(back := np.flatnonzero(np.diff(time) <= 0)):
        raise InputError(
            f"{path.name}, line {rows[back[0] + 1][0]}: the time {time[back[0] + 1]:g} s follows "
            f"{time[back[0]]:g} s. Times must rise from row to row."
        )
    inputs = {name: columns.pop(name) for name in _INPUTS if name in columns}
    return Curves(time, inputs, columns, notes)


def _table(path: Path, text: str) -> list[Row]:
    """Return the header and the rows under it, with their line numbers and without empty ones."""
    for delimiter in ",;\t|":
        rows = split(text, delimiter)
        for k, (_, cells) in enumerate(rows):
            names = [name_and_unit(cell)[0] for cell in cells if cell]
            if "time" in names and len(names) > 1:
                body = [row for row in rows[k + 1 :] if not row[1][0].startswith("# ")]
                return _rectangular(path, [rows[k], *body])
    first = next((line.strip() for line in text.splitlines() if line.strip()), None)
    raise InputError(
        f"{path.name} has no header with a column named time, as in time,aif,tumour. "
        + (f"It starts with {first[:60]}" if first else "It is empty.")
    )


def _rectangular(path: Path, rows: list[Row]) -> list[Row]:
    """Drop empty columns, and refuse values that have no name or rows that end early."""
    header = rows[0][1]
    named = [k for k, title in enumerate(header) if title]
    for line, cells in rows:
        stray = [k for k, cell in enumerate(cells) if cell and k not in named]
        if stray and stray[0] < len(header):
            raise InputError(f"{path.name}: column {stray[0] + 1} has no name. Name or delete it.")
        if stray or len(cells) <= named[-1]:
            hint = " With decimal commas, separate the cells by semicolons." * bool(stray)
            raise InputError(
                f"{path.name}, line {line}: {len(cells)} cells, but the header has "
                f"{len(header)}.{hint}"
            )
    return [(line, [cells[k] for k in named]) for line, cells in rows]


def _without_remarks(
    header: list[str], rows: list[Row], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """Leave out the columns that hold words and not one number."""
    kept = []
    for k, title in enumerate(header):
        cells = [row[k] for _, row in rows if row[k].casefold() not in MISSING]
        words = cells and not any(re.match(r"\W*\d", cell) for cell in cells)
        if words and name_and_unit(title)[0] not in ("time", *_INPUTS):
            notes.append(f"the column {title} holds text, and is left out.")
        else:
            kept.append(k)
    return [header[k] for k in kept], [(line, [row[k] for k in kept]) for line, row in rows]
