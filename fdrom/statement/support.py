"""Refuses, with the reason, what fdrom would otherwise get wrong."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake.utils import complex_mode
from petsctools import flatten_parameters
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains

from fdrom.base import InputError
from fdrom.statement.boundary import boundary_data
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_nonlinear, smooth_terminals, storage, terminals
from fdrom.statement.functionals import Functional
from fdrom.statement.problem import Statement
from fdrom.statement.seams import has_seams, tears
from fdrom.statement.spaces import SUPPORTS, Terminal

COPIED = (
    "If it was used in interpolate, project, assign or float(), only its value at that moment was kept;"
    " write the expression into the form instead"
)


def _check_solver_arguments(problem: Statement) -> None:
    """Check the arguments that are those of Firedrake's `solve`."""
    for name in ("appctx", "form_compiler_parameters"):
        if not isinstance(getattr(problem, name), Mapping | None):
            raise InputError(f"{name} must be a dictionary")
    for name, form in (("J", problem.J), ("Jp", problem.Jp)):
        spaces = (
            [a.function_space() for a in form.arguments()] if form is not None and hasattr(form, "arguments") else []
        )
        if form is not None and spaces != [problem.state.function_space()] * 2:
            raise InputError(f"{name} must be a form with a trial and a test function in the state's space")


def check(problem: Statement) -> None:
    if complex_mode:
        raise InputError("complex scalars are not supported, and this Firedrake is built for them")
    _check_residual(problem.residual, problem.state)
    _check_solver_arguments(problem)
    forms = [problem.residual, *problem.outputs.forms]
    mesh = _only_mesh(forms, problem.state)
    for form in forms:
        _check_integrals(form)
    data = [boundary_data(condition) for condition in problem.bcs]
    for condition, expression in zip(problem.bcs, data, strict=True):
        if condition.parent_function_space != problem.state.function_space():
            raise InputError("a boundary condition is on another space than the state's")
        if problem.state in extract_coefficients(expression):
            raise InputError("boundary data that depend on the state are not supported; impose them weakly")
    _check_controls(problem, mesh, {t for expression in (*forms, *data) for t in terminals(expression)})


def _check_residual(residual: ufl.Form, state: fd.Function) -> None:
    if not isinstance(state, fd.Function):
        raise InputError(f"the state must be a Function, not {type(state).__name__}")
    if not isinstance(residual, ufl.Form):
        raise InputError(f"the residual must be a UFL form made of integrals, not {type(residual).__name__}")
    if len(residual.arguments()) != 1:
        raise InputError("the residual must hold one test function and no trial function; write it with the state")
    if residual.arguments()[0].function_space() != state.function_space():
        raise InputError("the residual's test function must be in the state's space")
    if state not in residual.coefficients():
        raise InputError("the residual does not depend on the state; write a mixed one with split(state)")
    if any(space.boundary_set for space in state.function_space().subspaces):
        raise InputError("a RestrictedFunctionSpace is not supported; use the plain space with DirichletBC")


def _only_mesh(forms: list[ufl.Form], state: fd.Function) -> fd.MeshGeometry:
    meshes = {mesh for form in forms for mesh in extract_domains(form)}
    meshes |= {space.mesh() for space in state.function_space().subspaces}
    if any(isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology) for mesh in meshes):
        raise InputError("point evaluations are not supported; integrate against a narrow weight instead")
    if len(meshes) > 1:
        raise InputError("several meshes are not supported; interpolate the data onto the state's mesh first")
    (mesh,) = meshes
    if mesh.extruded and mesh.variable_layers:
        raise InputError("extruded meshes with a varying number of layers are not supported")
    return mesh


def _check_integrals(form: ufl.Form) -> None:
    if operators := extract_base_form_operators(form):
        raise InputError(f"{type(operators[0]).__name__} inside a form is not supported: it has no per-cell derivative")
    for integral in form.integrals():
        if integral.integral_type() not in SUPPORTS:
            raise InputError(f"{integral.integral_type()} integrals, such as point evaluations, are not supported")
        if integral.subdomain_data() is not None:
            raise InputError("subdomain_data is not supported; mark the cells with RelabeledMesh and use their id")
        if ufl.algorithms.analysis.extract_type(integral, ufl.classes.ComplexValue):
            raise InputError("complex scalars are not supported")


