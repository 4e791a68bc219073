"""pyadjoint's own gradients of a problem's integrals, from a private tape."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint import compute_derivative
from firedrake.petsc import PETSc

from fdrom.base import Array
from fdrom.elements.rules import in_force
from fdrom.solvers.system import System
from fdrom.statement.boundary import boundary_data, with_data
from fdrom.statement.dependence import hides_geometry, terminals
from fdrom.statement.spaces import is_real

LARGEST_LU = 50_000  # unknowns, past which a user's iterative solver is likely to be needed
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}  # which then takes null pivots
LU = {"snes_type": "ksponly", "mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"} | MUMPS


class NotComparable(Exception):
    """pyadjoint cannot differentiate this problem, or would leave a term out."""


def taped_gradients(system: System) -> Array:
    """A row for each integral, at the installed state and controls."""
    problem, mesh = system.problem, system.problem.mesh
    forms = [_with_rules(problem.residual, problem.form_compiler_parameters), *problem.outputs.forms]
    _refuse_blind_spots(system, forms)
    # pyadjoint differentiates by functions alone, so a constant becomes one in the R space for each entry.
    real, stand_ins, leaves = fd.FunctionSpace(mesh, "R", 0), {}, []
    for terminal in system.controls.terminals:
        if isinstance(terminal, fd.Constant):
            leaves.append([fd.Function(real, val=value) for value in terminal.values()])
            shape = terminal.ufl_shape
            entries = np.fromiter(leaves[-1], object).reshape(shape).tolist()
            stand_ins[terminal] = ufl.as_tensor(entries) if shape else entries
        else:
            leaves.append([fd.Function(terminal.function_space()) if terminal is mesh.coordinates else terminal])
    data = [ufl.replace(boundary_data(condition), stand_ins) for condition in problem.bcs]
    forms = [ufl.replace(form, stand_ins) for form in forms]
    functions = {t for expression in (*forms, *data) for t in terminals(expression) if isinstance(t, fd.Function)}

    with _private_tape({mesh, mesh.coordinates, *functions}) as tape:
        controls = [pyadjoint.Control(leaf) for group in leaves for leaf in group]
        for terminal, group in zip(system.controls.terminals, leaves, strict=True):
            if terminal is mesh.coordinates:
                mesh.coordinates.assign(mesh.coordinates + group[0])
        conditions = [
            with_data(old, fd.Function(old.function_space().collapse()).interpolate(value))
            for old, value in zip(problem.bcs, data, strict=True)
        ]
        try:
            fd.solve(forms[0] == 0, problem.state, conditions, **_solver_arguments(system))
            integrals = [fd.assemble(form) for form in forms[1:]]
            pyadjoint.pause_annotation()
            derivatives = [compute_derivative(value, controls, tape=tape) for value in integrals]
        except (fd.ConvergenceError, PETSc.Error) as error:
            raise NotComparable("pyadjoint's solver fails on the equation or on its adjoint") from error
        return np.array([_flat(system, leaves, derivative) for derivative in derivatives])


def _with_rules(form: ufl.Form, parameters: Any) -> ufl.Form:
    """pyadjoint leaves compiler parameters out of its derivatives, but not a measure's."""
    given = in_force(parameters)
    return ufl.Form([i.reconstruct(metadata=given | i.metadata()) for i in form.integrals()]) if given else form


def _solver_arguments(system: System) -> dict[str, Any]:
    """pyadjoint drops an `appctx` from its adjoint solve, and Firedrake's multigrid cannot follow a shape."""
    problem = system.problem
    is_large = problem.state.function_space().dim() > LARGEST_LU
    is_plain = is_large and system.choice.kind == "krylov"
    iterative = system.choice.assembled | {"snes_type": "ksponly", "ksp_rtol": 1e-11}
    parameters = iterative if is_plain and iterative.get("ksp_type") != "preonly" else LU
    null_spaces = dict.fromkeys(("nullspace", "transpose_nullspace"), problem.nullspace)
    return {"solver_parameters": parameters, "near_nullspace": problem.near_nullspace} | null_spaces


def _refuse_blind_spots(system: System, forms: list[ufl.Form]) -> None:
    if any(is_real(space) for space in system.layout.fields):
        raise NotComparable("pyadjoint's solve cannot factorize a state with an R block")
    if system.null.has_unlike_sides:
        raise NotComparable("pyadjoint does not exchange the two null spaces in its adjoint solve")
    if system.problem.moves_its_mesh:
        if any(hides_geometry(form) for form in forms):
            raise NotComparable("pyadjoint leaves out how cell sizes change with the shape")
        if system.lifting.moves_with_shape:
            raise NotComparable("pyadjoint leaves out how boundary data change with the shape")


@contextmanager
def _private_tape(touched: set[Any]) -> Iterator[Any]:
    """Each object gets a fresh place on a new tape, and afterwards has its old one again."""
    places = {item: item.block_variable for item in touched}
    fresh = [item.create_block_variable() for item in touched]
    try:
        with pyadjoint.set_working_tape() as tape:
            pyadjoint.continue_annotation()
            yield tape
    finally:
        pyadjoint.pause_annotation()
        fresh.clear()
        for item, place in places.items():
            item.block_variable = place


def _flat(system: System, leaves: list[list[fd.Function]], derivatives: list[fd.Cofunction]) -> Array:
    remaining, gradients = iter(derivatives), {}
    for terminal, group in zip(system.controls.terminals, leaves, strict=True):
        parts = [(system.forms.layout_of(leaf), next(remaining)) for leaf in group]
        gradients[terminal] = np.concatenate([np.pad(at.read(part), (0, at.size - at.owned)) for at, part in parts])
    return system.controls.pull_back(gradients)
