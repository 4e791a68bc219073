"""Atomic writes, and reading of the JSON and NumPy files with a check of their format number."""

import io
import json
import numbers
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import InputError, StorageError


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def write_bytes(path: Path, data: bytes | Path, *, parents: bool = False) -> None:
    """Write these bytes, or a copy of this file."""
    partial = partial_name(path)
    try:
        if parents:
            path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            if isinstance(data, Path):
                with data.open("rb") as source:
                    shutil.copyfileobj(source, file)
            else:
                file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        with suppress(OSError):  # some file systems cannot sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


def write_text(path: Path, text: str, *, parents: bool = False) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"), parents=parents)


def as_json(value: Any) -> Any:
    """The value in JSON's own types. What has no such form, as a path has none, becomes its text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, Mapping):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    return str(value)


def packed(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def read_arrays(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except Exception as error:
        raise InputError(f"{path} is missing or damaged: {error}") from error


def read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object")
    return record


def check_format(record: dict[str, Any], newest: int, source: Path) -> None:
    version = record.get("format")
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise InputError(f"{source} is damaged, or was not written by fdrom: it has no valid format number")
    if version > newest:
        raise InputError(f"{source} has format {version}, newer than this fdrom reads ({newest}); upgrade fdrom")
