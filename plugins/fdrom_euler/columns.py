"""Finds which columns of a table are the coordinates, from its header or else from the numbers."""

import re

import numpy as np

from fdrom.arrays import Array

UNITS = re.compile(r"\([^)]*\)|\[[^\]]*\]|[#!%\"']|//|^\s*variables\s*=", re.IGNORECASE)
# Pressures are plotted upside down, so tables often hold -Cp. The group keeps the separator before the name.
MINUS_CP = re.compile(r"(^|[,;\t|\s])\(?(?:[-\u2212\u2013](?:1\s?\*)?|(?:minus|neg(?:ative)?)[\s_]?)c_?p\)?")
LOOSE_SIGN = re.compile(r"([,;\t|] *[-\u2212\u2013]) +")  # between spaces alone, it may be a title's dash
MINUS = "~"  # stands for that sign, since a hyphen may also join the words of a name
ROLES = {
    "x upper": r"(x|sta(tion)?)(/c)?(u|up|upper|top)|(upper|top)(x|sta(tion)?)",
    "x lower": r"(x|sta(tion)?)(/c)?(l|lo|low|lower|bot|bottom)|(lower|bottom)(x|sta(tion)?)",
    "upper": r"([yz]|cp|ord(inate)?)(/c)?(u|up|upper|top|suction)(/c)?|(upper|top|suction)\w*|upr?",
    "lower": r"([yz]|cp|ord(inate)?)(/c)?(l|lo|low|lower|bot|bottom)(/c)?|(lower|bottom)\w*|lwr|low",
    "x": r"x(/c|c|mm|m|coord\w*)?|sta(tion)?s?|(coordinate|points?)x",
    "y": r"y(/c|mm|m|coord\w*)?|ord(inate)?s?|(coordinate|points?)y",
    "z": r"z(/c|mm|m|coord\w*)?|(coordinate|points?)z",
    "cp": r"cp|pressurecoefficient",
    "label": r"surface|side",
}
Pair = tuple[int, int]


def roles(header: str, width: int) -> list[str]:
    """What each column holds, or "" where the header does not say. `MINUS` comes before a role with the other sign."""
    plain = LOOSE_SIGN.sub(r"\1", re.sub(r"[\"'$#{}]", "", header.lower()))
    plain = MINUS_CP.sub(rf"\1{MINUS}cp", plain)
    plain = re.sub(r"pressure[\s_]+(surface|side)", "lower", UNITS.sub(" ", plain))
    plain = re.sub(r"(upper|lower|suction)[\s_]+(surface|side)", r"\1", plain)
    for names in (re.split(r"[,;\t|]", plain.strip(" ,;\t|")), plain.replace(",", " ").split()):
        found = [_role(re.sub(r"[\s_.:-]", "", name)) for name in names]
        found = [role for role in found if role != "label"]
        # Further columns of labels have names too.
        if len(found) == width or (len(found) > width and all(found[:width]) and not any(found[width:])):
            return found[:width]
    return [""] * width


def _role(name: str) -> str:
    role = next((role for role, form in ROLES.items() if re.fullmatch(form, name.replace(MINUS, ""))), "")
    return MINUS + role if role and MINUS in name else role


def named_columns(headers: list[str], width: int) -> tuple[list[str], Array]:
    """Each column's role, by the last of the headers that gives any; and its sign."""
    named = next((found for header in headers[::-1] if any(found := roles(header, width))), [""] * width)
    signs = np.array([-1.0 if role.startswith(MINUS) else 1.0 for role in named])
    return [role.removeprefix(MINUS) for role in named], signs


def choose(values: Array, headers: list[str], wanted: str) -> list[Pair]:
    """The columns of x and of `wanted`: one pair, or one for the upper and one for the lower surface; or none."""
    width = values.shape[1]
    named, _ = named_columns(headers, width)
    at = {role: column for column, role in enumerate(named) if role and named.count(role) == 1}
    if {"upper", "lower"} <= set(at) and ("x" in at or {"x upper", "x lower"} <= set(at)):
        return [(at.get(f"x {side}", at.get("x", 0)), at[side]) for side in ("upper", "lower")]
    steps = np.diff(values, axis=0)
    # A constant third coordinate, and a column of row numbers, say nothing.
    varying = [c for c in range(width) if width == 2 or not ((steps[:, c] == 0).all() or (steps[:, c] == 1).all())]
    if at.get("x") in varying:
        heights = [c for c in varying if named[c] in ((wanted,) if wanted != "y" else ("y", "z"))]
        others = heights or [c for c in varying if c != at["x"]]
        if len(others) == 1:
            return [(at["x"], others[0])]
    if len(varying) == 2:
        return [(varying[0], varying[1])]
    return _side_by_side(values, " ".join(headers).lower(), wanted == "y" and not any(named[1:]))


def _side_by_side(values: Array, header: str, is_unnamed_section: bool) -> list[Pair]:
    def runs_one_way(column: int) -> bool:
        steps = np.diff(values[~np.isnan(values[:, column]), column])
        return bool((steps >= 0).all() or (steps <= 0).all())

    sides = re.findall(r"upper|lower", header)[-2:]
    is_named = sorted(sides) == ["lower", "upper"]
    order = -1 if sides == ["lower", "upper"] else 1
    if values.shape[1] == 4 and runs_one_way(0) and runs_one_way(2):
        ends = np.nanmax(values[:, [0, 2]], axis=0)
        return [(0, 1), (2, 3)][::order] if np.ptp(ends) <= 0.02 * ends.max() else []
    if values.shape[1] == 3 and runs_one_way(0):
        # Camber and thickness would look the same, but thickness is never negative.
        is_section = is_unnamed_section and np.nanmin(values[:, 2]) < 0 and not (values[:, 1] < values[:, 2]).any()
        return [(0, 1), (0, 2)][::order] if is_named or is_section else []
    return []
