"""Reads airfoil outlines and surface pressures from files, and writes outlines in Selig's format."""

from pathlib import Path

import numpy as np

from fdrom.arrays import Array
from fdrom_euler.sides import LOWER
from fdrom_euler.tables import Table, read_table

ROUNDING = 2e-4  # chords by which the rounded numbers of a file may turn back or cross
CROSSED_EDGE = 1.01e-3  # the same at the trailing edge, where two numbers of three decimals can be this far apart
LARGEST_CP = 1.5  # at a stagnation point, Cp is 1 in slow flow and 1.28 at Mach 1


def read_airfoil(path: str | Path) -> Array:
    """An (n, 2) array: unit chord, leading edge at x = 0, from the trailing edge over the upper surface and back."""
    table = _without_closure(_as_loop(_in_chords(_without_counts(read_table(path)))))
    _check_surfaces(table)
    upper, lower = surfaces(table.rows)
    x = np.linspace(0, 1, 101)
    if np.mean(np.interp(x, *upper.T) - np.interp(x, *lower.T)) < 0:
        table = table[::-1]
    table = _uncrossed(table)
    _check_thickness(table)
    return table.rows.copy()


def read_pressure(path: str | Path) -> tuple[Array, Array]:
    """Rows of x and the pressure coefficient on the upper and the lower surface.

    The upper one is the file's first, unless its ordinates or its labels say otherwise.
    """
    table = read_table(path, "cp")
    x = table.rows[:, 0]
    if abs(x.min()) > 0.05 or abs(x.max() - 1) > 0.05:
        raise table.error(int(x.argmax()), f"x must run from 0 to 1, not from {x.min():g} to {x.max():g}")
    if np.abs(table.rows[:, 1]).max() > 50:
        raise table.error(int(np.abs(table.rows[:, 1]).argmax()), "this is too large for a pressure coefficient")
    table = _as_loop(table)
    _check_surfaces(table)
    _check_sign(table)
    return surfaces(_upper_first(table).rows)


def selig_text(points: Array, title: str) -> str:
    return "".join([f"{title}\n", *(f"{x:12.9f} {y:12.9f}\n" for x, y in points)])


def surfaces(points: Array) -> tuple[Array, Array]:
    """The two halves of an outline, each from the leading edge."""
    nose = int(points[:, 0].argmin())
    return points[nose::-1], points[nose:]


def _chord_means(x: Array, values: Array) -> tuple[float, float]:
    """Over the first and the second half of a loop."""
    stations = np.linspace(0, 1, 101)
    first, second = (np.interp(stations, *half.T).mean() for half in surfaces(np.column_stack([x, values])))
    return first, second


def _upper_first(table: Table) -> Table:
    if table.heights is None:
        return table
    heights = table.heights[table.lines]
    if (heights == LOWER).all():
        cause = "the lower surface is named, but not the upper; put a line 'Upper surface' before its rows"
        raise table.error(int(table.lines.argmin()), cause)
    first, second = _chord_means(table.rows[:, 0], heights)
    return table[::-1] if first < second else table


def _check_sign(table: Table) -> None:
    """A flow stops near the nose, and on average passes a section faster than the free stream. -Cp shows neither."""
    x, cp = table.rows.T
    advice = "if the column holds -Cp, head it '-Cp'; if it holds Cp, head it 'Cp'"
    if cp.max() > LARGEST_CP:
        raise table.error(int(cp.argmax()), f"a Cp of {cp.max():g} is above that of a stagnation point; {advice}")
    if cp[x.argmin()] < 0 < sum(_chord_means(x, cp)):
        raise table.error(int(x.argmin()), f"Cp is negative at the nose and positive on average; {advice}")


def _without_counts(table: Table) -> Table:
    """Drop Lednicer's line of counts. They are often wrong, so the points alone tell where a surface ends."""
    first = table.rows[0]
    rest = table.rows[1:]
    are_counts = (first == first.round()).all() and first.min() >= 2
    return table[1:] if are_counts and np.linalg.norm(first - rest[0]) > 0.2 * np.ptp(rest[:, 0]) else table


