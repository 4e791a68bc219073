"""Two columns of numbers, out of a file with titles, notes and any common separator."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fdrom
from fdrom.arrays import Array

MOST_POINTS = 100_000
NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d\d))?", re.ASCII)
TOUCHING = re.compile(r"([+-]?\d*\.\d+(?:[eEdD][+-]\d\d)?)(-\d*\.\d+\S*)")  # fixed-width columns with no gap
SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "(": " ", ")": " ", "|": " "})


@dataclass(frozen=True)
class Table:
    """`lines` has each row's line number in `path`."""

    path: Path
    rows: Array
    lines: Array

    def __getitem__(self, chosen: slice | Array) -> "Table":
        return Table(self.path, self.rows[chosen], self.lines[chosen])

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int, cause: str) -> fdrom.InputError:
        return _error(self.path, self.lines[row], cause)


def _error(path: Path, line: int, cause: str) -> fdrom.InputError:
    return fdrom.InputError(f"{path}, line {line}: {cause}")


def read_table(path: str | Path) -> Table:
    path, text = Path(path), unicodedata.normalize("NFKC", fdrom.read_text(path))
    _check_brackets(path, text)
    runs: list[dict[int, list[float]]] = [{}]
    texts: dict[int, str] = {}
    count = 0
    for line, content in enumerate(text.split("\n"), start=1):
        fields = _fields(content)
        if not fields or (len(fields) == 2 and set(fields[1]) == {"."}):
            continue  # printed tables mark a missing ordinate with dots
        if (numbers := _numbers(fields)) is not None:
            runs[-1][line], count = numbers, count + 1
            if count > MOST_POINTS:
                raise _error(path, line, f"the limit is {MOST_POINTS:,} points")
        elif count > 5 and re.match(r"\W*(camber|chord) line", content, re.IGNORECASE):
            break  # plotters append these to the outline
        else:
            texts[line] = content.strip()
            runs.append({})
    long = [number for number, run in enumerate(runs) if len(run) > 2]
    if not long:
        raise fdrom.InputError(f"{path}, line 1: found no coordinates; each line should hold two numbers")
    rows = {line: row for run in runs[long[0] : long[-1] + 1] for line, row in run.items()}
    _check_texts(path, texts, [line for run in runs for line in run], rows)
    return _two_columns(path, rows)


def _fields(content: str) -> list[str]:
    content = SPREADSHEET_ERROR.sub("error", content)
    content = re.split(r"[#!]|//", content.translate(PLAIN), maxsplit=1)[0].strip()
    # A comma within quotes is a decimal one.
    content = re.sub(r"""["']([^"']*)["']""", lambda match: match[1].replace(",", "."), content).replace("'", "")
    words = content.replace(";", " ").split()
    if len(words) > 1 and "." not in content and not any(word[0] == "," or word[-1] == "," for word in words):
        return [word.replace(",", ".") for word in words]
    fields = content.replace(";", " ").replace(",", " ").split()
    touching = TOUCHING.fullmatch(fields[0]) if len(fields) == 1 else None
    return list(touching.groups()) if touching else fields


def _numbers(fields: list[str]) -> list[float] | None:
    """The leading numbers, if there are two or more, and only words such as a label follow them."""
    numbers: list[float] = []
    for field in fields:
        if not (match := NUMBER.fullmatch(field)):
            break
        numbers.append(float(f"{match[1]}e{match[2] or match[3] or 0}"))
    rest = fields[len(numbers) :]
    labelled = len(rest) <= 2 and all(word.isalpha() for word in rest) and "." in "".join(fields[:2])
    return numbers if len(numbers) > 1 and (not rest or labelled) and np.isfinite(numbers).all() else None


def _check_texts(path: Path, texts: dict[int, str], numeric: list[int], rows: dict[int, list[float]]) -> None:
    """Text may surround the rows, or name a surface. Anything else among them is a damaged row."""
    first, last = min(rows), max(rows)
    ends_differ = abs(rows[first][0] - rows[last][0]) > 1e-4 * np.ptp([row[0] for row in rows.values()])
    for line, content in texts.items():
        fields = _fields(content)
        fractions = [bool(NUMBER.fullmatch(field)) and "." in field for field in fields]
        # A title or a note may end in a number too. It is a row if the outline lacks one end.
        is_like_row = (len(fields) == 2 and fractions[0]) or (len(fields) <= 3 and fractions[-1] and ends_differ)
        names_surface = re.search(r"upper|lower|top|bottom|suction|pressure|^\W*x\b", content, re.IGNORECASE)
        if (
            (first < line < last and not names_surface)
            or (is_like_row and line in (first - 1, last + 1))
            or (numeric[0] < line < numeric[-1] and len(fields) <= 2 and any(fractions))
        ):
            raise _error(path, line, f"expected two numbers, or several elements follow each other: {content[:60]!r}")


def _check_brackets(path: Path, text: str) -> None:
    """Printed tables put ordinary numbers in brackets, and spreadsheets negative ones."""
    bracketed = re.search(r"\(\s*[\d.]+\s*\)[\"\s]*$", text, re.MULTILINE)
    if bracketed and text.count("(") > 2 and not re.search(r"(?<![\w-])[-\u2212][\d.]", text):
        cause = "a number in brackets may or may not be negative; write a minus sign instead"
        raise _error(path, text.count("\n", 0, bracketed.start()) + 1, cause)


def _two_columns(path: Path, rows: dict[int, list[float]]) -> Table:
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    while len(rows[min(rows)]) > max(width, 3) or (len(rows[min(rows)]) != width and _is_whole(rows[min(rows)])):
        del rows[min(rows)]  # MSES's domain bounds, counts, or a date
    for line, row in rows.items():
        if row[:2] == [999.0, 999.0]:
            raise _error(path, line, "the file holds several elements; only a single airfoil is supported")
        if len(row) != width:
            raise _error(path, line, f"{len(row)} numbers, where the other lines have {width}")
    values = np.array(list(rows.values()))
    if width > 2:  # drop a constant third coordinate, and a column of row numbers
        steps = np.diff(values, axis=0)
        values = values[:, ~((steps == 0).all(axis=0) | (steps == 1).all(axis=0))]
    if values.shape[1] != 2:
        cause = f"{width} numbers a line are ambiguous; keep two columns, and with decimal commas use semicolons"
        raise _error(path, min(rows), cause)
    return Table(path, values, np.array(list(rows)))


def _is_whole(numbers: list[float]) -> bool:
    return all(number == round(number) and number > 0 for number in numbers)
