"""Writes the fields for ParaView: one set, or a series over the time steps."""

import html
import logging
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.problem import Problem
from fdrom.base import Array, on_root
from fdrom.base.text import distinct
from fdrom.models.full.point import FullPoint
from fdrom.runs.owned_files import OwnedFiles, numbered
from fdrom.runs.picture_settings import DRAWING
from fdrom.runs.statistics import Named
from fdrom.statement.dependence import is_uniform
from fdrom.statement.names import control_name, given_name, is_drawn, named_fields
from fdrom.statement.spaces import has_cell_values
from fdrom.statement.transfers import seen_on

logger = logging.getLogger("fdrom")


def write_fields(path: Path, problem: Problem, point: FullPoint, weights: Array | None, more: Named) -> None:
    """Of a long trajectory, only some steps at even intervals; and only the last scenario. `more` are added."""
    from firedrake.output import VTKFile

    comm = problem.comm
    time = problem.time
    steps = [1] if time is None else _frames(time.count)
    numbering = point.system.numbering
    names = on_root(comm, lambda: _reserve_fields(OwnedFiles(path), comm.size, len(steps)))
    file = VTKFile(str(path / names[0]), comm=comm)
    try:
        for n in steps:
            point.solve.instant(numbering.before(point.last.number, numbering.steps - n)).install()
            file.write(*_functions(problem, weights, more), **({} if time is None else {"time": float(time.times[n])}))
    finally:
        point.system.install(point.u, point.x)
    comm.barrier()
    on_root(comm, lambda: OwnedFiles(path).confirm(names))


def _frames(count: int) -> list[int]:
    return np.unique(np.linspace(0, count, DRAWING.most_frames).round().astype(int)).tolist()


def _functions(problem: Problem, weights: Array | None, more: Named) -> list[fd.Function]:
    named = (
        problem.shown_states
        + more
        + _of_each_scenario(problem)
        + [
            (control_name(control, problem.mesh) or f"control_{number}", control.coefficient)
            for number, control in enumerate(problem.controls)
            if is_drawn(control, problem.mesh)
        ]
    )
    if weights is not None:
        by_state = weights_by_state(problem, weights)
        for name, state in zip(problem.state_names, problem.states, strict=True):
            named.append((f"weights_{name}" if len(by_state) > 1 else "weights", by_state[state]))
    functions = [piece for name, function in named for piece in _pieces(name, function, problem.mesh)]
    for function, name in zip(functions, distinct(function.name() for function in functions), strict=True):
        function.rename(name)
    return functions


def _of_each_scenario(problem: Problem) -> Named:
    """The user's functions for them, if those have names and are few."""
    few = [functions for functions in problem.scenario_states.values() if len(functions) <= DRAWING.most_scenarios]
    return [
        (name, own) for functions in few for own in functions if (name := given_name(own)) and own not in problem.states
    ]


def _as_array_name(name: str) -> str:
    """Firedrake's writer puts a name into XML as it is, and in ASCII."""
    return html.escape(" ".join(name.split())).encode("ascii", "xmlcharrefreplace").decode() or "state"


def weights_by_state(problem: Problem, weights: Array) -> dict[fd.Function, fd.Function]:
    """For each of the problem's states, the cells' weights in its equation, or in the last piece of that."""
    forms = problem.forms
    function = fd.Function(forms.cells.space)
    forms.cells.write(function, weights)
    by_state = dict(zip(forms.states, function.subfunctions, strict=True))
    return {state: by_state[forms.pieces[state][-1].equation.state] for state in problem.states}


def _reserve_fields(owned: OwnedFiles, ranks: int, frames: int) -> list[str]:
    """The names of the files that Firedrake's writer will make, none of which is a user's."""
    endings = [".vtu"] if ranks == 1 else [".pvtu", *(f"_{rank}.vtu" for rank in range(ranks))]
    endings = [f"_{frame}{ending}" for frame in range(frames) for ending in endings]
    sets = ([f"{stem}.pvd", *(f"{stem}/{stem}{ending}" for ending in endings)] for stem in numbered("fields"))
    names = next(names for names in sets if all(map(owned.may_write, names)))
    if names[0] != "fields.pvd":
        logger.warning("The fields are in %s, as files that may be yours have their usual names.", names[0])
    owned.reserve(names)
    return names


def _pieces(name: str, function: fd.Function, mesh: fd.MeshGeometry) -> list[Any]:
    """Each field of a function; and each component of a vector that is too long for VTK."""
    pieces = []
    for field_name, part in named_fields(name, function):
        label = _as_array_name(field_name)
        if is_uniform(part) or not has_cell_values(part.function_space()):
            continue
        part = seen_on(mesh, part)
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
