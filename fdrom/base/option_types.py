"""Checks and converts the value of one option against its type annotation, with pydantic."""

import dataclasses
import types
import typing
from contextlib import suppress
from functools import cache
from typing import Any, Literal

import numpy as np

from fdrom.base.errors import InputError

WORDS = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text", types.NoneType: "none"}


def converted(name: str, value: Any, hint: Any, *, parse_text: bool) -> Any:
    """The value as the first alternative of `hint` that it fits. With `parse_text`, "0.5" fits a float."""
    is_text = parse_text and isinstance(value, str)
    if is_text and value.strip().lower() == "none" and types.NoneType in _alternatives(hint):
        return None
    for alternative in _alternatives(hint):
        given = _from_text(value, alternative) if is_text else _from_python(value, alternative)
        with suppress(ValueError):  # pydantic's ValidationError is one
            return _adapter(alternative).validate_python(given, strict=not is_text)
    raise InputError(f"{name} must be {_described(hint)}, not {value!r}")


@cache
def _adapter(hint: Any) -> Any:
    import pydantic  # loaded late, as it takes twice as long as the rest of `import fdrom`

    if dataclasses.is_dataclass(hint):  # a group of options
        return pydantic.TypeAdapter(pydantic.InstanceOf[hint])  # type: ignore[misc, valid-type]
    return pydantic.TypeAdapter(hint, config={"allow_inf_nan": False, "arbitrary_types_allowed": True})


def _alternatives(hint: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
    return typing.get_args(hint) if is_union else (hint,)


def _from_text(text: str, hint: Any) -> Any:
    """A list is written with commas, perhaps in brackets, and a choice by its name."""
    bare = text.strip()
    if typing.get_origin(hint) is Literal:
        return {str(choice): choice for choice in typing.get_args(hint)}.get(bare, text)
    if typing.get_origin(hint) is tuple:
        has_brackets = bare[:1] + bare[-1:] in ("[]", "()")
        words = (bare[1:-1] if has_brackets else bare).split(",")
        return [_from_text(word, typing.get_args(hint)[0]) for word in words]
    return bare if hint is bool else text


def _from_python(value: Any, hint: Any) -> Any:
    """NumPy's values stand for Python's, and a list for a tuple."""
    kind = typing.get_origin(hint) or hint
    if isinstance(value, np.ndarray | np.generic) and kind is not np.ndarray:
        value = value.tolist()
    if kind is tuple and isinstance(value, list | tuple):
        return tuple(_from_python(entry, Any) for entry in value)
    return value


def _described(hint: Any) -> str:
    arguments = typing.get_args(hint)
    if len(_alternatives(hint)) > 1:
        return " or ".join(map(_described, arguments))
    if typing.get_origin(hint) is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if typing.get_origin(hint) is tuple and arguments[1:] == (...,):
        return f"a list, each entry {_described(arguments[0])}"
    return WORDS.get(hint, getattr(hint, "__name__", str(hint)))