def _in_chords(table: Table) -> Table:
    chord, height = np.ptp(table.rows, axis=0)
    if not height < chord:
        farthest = int(np.abs(table.rows[:, 1] - np.median(table.rows[:, 1])).argmax())
        raise table.error(farthest, "the outline is taller than it is long; the columns must be x, then y, in one unit")
    return Table(table.path, (table.rows - [table.rows[:, 0].min(), 0]) / chord, table.lines)


def _as_loop(table: Table) -> Table:
    """From the trailing edge along the first surface in the file, and back along the second."""
    x = table.rows[:, 0]
    ends = np.flatnonzero((x < 0.25) | (x > 0.75))
    crossings = np.flatnonzero(np.diff(x[ends] > 0.5))
    from_nose = x[ends[0]] < 0.5
    order = np.arange(len(x))
    if len(crossings) < 2:
        raise table.error(-1, "the points cover only one surface; is the file cut short?")
    if len(crossings) == 3 and ends[crossings[1] + 1] == ends[crossings[1]] + 1:
        first, second = np.split(order, [ends[crossings[1] + 1]])
        order = np.r_[first[::-1], second] if from_nose else np.r_[first, second[::-1]]
    elif len(crossings) > 2:
        cause = "the points pass along the chord more than twice: several elements, or points out of order"
        raise table.error(ends[crossings[2] + 1], cause)
    elif from_nose:
        tail = np.flatnonzero(x >= x.max() - ROUNDING)
        order = np.r_[order[tail[0] :: -1], order[: tail[-1] - 1 : -1]]
    table = table[order]
    return table[np.r_[True, np.diff(table.rows, axis=0).any(axis=1)]]


def _without_closure(table: Table) -> Table:
    """Drop the points that only close a blunt trailing edge."""
    along, across = np.abs(np.diff(table.rows, axis=0)).T
    on_surface = np.flatnonzero((across < 5 * along) | (table.rows[1:, 0] < 0.99))
    return table[on_surface[0] : on_surface[-1] + 2]


def _uncrossed(table: Table) -> Table:
    """Where rounding has made a thin trailing edge cross, both surfaces take the height between them."""
    x, y = table.rows.T
    upper, lower = surfaces(table.rows)
    top = np.interp(x, *upper.T)
    bottom = np.interp(x, *lower.T)
    crossed = (x > 0.9) & (top < bottom)
    if not ROUNDING < (bottom - top)[crossed].max(initial=0.0) <= CROSSED_EDGE:
        return table
    return Table(table.path, np.column_stack([x, np.where(crossed, (top + bottom) / 2, y)]), table.lines)


def _check_surfaces(table: Table) -> None:
    if len(table) < 7:
        raise table.error(-1, f"{len(table)} points are too few to describe two surfaces")
    nose = int(table.rows[:, 0].argmin())
    for side in (table[nose::-1], table[nose:]):
        x = side.rows[:, 0]
        if (back := np.maximum.accumulate(x) - x > ROUNDING).any():
            cause = "the surface turns back: it crosses itself, has several elements, or its points are out of order"
            raise side.error(int(back.argmax()), cause)
        if x[-1] < 0.97 * table.rows[:, 0].max():
            raise side.error(-1, f"this surface stops at {x[-1]:.0%} of the chord: several elements, or cut short")


def _check_thickness(table: Table) -> None:
    upper, lower = surfaces(table.rows)
    x = np.minimum(table.rows[:, 0], min(upper[-1, 0], lower[-1, 0]))
    thickness = np.interp(x, *upper.T) - np.interp(x, *lower.T)
    if thickness.min() < -ROUNDING:
        worst = int(thickness.argmin())
        raise table.error(
            worst, f"the outline crosses itself: at x = {x[worst]:.3g} the upper surface is the lower one"
        )
    if thickness.max() < 0.005:
        raise table.error(int(thickness.argmax()), "the airfoil has almost no thickness; are x and y in one unit?")
    front, back = np.interp([0.03, 0.97], *upper.T) - np.interp([0.03, 0.97], *lower.T)
    if back > 2.5 * front and back > 0.25 * thickness.max():
        raise table.error(0, "the blunt end is at the largest x; mirror the airfoil so that its nose comes first")
