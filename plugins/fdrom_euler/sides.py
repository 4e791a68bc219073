"""Finds which surface the rows of a file belong to, where a heading or a label says so."""

import re
from collections.abc import Container

import numpy as np

from fdrom.arrays import Array

UPPER = 1.0
LOWER = -1.0
SIDES = dict.fromkeys(("upper", "top", "suction", "extrados", "upr", "up", "u", "ss"), UPPER)
SIDES |= dict.fromkeys(("lower", "bottom", "pressure", "intrados", "lwr", "low", "lo", "bot", "l", "ps"), LOWER)
NOUNS = {"surface", "surfaces", "surf", "side"}
# What may stand beside a side's name in a heading, as in Tecplot's ZONE T="lower", I=20, F=POINT.
FILLERS = {"zone", "t", "i", "f", "point", "points", "datapacking", "x", "c", "cp", "p", "data"}


def sides_by_line(lines: list[str], rows: Container[int]) -> Array:
    """By line number: `UPPER`, `LOWER` or zero. A row's label counts for that row, and a heading until the next."""
    sides = np.zeros(len(lines) + 1)
    heading = 0.0
    for number, line in enumerate(lines, start=1):
        words = re.findall(r"[a-z]+", line.lower())
        if number in rows:
            sides[number] = _first_side(words) or heading
        else:
            heading = _heading(words) or heading
    return sides


def _first_side(words: list[str]) -> float:
    return next((SIDES[word] for word in words if word in SIDES), 0.0)


def _heading(words: list[str]) -> float:
    """Titles speak of pressure and of lower speeds too, so a side's name must stand alone, or before a noun."""
    telling = [word for word in words if word not in FILLERS]
    if len(telling) == 1 and telling != ["pressure"]:
        return _first_side(telling)
    for place, word in enumerate(words[:-1]):
        if word in SIDES and words[place + 1] in NOUNS:
            # "Upper and lower surface" begins with the upper one.
            return _first_side([earlier for earlier in words[:place] if earlier in ("upper", "lower")] + [word])
    return 0.0
