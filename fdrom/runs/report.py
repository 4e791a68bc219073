"""`report.html`: one page with its pictures inside, drawn from the stored files alone."""

import base64
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from fdrom.api import plots, summary
from fdrom.api.result import Result
from fdrom.base import InputError
from fdrom.base.storage import check_format, read_arrays, read_json
from fdrom.runs.owned_files import OwnedFiles
from fdrom.runs.verified import table_of

FORMAT = 1
WORST_SHOWN = 5
DAMAGE = (AttributeError, LookupError, TypeError, ValueError)  # what a record of the wrong shape raises
EQUATION: dict[str, Any] = {"state": str, "name": str | None, "unknowns": int, "reads": list, "cells": int | None}


def write_report(owned: OwnedFiles, result: Result) -> Path:
    folder = owned.folder
    extras = _extras(folder)
    template = resources.files("fdrom.runs").joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        result=result,
        title=extras["title"],
        notes=extras["notes"],
        equations=extras.get("equations", []),
        **_tables(result, folder),
        **_pictures(result, folder, extras),
        scenarios=_scenarios(result.scenarios, folder),
        error_bars=_error_bars(result.error_bars, folder),
    )
    return folder / owned.write("report.html", page)


def _tables(result: Result, folder: Path) -> dict[str, Any]:
    try:
        controls = summary.control_rows(result.control_table, by_entry=False)
        entries = summary.control_rows(result.control_table)
    except DAMAGE as error:
        raise InputError(f"the table of controls in {folder / 'result.json'} is damaged: {error!r}") from error
    constraints = summary.constraint_rows(
        result.constraint_names, result.constraint_bounds, result.constraints, result.multipliers
    )
    return {
        "route": summary.route(result.method, result.model, result.history),
        "controls": [summary.CONTROL_HEADER, *controls],
        "entries": [summary.CONTROL_HEADER, *entries],
        "constraints": [summary.CONSTRAINT_HEADER, *constraints],
        "verified": table_of(result.verified),
        "times": sorted(result.times.items(), key=lambda item: -item[1]),
    }


def _pictures(result: Result, folder: Path, extras: dict[str, Any]) -> dict[str, Any]:
    stored = {name: _picture(folder, name) for name in extras["pictures"]}
    sample = None
    if extras["sample"]:
        arrays = read_arrays(folder / "sample.npz")
        sample = _embedded(plots.png(plots.sampled_cells(arrays["corners"], arrays["chosen"])))
    try:
        over_time = plots.over_time(result.series, result.controls, result.constraint_names, result.constraint_bounds)
    except DAMAGE as error:
        raise InputError(f"the series in {folder / 'result.json'} are damaged: {error!r}") from error
    return {
        "convergence": _embedded(plots.png(result.plot())),
        "pictures": stored,
        "sample": sample,
        "over_time": None if over_time is None else _embedded(plots.png(over_time)),
    }


def _scenarios(scenarios: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    try:
        if not scenarios.get("quantities"):
            return None
        rows = [["quantity", "mean", "deviation", "least", "largest", "the scenarios with the largest values"]]
        for quantity in scenarios["quantities"]:
            values = np.array(quantity["after"])
            mean = np.average(values, weights=scenarios["weights"])
            deviation = np.sqrt(np.average((values - mean) ** 2, weights=scenarios["weights"]))
            figures = [f"{number:.5g}" for number in (mean, deviation, values.min(), values.max())]
            rows.append([quantity["name"], *figures, ", ".join(map(str, np.argsort(-values)[:WORST_SHOWN]))])
        picture = _embedded(plots.png(plots.distributions(scenarios)))
        return {"count": len(scenarios["weights"]), "rows": rows, "picture": picture}
    except DAMAGE as error:
        raise InputError(f"the scenarios in {folder / 'result.json'} are damaged: {error!r}") from error


def _error_bars(bars: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    try:
        if not bars or "eigenvalues" not in bars:
            return {"doubts": list(bars["doubts"]), "spectrum": None} if bars else None
        rows = [[name, f"{value:.6g}", f"{deviation:.3g}"] for name, value, deviation in bars["predictions"]]
        return {
            "doubts": list(bars["doubts"]),
            "draws": int(bars["draws"]),
            "controls": [list(row) for row in bars["controls"]],
            "predictions": [["prediction", "value", "deviation"], *rows],
            "spectrum": _embedded(plots.png(plots.spectrum(np.array(bars["eigenvalues"], dtype=float)))),
        }
    except DAMAGE as error:
        raise InputError(f"the error bars in {folder / 'result.json'} are damaged: {error!r}") from error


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
