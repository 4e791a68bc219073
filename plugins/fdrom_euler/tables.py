"""Reads two columns of numbers from a file with titles, notes and any common separator."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.columns import choose, named_columns
from fdrom_euler.sides import SIDES, sides_by_line

MOST_POINTS = 100_000
NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d\d))?", re.ASCII)
LIKE_NUMBER = re.compile(r"[+-]?\d|.*\.\d")  # perhaps mistyped, so no label
TOUCHING = re.compile(r"([+-]?\d*\.\d+(?:[eEdD][+-]\d\d)?)(-\d*\.\d+\S*)")  # fixed-width columns with no gap
SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
MISSING = re.compile(r"(?<![^\s,;])(?:\.(?: \.){2,}|\.+|-{2,}|\u2014+)(?![^\s,;])")  # as printed tables mark it
BRACKETED = re.compile(r"\(\s*[\d.]*[1-9][\d.]*\s*\)")
SURFACE_HEADING = re.compile(r"upper|lower|top|bottom|suction|pressure|(ex|in)trados|^\W*x\b", re.IGNORECASE)
PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "(": " ", ")": " ", "|": " "})

Rows = dict[int, list[float]]  # by line number


@dataclass(frozen=True)
class Table:
    """`lines` has each row's line number in `path`.

    `heights` has a number for each line of the file. If the file tells the surfaces apart, it is larger on the upper.
    """

    path: Path
    rows: Array
    lines: Array
    heights: Array | None = None

    def __getitem__(self, chosen: slice | Array) -> "Table":
        return replace(self, rows=self.rows[chosen], lines=self.lines[chosen])

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int, cause: str) -> fdrom.InputError:
        return _error(self.path, self.lines[row], cause)


def _error(path: Path, line: int, cause: str) -> fdrom.InputError:
    return fdrom.InputError(f"{path}, line {line}: {cause}")


def read_table(path: str | Path, wanted: str = "y") -> Table:
    """Rows of x and of the column that a header would call `wanted`. Surfaces side by side are joined into a loop."""
    lines = unicodedata.normalize("NFKC", fdrom.read_text(path)).split("\n")
    path = Path(path)
    runs, texts = _runs(path, lines)
    if segments := _segments(runs, texts):
        rows = {line: row for segment in segments for line, row in segment.items()}
    else:
        long = [number for number, run in enumerate(runs) if len(run) > 2]
        if not long:
            raise fdrom.InputError(f"{path}, line 1: found no coordinates; each line should hold two numbers")
        rows = {line: row for run in runs[long[0] : long[-1] + 1] for line, row in run.items()}
        _check_texts(path, texts, [line for run in runs for line in run], rows)
    _check_widths(path, rows)
    table = _two_columns(path, rows, lines, wanted)
    if not any(number < 0 for row in rows.values() for number in row):
        _check_brackets(table, lines)
    return _chained([table[np.isin(table.lines, list(part))] for part in segments]) if segments else table


def _runs(path: Path, lines: list[str]) -> tuple[list[Rows], dict[int, str]]:
    """The runs of rows, and the line of text that comes before each run but the first."""
    runs: list[Rows] = [{}]
    texts: dict[int, str] = {}
    count = 0
    for line, content in enumerate(lines, start=1):
        fields = _fields(content)
        if not fields or fields[1:] == ["?"]:
            continue
        if (numbers := _numbers(fields, has_cells=len(re.findall(r"[,;\t]", content)) > 1)) is not None:
            runs[-1][line] = numbers
            count = count + 1
            if count > MOST_POINTS:
                raise _error(path, line, f"the limit is {MOST_POINTS:,} points")
        elif count > 5 and re.match(r"\W*(camber|chord) line", content, re.IGNORECASE):
            break  # plotters append these to the outline
        elif set(fields) != {"?"}:
            texts[line] = content.strip()
            runs.append({})
    return runs, texts


def _segments(runs: list[Rows], texts: dict[int, str]) -> list[Rows]:
    """Pointwise's segments, each a count and then that many rows; or nothing, if the file is of another kind."""
    counted = [(text, run) for text, run in zip(texts.values(), runs[1:], strict=True) if run]
    fits = len(counted) > 1 and not runs[0] and all(text == str(len(run)) for text, run in counted)
    return [run for _, run in counted] if fits else []


