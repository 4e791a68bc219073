"""Inspects a user's `update`: which function it is, and which coefficients it names."""

import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, cast

from fdrom.statement.spaces import Terminal

Update = Callable[[int, float], Any]


def identity(update: Update | None) -> Hashable:
    """The same for a function that is made again from the same lines, as when a problem is built in a loop."""
    while isinstance(update, partial):
        update = update.func
    return cast(Hashable, getattr(update, "__code__", None) or type(update))


def named_by(update: Update | None) -> list[Terminal]:
    """The coefficients among its variables, its object's attributes, and those of the functions that it calls.

    It may keep a count or a clock in one that no form reads.
    """
    pending: list[Any] = [update]
    found: list[Terminal] = []
    seen: set[int] = set()
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, Terminal):
            found.append(item)
        elif isinstance(item, partial):
            pending += [item.func, *item.args, *item.keywords.values()]
        elif inspect.ismethod(item):
            pending += [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
        elif inspect.isfunction(item):
            pending += _variables(item)
        elif item is update:
            pending += getattr(item, "__dict__", {}).values()
    return found


def _variables(function: Any) -> list[Any]:
    """In the same order on every rank. Functions from other modules are left out."""
    code = function.__code__
    values = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not bound yet
            values.append(cell.cell_contents)
    return [value for value in values if not inspect.isfunction(value) or value.__module__ == function.__module__]
