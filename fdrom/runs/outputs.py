"""The files of a finished run. `result.json` comes last, so a folder that has it is complete."""

import csv
import html
import io
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.history import Iteration
from fdrom.api.plots import png
from fdrom.api.problem import Problem
from fdrom.api.result import Result
from fdrom.base import Array, InputError, StorageError, on_root
from fdrom.base.storage import packed
from fdrom.base.text import distinct
from fdrom.runs.case import Case
from fdrom.runs.registry import Study
from fdrom.runs.report import FORMAT, write_report
from fdrom.runs.written import RECORDS, Written, numbered
from fdrom.statement.dependence import is_uniform
from fdrom.statement.equations import needs
from fdrom.statement.spaces import discontinuous, has_cell_values

logger = logging.getLogger("fdrom")

MOST_DRAWN_CELLS = 30_000
RESERVED = {*RECORDS, "report.html", "history.csv"}


def write_outputs(path: Path, case: Case, study: Study, result: Result, weights: Array | None) -> None:
    comm, notes = study.problem.comm, [*study.notes, *study.problem.warnings]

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
    optional("The fields for ParaView", lambda: _write_fields(path, study.problem, weights))
    files = optional("The plugin's files", study.files) or {}

    def write() -> None:
        written = Written(path)

        def put(wanted: str, data: str | bytes) -> str:
            if (name := written.write(wanted, data)) != wanted:
                notes.append(f"{wanted} is not fdrom's file, and was left alone; this run's is {name}.")
                logger.warning("%s", notes[-1])
            return name

        written.inherit(case.plugin, files)
        pictures = optional("The plugin's files", lambda: _write_files(put, files)) or []
        put("history.csv", history_csv(result))
        extras = {"title": case.name, "notes": notes, "pictures": pictures, "sample": sample is not None}
        extras["equations"] = equations
        if sample is not None:
            put("sample.npz", packed(sample))
        put("extras.json", json.dumps({"format": FORMAT} | extras, indent=1))
        write_report(written, result)
        put("result.json", json.dumps(result.to_record(), indent=1))

    on_root(comm, write)


def _equations(problem: Problem, weights: Array | None) -> list[dict[str, Any]]:
    """The rows of the report's table."""
    names, rows = dict(zip(problem.states, problem.state_names, strict=True)), []
    by_state = {} if weights is None else _weights(problem, weights)
    for equation in problem.equations:
        state, read = equation.state, [names[other.state] for other in needs(equation, problem.equations)]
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


def _write_fields(path: Path, problem: Problem, weights: Array | None) -> None:
    from firedrake.output import VTKFile

    named = list(zip(map(_as_array_name, problem.state_names), problem.states, strict=True)) + [
        (f"control_{number}", control.coefficient)
        for number, control in enumerate(problem.controls)
        if not is_uniform(control.coefficient) and control.coefficient is not problem.mesh.coordinates
    ]
    if weights is not None:
        by_state = _weights(problem, weights)
        named += [
            ("weights" + f"_{name}" * (len(by_state) > 1), by_state[state]) for name, state in named[: len(by_state)]
        ]
    functions = [piece for name, function in named for piece in _pieces(name, function)]
    for function, name in zip(functions, distinct(function.name() for function in functions), strict=True):
        function.rename(name)
    comm = problem.comm
    names = on_root(comm, lambda: _reserve_fields(Written(path), comm.size))
    VTKFile(str(path / names[0]), comm=comm).write(*functions)
    comm.barrier()
    on_root(comm, lambda: Written(path).adopt(names))


def _as_array_name(name: str) -> str:
    """Firedrake's writer puts a name into XML as it is, and in ASCII."""
    return html.escape(" ".join(name.split())).encode("ascii", "xmlcharrefreplace").decode() or "state"


def _weights(problem: Problem, weights: Array) -> dict[fd.Function, fd.Function]:
    """For each of the problem's states, the cells' weights in its equation."""
    forms, function = problem.forms, fd.Function(problem.forms.cells.space)
    forms.cells.write(function, weights)
    by_state = dict(zip(forms.states, function.subfunctions, strict=True))
    return {state: by_state[state] for state in problem.states}


def _reserve_fields(written: Written, ranks: int) -> list[str]:
    """The names of the files that Firedrake's writer will make, none of which is a user's."""
    endings = [".vtu"] if ranks == 1 else [".pvtu", *(f"_{rank}.vtu" for rank in range(ranks))]
    sets = ([f"{stem}.pvd", *(f"{stem}/{stem}_0{ending}" for ending in endings)] for stem in numbered("fields"))
    names = next(names for names in sets if all(map(written.may_write, names)))
    if names[0] != "fields.pvd":
        logger.warning("The fields are in %s, as files that are not fdrom's have their usual names.", names[0])
    written.announce(names)
    return names


def _pieces(name: str, function: fd.Function) -> list[Any]:
    """Each field of a function; and each component of a vector that is too long for VTK."""
    pieces, parts = [], function.subfunctions
    for number, part in enumerate(parts):
        label = f"{name}_{number}" if len(parts) > 1 else name
        if is_uniform(part) or not has_cell_values(part.function_space()):
            continue
        if max(part.ufl_shape, default=0) <= 3 and len(part.ufl_shape) <= 2:
            pieces.append(fd.Function(part, name=label))
        else:
            count = part.function_space().block_size
            scalar = part.function_space().sub(0).collapse()
            columns = part.dat.data_ro.reshape(-1, count).T
            pieces += [fd.Function(scalar, name=f"{label}_{i}") for i in range(count)]
            for piece, values in zip(pieces[-count:], columns, strict=True):
                piece.dat.data_wo[:] = values
    return pieces


def _sample(problem: Problem, weights: Array) -> dict[str, Any] | None:
    """On the first rank, the corners of the sampled cells, and of as many others as a picture can show."""
    mesh, comm, forms = problem.mesh, problem.comm, problem.forms
    space = discontinuous(mesh, 1, vector=True)
    points, cells = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)), forms.entities("cell")
    layout = forms.layout_of(points)
    corners = layout.read_ghosted(points)[cells.dofs(layout)]
    corners = corners.reshape(len(cells), corners.shape[1] // space.block_size, space.block_size)
    chosen = np.any([weights[cells.dofs(forms.cells, n)[:, 0]] > 0 for n in range(len(forms.states))], axis=0)
    shown = np.random.default_rng(0).random(len(cells)) * comm.allreduce(len(cells)) < MOST_DRAWN_CELLS
    shown |= chosen & (comm.allreduce(int(chosen.sum())) < MOST_DRAWN_CELLS)
    parts = comm.gather((corners[shown].astype(np.float32), chosen[shown]))
    return parts and {"corners": np.vstack([p[0] for p in parts]), "chosen": np.concatenate([p[1] for p in parts])}
