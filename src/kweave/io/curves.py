"""Curves in a CSV file, as spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from kweave.errors import InputError

Decimal = Literal["point", "comma"]
_Row = tuple[int, list[str]]

_INPUTS = ("aif", "portal")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
_MILLIMOLAR = {"mm": 1.0, "mmol/l": 1.0, "μm": 1e-3, "um": 1e-3, "μmol/l": 1e-3, "mol/l": 1e3}
_MISSING = ("", "nan", "na", "n/a", "#n/a")
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    (_, header), *rows = _table(path, _decode(path, notes))
    if not rows:
        raise InputError(f"{path.name} has a header, but no rows of numbers.")
    header, rows = _without_remarks(header, rows, notes)
    values = _numbers(path, header, rows, decimal, setting)
    columns: dict[str, np.ndarray] = {}
    for title, column in zip(header, values.T, strict=True):
        name, unit = _name_and_unit(title)
        units, reserved = _SECONDS if name == "time" else _MILLIMOLAR, name in ("time", *_INPUTS)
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


def _decode(path: Path, notes: list[str]) -> str:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is a workbook: save its sheet as CSV.")
    encoding = next((name for bom, name in _BOMS.items() if content.startswith(bom)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
        notes.append(f"{path.name} is not Unicode: its labels were read as Windows-1252.")
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file: curves come as CSV.")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")


def _table(path: Path, text: str) -> list[_Row]:
    """Return the header and the rows under it, with their line numbers and without empty ones."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, cells) for line, cells in rows if any(cells)]
        for k, (_, cells) in enumerate(rows):
            names = [_name_and_unit(cell)[0] for cell in cells if cell]
            if "time" in names and len(names) > 1:
                body = [row for row in rows[k + 1 :] if not row[1][0].startswith("# ")]
                return _rectangular(path, [rows[k], *body])
    first = next((line.strip() for line in text.splitlines() if line.strip()), None)
    raise InputError(
        f"{path.name} has no header with a column named time, as in time,aif,tumour. "
        + (f"It starts with {first[:60]}" if first else "It is empty.")
    )


def _rectangular(path: Path, rows: list[_Row]) -> list[_Row]:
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
    header: list[str], rows: list[_Row], notes: list[str]
) -> tuple[list[str], list[_Row]]:
    """Leave out the columns that hold words and not one number."""
    kept = []
    for k, title in enumerate(header):
        cells = [row[k] for _, row in rows if row[k].casefold() not in _MISSING]
        words = cells and not any(re.match(r"\W*\d", cell) for cell in cells)
        if words and _name_and_unit(title)[0] not in ("time", *_INPUTS):
            notes.append(f"the column {title} holds text, and is left out.")
        else:
            kept.append(k)
    return [header[k] for k in kept], [(line, [row[k] for k in kept]) for line, row in rows]


def _name_and_unit(title: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]", folded := title.casefold())
    return (match[1], match[2]) if match else (folded, "")


def _numbers(
    path: Path, header: list[str], rows: list[_Row], decimal: Decimal | None, setting: str | None
) -> np.ndarray:
    """Parse the cells under the one decimal mark that suits them all."""
    cells = [
        (line, title, cell) for line, row in rows for title, cell in zip(header, row, strict=True)
    ]
    readings = [
        np.array([_number(cell, mark) for *_, cell in cells])
        for mark in ([decimal] if decimal else _MARKS)
    ]
    whole = [
        values for values in readings if np.isfinite(np.nan_to_num(values, posinf=np.inf)).all()
    ]
    if not whole:
        line, title, cell = cells[np.isinf(min(readings, key=lambda v: np.isinf(v).sum())).argmax()]
        mixed = any(np.isfinite(_number(cell, mark)) for mark in _MARKS)
        reason = "has another decimal mark than the rest" if mixed else "is not a number"
        raise InputError(f"{path.name}, line {line}: {cell} under {title} {reason}.")
    if len(differing := np.flatnonzero(abs(whole[0] - whole[-1]) > 0)):
        line, title, cell = cells[k := differing[0]]
        fix = f"Set {setting}=point or comma." if setting else "Write it with four decimals."
        raise InputError(
            f"{path.name}, line {line}: {cell} under {title} is ambiguous, {whole[0][k]:g} or "
            f"{whole[1][k]:g}. {fix}"
        )
    return whole[0].reshape(len(rows), -1)


def _number(cell: str, decimal: str) -> float:
    """Return a cell's value: NaN if it is blank, and infinity if it is no number."""
    if (text := cell.casefold().replace("−", "-")) in _MISSING:
        return np.nan
    mark, group = _MARKS[decimal]
    digits = rf"[1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+|\d*"
    if not re.fullmatch(rf"[+-]?(?=[{mark}]?\d)({digits})([{mark}]\d*)?(e[+-]?\d+)?", text):
        return np.inf
    return float(re.sub(rf"[{group}'’\s]", "", text).replace(mark, "."))
