"""CSV as spreadsheets save it, and as they can safely open it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np

from kweave.errors import InputError

Decimal = Literal["point", "comma"]
#: A line's number, and its cells.
Row = tuple[int, list[str]]

SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
MISSING = ("", "nan", "na", "n/a", "#n/a")
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def csv_file(rows: Iterable[Iterable[object]]) -> bytes:
    """Return rows as CSV. Text that a spreadsheet would run as a formula gets a leading ``'``."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(np.isfinite(_number(cell, mark)) for mark in _MARKS)


def decode(path: Path, notes: list[str]) -> str:
    """Return a file's text, in the encoding that it marks, or else UTF-8 or Windows-1252."""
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
        raise InputError(f"{path.name} is not a text file: save the table as CSV.")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")


def split(text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not empty. A space for a delimiter stands for any run of blanks."""
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [(line, cells) for line, cells in rows if any(cells)]


def name_and_unit(title: str) -> tuple[str, str]:
    """Split ``Time (s)`` into its parts, in lower case."""
    match = re.fullmatch(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]", folded := title.casefold())
    return (match[1], match[2]) if match else (folded, "")


def numbers(
    path: Path, header: list[str], rows: list[Row], decimal: Decimal | None, setting: str | None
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
        mixed = is_number(cell)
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
    if (text := cell.casefold().replace("−", "-")) in MISSING:
        return np.nan
    mark, group = _MARKS[decimal]
    digits = rf"[1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+|\d*"
    if not re.fullmatch(rf"[+-]?(?=[{mark}]?\d)({digits})([{mark}]\d*)?(e[+-]?\d+)?", text):
        return np.inf
    return float(re.sub(rf"[{group}'’\s]", "", text).replace(mark, "."))


def _inert(value: object) -> object:
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
