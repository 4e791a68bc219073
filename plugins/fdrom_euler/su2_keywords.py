"""The markers' names and the angle's offset in an SU2 file.

meshio drops both. It also gives one number to two markers if numbers and names are mixed, and fails on an empty marker.
"""

import math
import re
from dataclasses import dataclass

COMMENT = re.compile(r"^%.*\n|[ \t]*%.*", re.MULTILINE)
KEYWORD = re.compile(r"^([A-Za-z_]+)[ \t]*=[ \t]*", re.MULTILINE)
EMPTY_MARKER = re.compile(r"^MARKER_TAG=.*\nMARKER_ELEMS=0\n", re.MULTILINE)
MARKER = re.compile(r"^MARKER_TAG=(.*)", re.MULTILINE)


@dataclass(frozen=True)
class Su2:
    """In `text`, which meshio can read, the markers are numbered as in `names`. The offset is in degrees."""

    text: str
    names: dict[int, str]
    angle_offset: float


def take_keywords(text: str) -> Su2:
    """`text` has no empty lines, and no spaces around any. Raises `ValueError` unless it is one whole mesh."""
    text = KEYWORD.sub(lambda match: f"{match[1].upper()}=", COMMENT.sub("", text))
    for keyword in ("NDIME", "NELEM", "NPOIN"):
        count = text.count(f"{keyword}=")
        if count != 1:
            raise ValueError("it has several zones" if count else f"it has no line {keyword}=")
    text = EMPTY_MARKER.sub("", text)
    names: dict[int, str] = {}

    def numbered(marker: re.Match[str]) -> str:
        names[len(names) + 1] = marker[1]
        return f"MARKER_TAG={len(names)}"

    return Su2(MARKER.sub(numbered, text), names, _angle_offset(text))


def _angle_offset(text: str) -> float:
    given = re.search(r"^AOA_OFFSET=(.*)", text, re.MULTILINE)
    if given is None:
        return 0.0
    try:
        offset = float(given[1])
    except ValueError:
        offset = math.nan
    if not math.isfinite(offset):
        raise ValueError(f"AOA_OFFSET must be a number of degrees, not {given[1]!r}")
    return offset
