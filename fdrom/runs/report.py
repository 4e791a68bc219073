"""`report.html`: one page with its pictures inside, drawn from the stored files alone."""

import base64
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from fdrom.api import plots, summary
from fdrom.api.result import Result
from fdrom.base import InputError
from fdrom.base.storage import check_format, read_arrays, read_json
from fdrom.runs.owned_files import OwnedFiles
from fdrom.runs.verified import table_of

FORMAT = 1
EQUATION: dict[str, Any] = {"state": str, "name": str | None, "unknowns": int, "reads": list, "cells": int | None}


def write_report(owned: OwnedFiles, result: Result) -> Path:
    folder = owned.folder
    extras = _extras(folder)
    own = {name: _picture(folder, name) for name in extras["pictures"]}
    sample = None
    if extras["sample"]:
        arrays = read_arrays(folder / "sample.npz")
        sample = _embedded(plots.png(plots.sampled_cells(arrays["corners"], arrays["chosen"])))
    template = resources.files("fdrom.runs").joinpath("report.html").read_text(encoding="utf-8")
    tables: dict[str, Any] = {"times": sorted(result.times.items(), key=lambda item: -item[1])}
    try:
        tables["controls"] = [summary.CONTROL_HEADER, *summary.control_rows(result.control_table, by_entry=False)]
        tables["entries"] = [summary.CONTROL_HEADER, *summary.control_rows(result.control_table)]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the table of controls in {folder / 'result.json'} is damaged: {error!r}") from error
    tables["route"] = summary.route(result.method, result.model, result.history)
    limits = (result.constraint_names, result.constraint_bounds, result.constraints, result.multipliers)
    tables["constraints"] = [summary.CONSTRAINT_HEADER, *summary.constraint_rows(*limits)]
    tables["equations"], verified = extras.get("equations", []), table_of(result.verified)
    pictures = {"convergence": _embedded(plots.png(result.plot())), "pictures": own, "sample": sample}
    try:
        timed = plots.over_time(result.series, result.controls, result.constraint_names, result.constraint_bounds)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the series in {folder / 'result.json'} are damaged: {error!r}") from error
    pictures["over_time"] = timed and _embedded(plots.png(timed))
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        result=result, title=extras["title"], notes=extras["notes"], verified=verified, **tables, **pictures
    )
    return folder / owned.write("report.html", page)


def _extras(folder: Path) -> dict[str, Any]:
    """A result saved from Python has none."""
    plain: dict[str, Any] = {"title": folder.resolve().name, "notes": [], "pictures": [], "sample": False}
    file = folder / "extras.json"
    if not file.exists():
        return plain
    extras = read_json(file)
    check_format(extras, FORMAT, file)
    if any(not isinstance(extras.get(key), type(value)) for key, value in plain.items()):
        raise InputError(f"{file} is damaged")
    equations = extras.get("equations", [])  # release 0.1 has none
    if not isinstance(equations, list) or not all(map(_is_equation, equations)):
        raise InputError(f"{file} is damaged")
    return extras


def _is_equation(row: Any) -> bool:
    return isinstance(row, dict) and all(isinstance(row.get(key, ...), kind) for key, kind in EQUATION.items())


def _picture(folder: Path, name: Any) -> str:
    try:
        return _embedded((folder / Path(str(name)).name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the picture {folder / str(name)}: {error.strerror}") from error


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
