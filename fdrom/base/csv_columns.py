"""Reads named columns of numbers from a CSV file, as programs and spreadsheets write it."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import InputError
from fdrom.base.text import read_text

LARGEST_FILE = 100_000_000  # bytes
SEPARATORS = ",;\t| "
UNIT = re.compile(r"\(.*\)|\[.*\]")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")

Rows = dict[int, list[str]]  # by line number


def read_columns(path: str | Path, *names: str) -> Array:
    """The columns of a CSV file that its header calls by these names, as an array with a row for each line.

    Case, units in brackets, other columns, titles above the header and units below it, empty rows and `#` comments
    are ignored. Commas, semicolons, tabs, bars or spaces separate the columns. A missing or doubtful number is refused
    with its line.
    """
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError('name the columns to read, as in read_columns(path, "x", "y")')
    lines = read_text(path, LARGEST_FILE).split("\n")
    try:
        start, separator = _find_header(path, lines, names)
        rows = dict(_rows(path, lines, start, separator, names))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}") from error
    if not rows:
        raise InputError(f"{path} has no rows below its header")
    _check_commas(path, rows, separator)
    return np.array(
        [[_number(path, line, *cell) for cell in zip(names, row, strict=True)] for line, row in rows.items()]
    )


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _has_number(cells: list[str]) -> bool:
    return any(re.match(r"\W*\d", cell) for cell in cells)


def _columns(cells: list[str], name: str) -> list[int]:
    """Those with just this name, or else with this name in any case and with any unit."""
    titles = [cell.lstrip("# ") for cell in cells]
    exact = [column for column, title in enumerate(titles) if title == name]
    return exact or [
        column for column, title in enumerate(titles) if UNIT.sub("", title).strip().lower() == name.lower()
    ]


def _find_header(path: str | Path, lines: list[str], names: tuple[str, ...]) -> tuple[int, str]:
    """Its line number, and the separator. A title may hold the names too, so the last line that does counts."""
    for separator in SEPARATORS:
        header = 0
        for number, line in enumerate(lines, start=1):
            if all(name.lower() in line.lower() for name in names):
                cells = _cells(line.lstrip("# "), separator)
                if all(_columns(cells, name) for name in names):
                    header = number
                    continue
            if header and not line.startswith("#") and _has_number(_cells(line, separator)):
                break
        if header:
            return header, separator
    raise InputError(
        f"{path} has no header with the columns {', '.join(map(repr, names))}; it begins {lines[0][:60]!r}"
    )


def _rows(
    path: str | Path, lines: list[str], start: int, separator: str, names: tuple[str, ...]
) -> Iterator[tuple[int, list[str]]]:
    header = _cells(lines[start - 1].lstrip("# "), separator)
    for name in names:
        if len(_columns(header, name)) > 1:
            raise InputError(f"{path}, line {start}: several columns are called {name!r}")
    columns = [_columns(header, name)[0] for name in names]
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    for row in reader:
        line = start + reader.line_num
        cells = [cell.strip() for cell in row]
        # A spreadsheet's errors, such as #N/A, are no comments.
        if not any(cells) or cells == header or re.match(r"#(?![A-Z/0]+[!?]|N/A)", cells[0]):
            continue
        if line == start + 1 and not _has_number(cells):
            continue  # a row of units
        if any(cells[len(header) :]):
            advice = "; with decimal commas, separate the columns by semicolons" if separator == "," else ""
            raise InputError(f"{path}, line {line}: {len(cells)} columns, where the header has {len(header)}{advice}")
        yield line, [cells[column] if column < len(cells) else "" for column in columns]


def _check_commas(path: str | Path, rows: Rows, separator: str) -> None:
    """A comma is read as a decimal one, so refuse a file in which it may group thousands."""
    cells = [(line, cell) for line, row in rows.items() for cell in row]
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    if not with_comma:
        return
    has_points = any("." in cell for _, cell in cells)
    if has_points or (separator != ";" and all(THOUSANDS.fullmatch(cell) for _, cell in with_comma)):
        line, cell = with_comma[0]
        raise InputError(
            f"{path}, line {line}: {cell!r} is ambiguous; use one decimal mark, and do not group thousands"
        )


def _number(path: str | Path, line: int, name: str, cell: str) -> float:
    try:
        value = float(unicodedata.normalize("NFKC", cell).replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{path}, line {line}: {name} must be a number, not {cell[:60]!r}")
    return value