def _chained(segments: list[Table]) -> Table:
    """Segments come in any order and direction. They are joined where their ends are nearest."""
    chord = np.ptp(np.concatenate([part.rows[:, 0] for part in segments]))
    chain = segments.pop(0)
    while segments:
        ways = [(a, b, i) for a in (chain, chain[::-1]) for i, part in enumerate(segments) for b in (part, part[::-1])]
        head, tail, index = min(ways, key=lambda way: float(np.linalg.norm(way[0].rows[-1] - way[1].rows[0])))
        if np.linalg.norm(head.rows[-1] - tail.rows[0]) > 0.05 * chord:
            raise tail.error(0, "this segment meets no other: several elements, or a segment is missing")
        chain = Table(chain.path, np.vstack([head.rows, tail.rows]), np.r_[head.lines, tail.lines])
        del segments[index]
    if np.linalg.norm(chain.rows[0] - chain.rows[-1]) > 1e-6 * chord:
        return chain
    return chain[(np.arange(len(chain) + 1) + chain.rows[:, 0].argmax()) % len(chain)]


def _fields(content: str) -> list[str]:
    """A missing value becomes "?"."""
    content = SPREADSHEET_ERROR.sub("error", content)
    content = re.split(r"[#!]|//", content.translate(PLAIN), maxsplit=1)[0].strip()
    content = MISSING.sub("?", content.replace("?", "what"))
    # A comma within quotes is a decimal one.
    content = re.sub(r"""["']([^"']*)["']""", lambda match: match[1].replace(",", "."), content).replace("'", "")
    words = content.replace(";", " ").split()
    if len(words) > 1 and "." not in content and not any(word[0] == "," or word[-1] == "," for word in words):
        return [word.replace(",", ".") for word in words]
    fields = content.replace(";", " ").replace(",", " ").split()
    touching = TOUCHING.fullmatch(fields[0]) if len(fields) == 1 else None
    return list(touching.groups()) if touching else fields


def _numbers(fields: list[str], has_cells: bool) -> list[float] | None:
    """The leading numbers, if there are two or more, and only words such as a label follow them.

    A surface's name may also come first. In a line with cells, a label may be a note of any length.
    """
    if fields[0].lower() in SIDES:
        fields = [*fields[1:], fields[0]]
    numbers: list[float] = []
    for field in fields:
        if not (match := NUMBER.fullmatch(field)) and field != "?":
            break
        numbers.append(float(f"{match[1]}e{match[2] or match[3] or 0}") if match else np.nan)
    rest = fields[len(numbers) :]
    is_no_title = "." in "".join(fields[:2]) or any(word.lower() in SIDES for word in rest)
    labelled = (has_cells or len(rest) <= 2) and not any(LIKE_NUMBER.match(word) for word in rest) and is_no_title
    is_row = len(numbers) > 1 and not np.isnan(numbers).all() and (len(numbers) > 2 or "?" not in fields[:2])
    return numbers if is_row and (not rest or labelled) and not np.isinf(numbers).any() else None


def _check_texts(path: Path, texts: dict[int, str], numeric: list[int], rows: Rows) -> None:
    """Text may surround the rows, or name a surface. Anything else among them is a damaged row."""
    first = min(rows)
    last = max(rows)
    chord = np.ptp([row[0] for row in rows.values()])
    gap = abs(rows[first][0] - rows[last][0])
    ends_differ = gap > 1e-4 * chord
    # The x of a row that a loop lacks at one end. It may be written as a whole number.
    lacking = f"{max(rows[first][0], rows[last][0]):g}" if ends_differ and gap < 0.1 * chord else None
    for line, content in texts.items():
        fields = _fields(content)
        fractions = [bool(NUMBER.fullmatch(field)) and "." in field for field in fields]
        # A title or a note may end in a number too. It is a row if the outline lacks one end.
        is_like_row = (len(fields) == 2 and fractions[0]) or (len(fields) <= 3 and fractions[-1] and ends_differ)
        is_like_row |= len(fields) <= 2 and fields[0] == lacking
        is_like_row |= 2 < len(rows[last]) <= len(fields) <= sum(fractions) + 2 and sum(fractions) > 1
        names_surface = SURFACE_HEADING.search(content) and not any(fractions[:2])
        if (
            (first < line < last and not names_surface)
            or (is_like_row and line in (first - 1, last + 1))
            or (numeric[0] < line < numeric[-1] and len(fields) <= 2 and any(fractions))
        ):
            raise _error(path, line, f"expected two numbers, or several elements follow each other: {content[:60]!r}")


