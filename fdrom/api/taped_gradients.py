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
from ufl.core.expr import Expr

from fdrom.assembly.quadrature_degree import in_force
from fdrom.base import Array
from fdrom.pde.parameters import SolverChoice
from fdrom.pde.system import System
from fdrom.statement.boundary import boundary_data, with_data
from fdrom.statement.dependence import hides_geometry, terminals
from fdrom.statement.equations import Equation
from fdrom.statement.points import observations, point_integrals, with_uniforms_observed, without_points
from fdrom.statement.spaces import Terminal, is_real, tensor_of
from fdrom.statement.transfers import between_meshes

LARGEST_LU = 50_000  # unknowns, past which a user's iterative solver is likely to be needed
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}  # which then takes null pivots
LU = {"snes_type": "ksponly", "mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"} | MUMPS


class NotComparable(Exception):
    """pyadjoint cannot differentiate this problem, or would leave a term out."""


def taped_gradients(system: System) -> Array:
    """A row for each integral, at the installed state and controls."""
    problem = system.problem
    mesh = system.problem.mesh
    residuals = [_with_rules(equation.residual, equation.form_compiler_parameters) for equation in problem.equations]
    _refuse_blind_spots(system, [*residuals, *problem.outputs.forms])
    # pyadjoint differentiates by functions alone, so a constant becomes one in the R space for each entry.
    real = fd.FunctionSpace(mesh, "R", 0)
    stand_ins = {}
    leaves = []
    for terminal in system.controls.terminals:
        if isinstance(terminal, fd.Constant):
            leaves.append([fd.Function(real, val=value) for value in terminal.values()])
            stand_ins[terminal] = tensor_of(leaves[-1], terminal.ufl_shape)
        else:
            leaves.append([fd.Function(terminal.function_space()) if terminal is mesh.coordinates else terminal])
    expressions = [*problem.outputs.forms, *(e for equation in problem.equations for e in equation.expressions)]
    functions = {t for expression in expressions for t in terminals(expression) if isinstance(t, fd.Function)}
    meshes = {mesh, *(i.ufl_domain() for form in problem.outputs.forms for i in point_integrals(form))}

    with _private_tape({*meshes, *(each.coordinates for each in meshes), *functions}) as tape:
        controls = [pyadjoint.Control(leaf) for group in leaves for leaf in group]
        for terminal, group in zip(system.controls.terminals, leaves, strict=True):
            if terminal is mesh.coordinates:
                mesh.coordinates.assign(mesh.coordinates + group[0])
        try:
            for equation, residual in zip(problem.equations, residuals, strict=True):
                conditions = [_taped_condition(condition, stand_ins) for condition in equation.bcs]
                arguments = _solver_arguments(equation)
                fd.solve(ufl.replace(residual, stand_ins) == 0, equation.state, conditions, **arguments)
            integrals = [taped_integral(ufl.replace(form, stand_ins)) for form in problem.outputs.forms]
            pyadjoint.pause_annotation()
            derivatives = [compute_derivative(value, controls, tape=tape) for value in integrals]
        except (fd.ConvergenceError, PETSc.Error) as error:
            raise NotComparable("pyadjoint's solver fails on the equation or on its adjoint") from error
        return np.array([_flat(system, leaves, derivative) for derivative in derivatives])


def _taped_condition(condition: fd.DirichletBC, stand_ins: dict[Terminal, Expr]) -> fd.DirichletBC:
    data = ufl.replace(boundary_data(condition), stand_ins)
    return with_data(condition, fd.Function(condition.function_space().collapse()).interpolate(data))


def taped_integral(form: ufl.Form) -> pyadjoint.AdjFloat:
    """pyadjoint differentiates an interpolation only as a step of its own, and a form only on one mesh."""
    pieces = [ufl.Form([with_uniforms_observed(integral)]) for integral in point_integrals(form)]
    pieces = [
        ufl.replace(piece, {observed: _observe(observed) for observed in observations(piece)}) for piece in pieces
    ]
    return sum(fd.assemble(piece) for piece in (*pieces, without_points(form)) if not piece.empty())


def _observe(observed: fd.Interpolate) -> fd.Function:
    """Firedrake fails on a derivative that vanishes in one field of a mixed space. A zero keeps every field in."""
    (operand,) = observed.ufl_operands
    space = observed.ufl_function_space()
    mixed = [t for t in terminals(operand) if isinstance(t, fd.Function) and len(t.subfunctions) > 1]
    zero = sum(entry for function in mixed for entry in function) * fd.Constant(np.zeros(operand.ufl_shape))
    return fd.Function(space).interpolate(operand + zero)


def _with_rules(form: ufl.Form, parameters: Any) -> ufl.Form:
    """pyadjoint leaves compiler parameters out of its derivatives, but not a measure's."""
    given = in_force(parameters)
    return ufl.Form([i.reconstruct(metadata=given | i.metadata()) for i in form.integrals()]) if given else form


def _solver_arguments(stated: Equation) -> dict[str, Any]:
    """pyadjoint drops an `appctx` from its adjoint solve, and Firedrake's multigrid cannot follow a shape."""
    choice = SolverChoice.of(stated.solver_parameters, stated.J is not None, stated.Jp is not None)
    is_plain = stated.state.function_space().dim() > LARGEST_LU and choice.kind == "krylov"
    iterative = choice.assembled | {"snes_type": "ksponly", "ksp_rtol": 1e-11}
    parameters = iterative if is_plain and iterative.get("ksp_type") != "preonly" else LU
    null_spaces = dict.fromkeys(("nullspace", "transpose_nullspace"), stated.nullspace)
    return {"solver_parameters": parameters, "near_nullspace": stated.near_nullspace} | null_spaces


def _refuse_blind_spots(system: System, forms: list[ufl.Form]) -> None:
    problem = system.problem
    stages = system.stages
    if any(is_real(space) for stage in stages for space in stage.layout.fields):
        raise NotComparable("pyadjoint's solve cannot factorize a state with an R block")
    if any(point_integrals(equation.residual) for equation in problem.equations):
        raise NotComparable("pyadjoint cannot solve an equation that has terms at points")
    if any(map(between_meshes, forms)):
        raise NotComparable("pyadjoint does not differentiate an interpolation between meshes within a form")
    if any(stage.solver.jacobian.null.has_unlike_sides for stage in stages):
        raise NotComparable("pyadjoint does not exchange the two null spaces in its adjoint solve")
    if problem.moves_its_mesh:
        if problem.mesh.extruded:
            raise NotComparable("pyadjoint does not follow the shape of an extruded mesh")
        if any(map(point_integrals, forms)):
            raise NotComparable("pyadjoint leaves out how values at points change with the shape")
        if any(hides_geometry(form) for form in forms):
            raise NotComparable("pyadjoint leaves out how cell sizes change with the shape")
        if system.layout.handovers or any(stage.lifting.moves_with_shape for stage in stages):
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
    remaining = iter(derivatives)
    gradients = {}
    for terminal, group in zip(system.controls.terminals, leaves, strict=True):
        parts = [(system.forms.layout_of(leaf), next(remaining)) for leaf in group]
        gradients[terminal] = np.concatenate([np.pad(at.read(part), (0, at.size - at.owned)) for at, part in parts])
    return system.controls.pull_back(gradients)
