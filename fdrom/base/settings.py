"""Typed, frozen dataclasses of options: their fields, their checks, and setting them from text."""

import dataclasses
import math
import numbers
import operator
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from fdrom.base.errors import InputError
from fdrom.base.hints import nearest
from fdrom.base.storage import as_json

T = TypeVar("T")
COMPARISONS = {"at least": operator.ge, "at most": operator.le, "above": operator.gt, "below": operator.lt}
WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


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
    """As JSON would hold them."""
    return {name: as_json(value) for name, _, value in leaves(options)}


def updated(options: T, changes: Mapping[str, Any]) -> T:
    """A copy with some options changed. Keys may be dotted, and values may be text from a command line."""
    known = [name for name, _, _ in leaves(options)]
    hints = typing.get_type_hints(type(options))
    values: dict[str, Any] = {}
    for key, value in changes.items():
        head, _, rest = key.partition(".")
        present = values.get(head, getattr(options, head, None))
        if key in known and not rest:
            values[key] = _converted(key, value, hints[key])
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
    hints = typing.get_type_hints(type(options))
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if not _fits(value, hints[field.name]):
            raise InputError(f"{field.name} must be {_describe(hints[field.name])}, not {value!r}")
        for word, limit in field.metadata.get("limits", {}).items():
            for entry in value if isinstance(value, tuple | list) else [value]:
                if limit is not None and entry is not None and not COMPARISONS[word](entry, limit):
                    raise InputError(f"{field.name} must be {word} {limit:g}, not {entry!r}")


def _entry_type(hint: Any) -> Any:
    """Of a tuple of any length; otherwise None."""
    arguments = typing.get_args(hint)
    return arguments[0] if typing.get_origin(hint) is tuple and arguments[1:] == (...,) else None


def _choices(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)


def _fits(value: Any, hint: Any) -> bool:
    if len(_choices(hint)) > 1:
        return any(_fits(value, choice) for choice in _choices(hint))
    if typing.get_origin(hint) is Literal:
        return value in typing.get_args(hint)
    if entry := _entry_type(hint):
        return isinstance(value, tuple | list) and all(_fits(own, entry) for own in value)
    if hint is bool:
        return isinstance(value, bool | np.bool_)
    if hint in (int, float):
        kind = numbers.Integral if hint is int else numbers.Real
        return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]
    return hint is Any or isinstance(value, typing.get_origin(hint) or hint)


def _describe(hint: Any) -> str:
    if typing.get_origin(hint) is Literal:
        return "one of " + ", ".join(map(str, typing.get_args(hint)))
    if len(_choices(hint)) > 1:
        return " or ".join(map(_describe, _choices(hint)))
    if entry := _entry_type(hint):
        return f"a list, each entry {_describe(entry)}"
    names = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text", type(None): "none"}
    return names.get(hint, getattr(hint, "__name__", str(hint)))


def _converted(name: str, value: Any, hint: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and hint is not np.ndarray:
        value = value.tolist()
    if isinstance(value, str):
        if value.strip().lower() == "none" and type(None) in _choices(hint):
            return None
        for choice in _choices(hint):
            try:
                candidate = _parsed(value, choice)
            except (KeyError, ValueError):
                continue
            if _fits(candidate, choice):
                return candidate
    if not _fits(value, hint):
        raise InputError(f"{name} must be {_describe(hint)}, not {value!r}")
    return tuple(value) if isinstance(value, list) and any(map(_entry_type, _choices(hint))) else value


def _parsed(text: str, hint: Any) -> Any:
    if typing.get_origin(hint) is Literal:
        return {str(choice): choice for choice in typing.get_args(hint)}[text.strip()]
    if entry := _entry_type(hint):
        inside = text.strip()[1:-1] if text.strip()[:1] + text.strip()[-1:] in ("[]", "()") else text
        return tuple(_parsed(word, entry) for word in inside.split(","))
    if hint is bool:
        return WORDS[text.strip().lower()]
    return hint(text) if hint in (int, float, Path) else text
