"""Knows fdrom's files by their content, in a folder without a list: that of release 0.1, or of `Result.save`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fdrom.base import InputError
from fdrom.base.storage import read_json

KEYS = {
    "result.json": {"format", "converged", "initial_objective", "history"},
    "run.json": {"format", "case", "inputs"},
    "checkpoint.json": {"format", "sha256", "content"},
    "extras.json": {"format", "title", "notes", "pictures", "sample"},
}
MARKS = {"history.csv": b"iteration,objective,violation,optimality,full_solves,", "report.html": b"<title>fdrom: "}


def recognised(folder: Path) -> list[str]:
    names = dict.fromkeys(_names(folder))
    return [name for name in names if ".." not in name.split("/") and name[:1] != "/" and (folder / name).is_file()]


def finished_plugin(folder: Path) -> str | None:
    case = _record(folder, "run.json").get("case") if _record(folder, "extras.json") else None
    return case.get("plugin") if isinstance(case, dict) else None


def _names(folder: Path) -> Iterator[str]:
    records = {name: _record(folder, name) for name in KEYS}
    yield from (name for name, record in records.items() if record)
    yield from (name for name, mark in MARKS.items() if mark in _start(folder / name))
    if records["run.json"]:  # then the other records are that run's, even if damaged
        yield from (*KEYS, "sample.npz")
    yield from _strings(records["run.json"].get("inputs"), values=True)
    content = records["checkpoint.json"].get("content")
    yield from _strings(content.get("files") if isinstance(content, dict) else None)
    if records["extras.json"]:
        yield from _strings(records["extras.json"]["pictures"])
        if re.search(rb'file="fields/fields_0\.p?vtu"', _start(folder / "fields.pvd")):
            pieces = (f"fields/{file.name}" for file in (folder / "fields").glob("fields_0*"))
            yield from ("fields.pvd", *(name for name in pieces if re.fullmatch(r".*_0(_\d+)?\.p?vtu", name)))
    runs = _record(folder, "compare.json").values()
    if runs and all(isinstance(run, dict) and {"format", "goals", "repeats"} <= set(run) for run in runs):
        yield from ("compare.json", "compare.png", "compare.txt")


def _record(folder: Path, name: str) -> dict[str, Any]:
    try:
        record = read_json(folder / name)
    except InputError:
        return {}
    return record if KEYS.get(name, set()) <= set(record) else {}


def _strings(members: Any, values: bool = False) -> list[str]:
    members = members.values() if values and isinstance(members, dict) else members if members else ()
    return [name for name in members if isinstance(name, str)] if hasattr(members, "__iter__") else []


def _start(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(1000)
    except OSError:
        return b""
