"""`Result.verified`: figures that a plugin has computed again, beside those of the run."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from fdrom.base import InputError

HOW = "how"
IN_THE_RUN = "in_the_run"


def checked_figures(given: Any) -> dict[str, Any]:
    """The same, in JSON's own types."""
    if not isinstance(given, Mapping):
        raise InputError(f"the verified figures must be a mapping of names to numbers, not {type(given).__name__}")
    figures: dict[str, Any] = _numbers({name: value for name, value in given.items() if name not in (HOW, IN_THE_RUN)})
    if HOW in given:
        figures[HOW] = str(given[HOW])
    if IN_THE_RUN in given:
        figures[IN_THE_RUN] = _numbers(given[IN_THE_RUN])
    return figures


def _numbers(figures: Any) -> dict[str, float]:
    if not isinstance(figures, Mapping) or not all(isinstance(value, Real) for value in figures.values()):
        raise InputError("each verified figure must be a number")
    return {str(name): float(value) for name, value in figures.items()}


def table_of(verified: Any) -> dict[str, Any]:
    """For the report: how they were found, and rows of a name, the run's figure or None, and the verified one."""
    figures = checked_figures(verified)
    how = figures.pop(HOW, "")
    in_the_run = figures.pop(IN_THE_RUN, {})
    rows = [(name.replace("_", " "), in_the_run.get(name), value) for name, value in figures.items()]
    return {"how": how, "rows": rows}