def _check_brackets(table: Table, lines: list[str]) -> None:
    """Printed tables put the trailing edge's ordinates in brackets, and spreadsheets negative numbers.

    Only a minus sign elsewhere in the file settles which is meant.
    """
    x = table.rows[:, 0]
    ahead = np.flatnonzero(x < x.max() - 0.01 * np.ptp(x))
    doubtful = [row for row in ahead if BRACKETED.search(lines[table.lines[row] - 1])]
    if doubtful:
        cause = "a number in brackets may or may not be negative; write a minus sign instead"
        raise _error(table.path, table.lines[doubtful].min(), cause)


def _check_widths(path: Path, rows: Rows) -> None:
    """Also drops the lines of numbers that some formats put before the points."""
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    while len(rows[min(rows)]) > max(width, 3) or (len(rows[min(rows)]) != width and _is_whole(rows[min(rows)])):
        del rows[min(rows)]  # MSES's domain bounds, counts, or a date
    for line, row in rows.items():
        if row[:2] == [999.0, 999.0]:
            raise _error(path, line, "the file holds several elements; only a single airfoil is supported")
        if len(row) != width:
            raise _error(path, line, f"{len(row)} numbers, where the other lines have {width}")


def _two_columns(path: Path, rows: Rows, text: list[str], wanted: str) -> Table:
    values = np.array(list(rows.values()))
    lines = np.array(list(rows))
    headers = [line for line in text[: min(rows) - 1] if line.strip()][-3:]
    named, signs = named_columns(headers, values.shape[1])
    values *= signs
    sides = [Table(path, values[:, pair], lines) for pair in choose(values, headers, wanted)]
    if not sides:
        raise _error(
            path,
            min(rows),
            f"{values.shape[1]} numbers a line are ambiguous; name the columns in a header, such as 'x upper lower',"
            " or keep two, and with decimal commas use semicolons",
        )
    sides = [side[np.flatnonzero(~np.isnan(side.rows).any(axis=1))] for side in sides]
    if short := [side for side in sides if len(side) < 3]:
        raise _error(path, min(rows), f"a column has only {len(short[0])} numbers")
    if len(sides) == 1:
        return replace(sides[0], heights=_heights(text, rows, named))
    upper, lower = (side if side.rows[0, 0] < side.rows[-1, 0] else side[::-1] for side in sides)
    pieces = [upper[::-1], lower]
    # Where only one surface has an ordinate at the last station, the trailing edge is closed.
    if np.isnan(values[np.isin(lines, [upper.lines[-1], lower.lines[-1]])]).any():
        pieces = [lower[-1:], *pieces] if upper.rows[-1, 0] < lower.rows[-1, 0] else pieces
        pieces = [*pieces, upper[-1:]] if lower.rows[-1, 0] < upper.rows[-1, 0] else pieces
    return Table(path, np.vstack([piece.rows for piece in pieces]), np.concatenate([piece.lines for piece in pieces]))


def _heights(text: list[str], rows: Rows, named: list[str]) -> Array:
    """From a column of ordinates, or else from the labels."""
    for column, role in enumerate(named):
        ordinates = [row[column] for row in rows.values()]
        # On a wing, one of y and z is the section's place along the span.
        if role in ("y", "z") and np.ptp(ordinates) > 0:
            heights = np.zeros(len(text) + 1)
            heights[list(rows)] = ordinates
            return heights
    return sides_by_line(text, rows)


def _is_whole(numbers: list[float]) -> bool:
    return all(number.is_integer() and number > 0 for number in numbers)