def _check_controls(problem: Statement, mesh: fd.MeshGeometry, present: set[Terminal]) -> None:
    varying = [problem.state]
    functionals = [f for f in (problem.objective, *(c.form for c in problem.constraints)) if isinstance(f, Functional)]
    for control in problem.controls:
        coefficient = control.coefficient
        if coefficient is problem.state:
            raise InputError("the state cannot also be a control")
        if any(coefficient is other for other in varying):
            raise InputError(f"{control.label} is listed twice; join the two into one control")
        if isinstance(coefficient, fd.Function) and coefficient.function_space().subspaces[0].mesh() is not mesh:
            raise InputError(f"{control.label} lives on another mesh than the state; several meshes are not supported")
        if any(coefficient in terminals(functional.expression) for functional in functionals):
            raise InputError(f"{control.label} is in a Functional's function; pass it in through one of the forms")
        if coefficient is mesh.coordinates:
            _check_seams(control, mesh)
        varying.append(coefficient)
    for control in problem.controls:
        if any(set(terminals(bound)) & set(varying) for bound in control.bound_expressions):
            raise InputError(
                f"a bound of {control.label} depends on the state or a control, but bounds are fixed; state it as a"
                " Constraint, or pass a copy"
            )
    for variable in varying:
        if any(other is not variable and storage(other) & storage(variable) for other in present):
            raise InputError(
                "a form reads the state or a control through .sub() or .subfunctions, which UFL cannot differentiate;"
                " use split() or an index"
            )
    for control in problem.controls:
        if control.coefficient is not mesh.coordinates and control.coefficient not in present:
            raise InputError(f"{control.label} appears in no form and no boundary condition. {COPIED}")


def _check_seams(control: Control, mesh: fd.MeshGeometry) -> None:
    if control.basis is None and has_seams(mesh):
        raise InputError("the nodes of a periodic mesh cannot move one by one; use a ShapeControl")
    for number, displacement in enumerate(control.basis or ()):
        with stop_annotating():
            if tears(displacement, mesh):
                raise InputError(f"displacement {number} tears the periodic mesh: it must be periodic too")


def doubts(problem: Statement) -> list[str]:
    """What is allowed, but is more often a slip than meant."""
    equations = [problem.residual, *map(boundary_data, problem.bcs)]
    reached = {terminal for expression in equations for terminal in terminals(expression)}
    smooth = {terminal for expression in equations for terminal in smooth_terminals(expression)}
    found = []
    if (option := takes_one_step(problem.solver_parameters)) and is_nonlinear(problem.residual, problem.state):
        found.append(f"The residual is nonlinear, and fdrom solves it fully, though solver_parameters has {option}.")
    for number, control in enumerate(problem.controls):
        coefficient, label = control.coefficient, control.label if control.name else f"control {number}"
        if coefficient is not problem.mesh.coordinates and coefficient not in reached:
            fact = f"The state does not depend on {label}, which is in no residual or boundary condition."
            found.append(f"{fact} {COPIED}.")
        elif coefficient in reached - smooth:
            found.append(
                f"The equations use {label} only in the test of a conditional, which has no derivative, so the"
                " optimizer cannot see its effect. Use a smooth switch, such as tanh."
            )
    return found


def takes_one_step(parameters: Mapping[str, Any] | None) -> str | None:
    """The option, if any, with which Firedrake would stop before a nonlinear equation is solved."""
    given = flatten_parameters(dict(parameters or {}))
    for key, value in (("snes_type", "ksponly"), ("snes_type", "ksptransposeonly"), ("snes_convergence_test", "skip")):
        if given.get(key) == value:
            return f"{key} {value}"
    return None
