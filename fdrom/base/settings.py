"""Typed, frozen dataclasses of options: their fields, their checks, and setting them from text."""

import dataclasses
import itertools
import operator
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from fdrom.base.errors import InputError
from fdrom.base.hints import nearest
from fdrom.base.option_types import converted
from fdrom.base.storage import as_json

T = TypeVar("T")
COMPARISONS = {"at least": operator.ge, "at most": operator.le, "above": operator.gt, "below": operator.lt}


def option(
    default: Any,
    doc: str,
    *,
    least: float | None = None,
    most: float | None = None,
    above: float | None = None,
    below: float | None = None,
    file: bool = False,
) -> Any:
    """A dataclass field with a line of help and a range. With `file`, the value may be the path of an input file.

    One of the type `tuple[float, ...]` takes a list, or text with commas. The range then holds for each entry.
    """
    limits = {"at least": least, "at most": most, "above": above, "below": below}
    return dataclasses.field(default=default, metadata={"doc": doc, "limits": limits, "file": file})


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    known = list(known)
    close = nearest(name.lower(), known, cutoff=0.5)
    hint = f"did you mean {close!r}?" if close else f"choose from: {', '.join(known) or 'none'}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def leaves(options: Any, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted name, field and value of each option."""
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if dataclasses.is_dataclass(value):
            yield from leaves(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field, value


def flatten(options: Any) -> dict[str, Any]:
    """The values by dotted name, as JSON would hold them."""
    return {name: as_json(value) for name, _, value in leaves(options)}


def spelled(value: object) -> str:
    """As `--set` takes it."""
    if isinstance(value, tuple):
        return ",".join(map(spelled, value))
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def updated(options: T, changes: Mapping[str, Any]) -> T:
    """A copy with some options changed. Keys may be dotted, and values may be text from a command line."""
    known = [name for name, _, _ in leaves(options)]
    hints = typing.get_type_hints(type(options))
    values: dict[str, Any] = {}
    for key, value in changes.items():
        head, _, rest = key.partition(".")
        present = values.get(head, getattr(options, head, None))
        if key in known and not rest:
            values[key] = converted(key, value, hints[key], parse_text=True)
        elif key in known or (dataclasses.is_dataclass(present) and not rest and isinstance(value, Mapping)):
            values[head] = updated(present, {rest: value} if rest else value)
        elif dataclasses.is_dataclass(present) and not rest and isinstance(value, type(present)):
            values[head] = value
        else:
            raise unknown("option", key, known)
    changed = dataclasses.replace(options, **values)  # type: ignore[type-var]
    validate(changed)
    return changed


def validate(options: Any) -> None:
    """Refuse a value that is not of its field's type, or lies outside its range."""
    hints = typing.get_type_hints(type(options))
    for field in dataclasses.fields(options):
        value = converted(field.name, getattr(options, field.name), hints[field.name], parse_text=False)
        entries = value if isinstance(value, tuple | list) else [value]
        for (word, limit), entry in itertools.product(field.metadata.get("limits", {}).items(), entries):
            if limit is not None and isinstance(entry, int | float) and not COMPARISONS[word](entry, limit):
                raise InputError(f"{field.name} must be {word} {limit:g}, not {entry!r}")
