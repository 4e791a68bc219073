"""Writes the files of a finished run. `result.json` comes last, so a folder that has it is complete."""

import csv
import io
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.history import Iteration
from fdrom.api.plots import png
from fdrom.api.problem import Problem
from fdrom.api.result import Result
from fdrom.base import Array, InputError, StorageError, on_root
from fdrom.base.storage import as_json, packed
from fdrom.models.full.point import FullPoint
from fdrom.runs.case import Case
from fdrom.runs.error_bars import ErrorBars
from fdrom.runs.fields import weights_by_state, write_fields
from fdrom.runs.owned_files import RECORDS, OwnedFiles, numbered
from fdrom.runs.picture_settings import DRAWING
from fdrom.runs.pictures import pictures_of
from fdrom.runs.registry import Study
from fdrom.runs.report import FORMAT, write_report
from fdrom.runs.scene import Scene, at_corners, scene_of
from fdrom.runs.statistics import Named, mean_and_deviation
from fdrom.runs.verified import checked_figures
from fdrom.statement.equations import needs

logger = logging.getLogger("fdrom")

RESERVED = {*RECORDS, "report.html", "history.csv"}


def write_outputs(
    path: Path, case: Case, study: Study, result: Result, point: FullPoint, weights: Array | None, bars: ErrorBars
) -> Result:
    """Returns the result with what the plugin has verified. The first member of an ensemble writes them."""
    members = study.problem.members
    statistics = mean_and_deviation(study.problem, point)
    with members.agreeing():
        if members.is_first:
            result = _write_outputs(path, case, study, result, point, weights, statistics, bars)
    return members.from_first(result)


def _write_outputs(
    path: Path,
    case: Case,
    study: Study,
    result: Result,
    point: FullPoint,
    weights: Array | None,
    statistics: Named,
    bars: ErrorBars,
) -> Result:
    comm = study.problem.comm
    notes = [*study.notes, *study.problem.warnings]

    def optional(what: str, action: Any) -> Any:
        """A picture that fails must not cost the result."""
        try:
            return action()
        except StorageError:
            raise
        except Exception as error:
            notes.append(f"{what} could not be written: {type(error).__name__}: {error}")
            logger.warning("%s", notes[-1])
            return None

    sample = None if weights is None else _sample(study.problem, weights)
    equations = _equations(study.problem, weights)
    optional(
        "The fields for ParaView",
        lambda: write_fields(path, study.problem, point, weights, statistics + bars.deviations),
    )
    shown = statistics or study.problem.shown_states
    scene = optional(
        "The pictures of the fields", lambda: scene_of(study.problem, point, shown, bars.deviations + bars.draws)
    )
    if (verify := study.verify) is not None:
        result = replace(result, verified=optional("The verification", lambda: checked_figures(verify())) or {})
    files = optional("The plugin's files", study.files) or {}

    def write() -> None:
        owned = OwnedFiles(path)

        def put(wanted: str, data: str | bytes) -> str:
            if (name := owned.write(wanted, data)) != wanted:
                notes.append(f"{wanted} may be yours, and was left alone; this run's is {name}.")
                logger.warning("%s", notes[-1])
            return name

        pictures = optional("The plugin's files", lambda: _write_files(put, files)) or []
        pictures += optional("The pictures of the fields", lambda: _write_scene(put, scene, study, files)) or []
        put("history.csv", history_csv(result))
        extras = {
            "title": case.name,
            "notes": notes,
            "pictures": pictures,
            "sample": sample is not None,
            "equations": equations,
        }
        if sample is not None:
            put("sample.npz", packed(sample))
        put("extras.json", json.dumps({"format": FORMAT} | as_json(extras), indent=1))
        optional("The report", lambda: write_report(owned, result))
        put("result.json", json.dumps(result.to_record(), indent=1))

    on_root(comm, write)
    return result


def _equations(problem: Problem, weights: Array | None) -> list[dict[str, Any]]:
    """The rows of the report's table."""
    names = dict(zip(problem.states, problem.state_names, strict=True))
    rows = []
    by_state = {} if weights is None else weights_by_state(problem, weights)
    for equation in problem.equations:
        state = equation.state
        read = [names[other.state] for other in needs(equation, problem.equations)]
        cells = problem.comm.allreduce(int(np.count_nonzero(by_state[state].dat.data_ro))) if by_state else None
        unknowns = int(problem.forms.layout_of(state).starts[-1])
        rows.append({"state": names[state], "name": equation.name, "unknowns": unknowns, "reads": read, "cells": cells})
    return rows


def history_csv(result: Result) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [field.name for field in fields(Iteration)], lineterminator="\n")
    writer.writeheader()
    writer.writerows(map(vars, result.history))
    return text.getvalue()


def _write_files(put: Callable[[str, str | bytes], str], files: Mapping[str, Any]) -> list[str]:
    """Returns the pictures' names."""
    pictures = []
    for name, content in files.items():
        if Path(name).name != name or name.startswith(".") or name in RESERVED:
            raise InputError(f"{name!r} is not a plain file name, or is one of fdrom's own")
        if hasattr(content, "savefig"):
            pictures.append(put(name, png(content)))
        else:
            put(name, content if isinstance(content, str) else bytes(content))
    return pictures


def _write_scene(
    put: Callable[[str, str | bytes], str], scene: Scene | None, study: Study, taken: Mapping[str, Any]
) -> list[str]:
    """Returns the pictures' names, which give way to those that the plugin has `taken`."""
    if scene is None:
        return []
    names = []
    for wanted, figure in pictures_of(scene, study.problem.time is not None).items():
        free = next(name for name in numbered(wanted) if name not in taken)
        names.append(put(free, png(figure)))
    return names


def _sample(problem: Problem, weights: Array) -> dict[str, Any] | None:
    """On the first rank, the corners of the sampled cells, and of as many others as a picture can show."""
    mesh = problem.mesh
    comm = problem.comm
    forms = problem.forms
    corners = at_corners(problem, fd.SpatialCoordinate(mesh))
    cells = forms.entities("cell")
    chosen = np.any([weights[cells.dofs(forms.cells, n)[:, 0]] > 0 for n in range(len(forms.states))], axis=0)
    shown = np.random.default_rng(0).random(len(cells)) * comm.allreduce(len(cells)) < DRAWING.most_cells
    shown |= chosen & (comm.allreduce(int(chosen.sum())) < DRAWING.most_cells)
    parts = comm.gather((corners[shown].astype(np.float32), chosen[shown]))
    if parts is None:
        return None
    return {"corners": np.vstack([p[0] for p in parts]), "chosen": np.concatenate([p[1] for p in parts])}
