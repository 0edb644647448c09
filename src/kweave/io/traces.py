"""A breathing trace in a text file, as a spreadsheet or a recorder saves it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kweave.errors import InputError
from kweave.io.tables import MISSING, SECONDS, Row, decode, is_number, name_and_unit, numbers, split

_TIMES = ("time", "t", "timestamp", "zeit", "temps", "tiempo", "tempo", *SECONDS)
_COUNTERS = ("", "#", "index", "sample", "n", "no", "no.", "nr", "row", "shot", "view", "readout")


@dataclass(frozen=True)
class Trace:
    """Values, with their times in s if the file has them. Several unnamed columns are a matrix."""

    values: np.ndarray
    time: np.ndarray | None = None


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt")


def read_trace(path: Path, column: str | None, group: str) -> Trace:
    """Read a table with or without a header. `column`, which is ``GROUP.key``, names the values."""
    delimiter, rows = _cells(decode(path, []))
    header, units, rows = _body(path, rows)
    # 1.234 could be a thousand only where semicolons leave room for decimal commas.
    points = delimiter != ";" and not any("," in cell for _, cells in rows for cell in cells)
    titles = [title or f"column {k + 1}" for k, title in enumerate(header)]
    table = numbers(path, titles, rows, "point" if points else None, None)
    if len(gaps := np.argwhere(np.isnan(table))):
        raise InputError(
            f"{path.name}, line {rows[gaps[0, 0]][0]}: {titles[gaps[0, 1]]} has no value."
        )
    if not any(header) and column is None:
        table = table.T if len(table) <= 2 < table.shape[1] else table
        if table.shape[1] == 2:
            return Trace(table[:, 1], table[:, 0])
        return Trace(table[:, 0] if table.shape[1] == 1 else table)

    names = [_name(title) for title in header]
    clock = next((k for k, (name, _) in enumerate(names) if name in _TIMES), None)
    counts = [k for k, (name, _) in enumerate(names) if name in _COUNTERS and _counts(table[:, k])]
    others = [k for k in range(len(header)) if k != clock and k not in counts]
    if column is not None:
        others = [k for k in others if column.casefold() in (header[k].casefold(), names[k][0])]
    elif clock is None and len(others) == 2 and (np.diff(table[:, others[0]]) > 0).all():
        clock, *others = others
    if not others and column is None:
        raise InputError(f"{path.name} has no column of numbers besides {', '.join(titles)}.")
    if len(others) != 1:
        raise InputError(
            f"{path.name} has the columns {', '.join(titles)}. Name that of the trace with "
            f"{group}.key=NAME."
        )
    if clock is None:
        return Trace(table[:, others[0]])
    if (unit := names[clock][1] or units[clock] or "s") not in SECONDS:
        raise InputError(
            f"{path.name}: {titles[clock]} has the unknown unit {unit}. Use {', '.join(SECONDS)}."
        )
    return Trace(table[:, others[0]], table[:, clock] * SECONDS[unit])


def _cells(text: str) -> tuple[str, list[Row]]:
    """Return the delimiter under which the most rows hold numbers, and the rows."""
    text = re.sub(r"^sep=.", "", text)
    readings = {delimiter: split(text, delimiter) for delimiter in ";\t|, "}

    def merit(delimiter: str) -> int:
        rows = readings[delimiter][-50:]
        return sum(is_number(cell) for _, cells in rows for cell in cells) * (
            len(rows) and len(rows[len(rows) // 2][1]) > 1
        )

    marked = [delimiter for delimiter in ";\t|" if merit(delimiter)]
    whole = readings[";"]
    if not marked and whole and all(is_number(cells[0]) for _, cells in whole[len(whole) // 2 :]):
        # One column, unless the comma in 3,75 parts a rising time from a whole number.
        parts = [cells for _, cells in readings[","]]
        body = [cells for cells in parts if all(map(is_number, cells))]
        named = len(body) < len(parts) and len(parts[-len(body) - 1]) == 2
        pairs = all(len(cells) == 2 and cells[0].lstrip("-").isdigit() for cells in body)
        if not (pairs and (named or (np.diff([int(cells[0]) for cells in body]) > 0).all())):
            return ",", whole
    if not marked and merit(" ") == 2 * len(readings[" "][-50:]):
        marked = [" "]
    delimiter = marked[0] if marked else max(", ", key=merit)
    return delimiter, readings[delimiter]


def _body(path: Path, rows: list[Row]) -> tuple[list[str], list[str], list[Row]]:
    """Return the names, units and rows of the columns of numbers, without titles and remarks."""
    filled = [row for row in rows if any(map(is_number, row[1]))]
    if not filled:
        raise InputError(f"{path.name} is not a table of numbers.")
    typical = filled[len(filled) // 2][1]
    used = [k for k, cell in enumerate(typical) if is_number(cell)]

    def picked(cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in used]

    def is_data(cells: list[str]) -> bool:
        return is_number(cells[0]) or all(is_number(c) or c.casefold() in MISSING for c in cells)

    start = next(
        k for k, (_, cells) in enumerate(rows) if any(picked(cells)) and is_data(picked(cells))
    )
    if start > 1 and _name(picked(rows[start - 2][1])[0])[0] in _TIMES:
        start -= any(map(is_number, picked(rows[start - 1][1])))  # a faulty row, not one of units
    # With spaces for a delimiter, the sign of a comment is a cell of its own.
    heads = [c[c[0] in ("#", "%") and len(c) > len(typical) :] for _, c in rows[:start]]
    above = [[cell.lstrip("#% ") or cell for cell in picked(cells)] for cells in heads]
    if heads and 1 < len(heads[-1]) < len(used) and _name(heads[-1][0])[0] in _TIMES:
        raise _too_many(path, rows[start], len(heads[-1]))
    above = [cells for cells in above[-2:] if all(cells[1:])]
    header = units = [""] * len(used)
    if len(above) == 2 and any(_name(title)[0] in _TIMES for title in above[0]):
        header, units = above[0], [unit.strip("()[]").casefold() for unit in above[1]]
    elif above:
        header = above[-1]
    body = [(line, cells) for line, cells in rows[start:] if not cells[0].startswith("# ")]
    for line, cells in body:
        if any(is_number(cell) for k, cell in enumerate(cells) if k >= len(typical)):
            raise _too_many(path, (line, cells), len(typical))
    return header, units, [(line, picked(cells)) for line, cells in body]


def _too_many(path: Path, row: Row, expected: int) -> InputError:
    return InputError(
        f"{path.name}, line {row[0]}: {len(row[1])} cells in place of {expected}. With decimal "
        "commas, separate the cells by semicolons."
    )


def _name(title: str) -> tuple[str, str]:
    """Also take the unit from ``time_ms``, ``time/ms`` and ``time in ms``."""
    name, unit = name_and_unit(title)
    if match := re.fullmatch(rf"(?:(\w+?)(?: in |\s*[_/ ]\s*))?({'|'.join(SECONDS)})", name):
        return match[1] or name, match[2]
    return name, unit


def _counts(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all())
