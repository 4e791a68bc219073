"""Validates a statement: errors for what fdrom does not support, and warnings for likely slips."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.backend.coefficients import storage
from fdrom.backend.meshes import has_variable_layers
from fdrom.base import InputError, SolveError
from fdrom.statement.boundary import boundary_data
from fdrom.statement.constraints import Constraint
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_nonlinear, smooth_terminals, terminals
from fdrom.statement.equations import Equation
from fdrom.statement.functionals import integrals_of
from fdrom.statement.points import (
    SPELLING,
    check_points,
    check_values,
    is_points,
    observations,
    point_integrals,
    without_points,
)
from fdrom.statement.problem import Statement
from fdrom.statement.shape.free_shape import FreeShape
from fdrom.statement.shape.periodic import has_seams, tears
from fdrom.statement.spaces import SUPPORTS, Terminal, is_elsewhere, mesh_of
from fdrom.statement.subdomains import check_subdomains, empty_subdomains
from fdrom.statement.transfers import TRANSFER, Transfers, is_between_meshes, other_meshes
from fdrom.statement.validate_priors import check_priors
from fdrom.statement.validate_scenarios import check_scenarios
from fdrom.statement.validate_time import check_time

COPIED = (
    "If it was used in interpolate, project, assign or float(), only its value at that moment was kept;"
    " write the expression into the form instead"
)
OWN_EQUATION = "give its interpolant an equation of its own, and put that state in the boundary data"
IN_TIME = (
    "but a bound is the same in all steps. Put the difference into the form of a Constraint, or give a signal's bounds"
    " knot by knot"
)


def check(problem: Statement) -> None:
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise InputError("complex scalars are not supported, and this Firedrake is built for them")
    mesh = _only_mesh(problem.equations)
    for equation in problem.equations:
        with naming(equation, problem):
            _check_equation(equation, mesh)
    for form in problem.integrals:
        _check_form(form, mesh)
    if problem.moves_its_mesh and any(other_meshes(form, mesh) for form in problem.all_forms):
        raise InputError("a problem with a shape as its control cannot read another mesh, or integrate over one")
    check_values(problem.all_forms)
    present = {terminal for form in problem.integrals for terminal in terminals(form)}
    present = present.union(*(equation.reads for equation in problem.equations))
    check_time(problem, present)
    check_scenarios(problem, problem.reads)
    present = present.union(*map(terminals, _initial_values(problem)))
    if problem.replay is None:  # which may read any control
        _check_controls(problem, mesh, present)
    check_bounds(problem)
    check_priors(problem)
    _check_stages(problem, present)


def check_restated(problem: Statement, original: Statement) -> None:
    """For other outputs and scenarios. A control or a coefficient may then be read by the `original` ones alone."""
    for form in problem.integrals:
        _check_form(form, problem.mesh)
    read = [*original.reads, *problem.reads]
    check_time(problem, set(read))
    check_scenarios(problem, read)


def check_bounds(problem: Statement) -> None:
    """That no bound reads what changes within a run."""
    clocks = problem.time.clocks if problem.time else []
    bounded: list[Control | Constraint] = [*problem.controls, *problem.constraints]
    for own in bounded:
        reads = storage(*(terminal for bound in own.bound_expressions for terminal in terminals(bound)))
        if any(reads & storage(variable) for variable in problem.unknowns):
            raise InputError(
                f"a bound of {own.label} depends on the state or a control, but bounds are fixed; put the difference"
                " into the form of a Constraint, or pass a copy"
            )
        if any(reads & storage(clock) for clock in clocks):
            raise InputError(f"a bound of {own.label} reads `time` or `step`, {IN_TIME}")


def _check_stages(problem: Statement, present: set[Terminal]) -> None:
    for constant in problem.stages.values:
        if any(constant is control.coefficient for control in problem.controls):
            raise InputError("a control cannot also be in `continuation`")
        if constant not in present.union(problem.function_reads, problem.bound_reads, problem.prior_reads):
            raise InputError(f"a constant of `continuation` appears in no form, boundary condition or bound. {COPIED}")


def _initial_values(problem: Statement) -> list[Expr]:
    return list(problem.time.initial.values()) if problem.time else []


@contextmanager
def naming(equation: Equation, problem: Statement) -> Iterator[None]:
    """If there are several equations, an error says which one it is about."""
    try:
        yield
    except (InputError, SolveError) as error:
        if len(problem.equations) == 1:
            raise
        raise type(error)(f"in {equation.label}, {error}") from error


def _check_equation(equation: Equation, mesh: fd.MeshGeometry) -> None:
    _check_solver_arguments(equation)
    _check_form(equation.residual, mesh)
    if any(integral.ufl_domain() is not mesh for integral in without_points(equation.residual).integrals()):
        raise InputError(f"a residual integrates over another mesh than its state's; {TRANSFER}")
    for form in (equation.J, equation.Jp):
        if isinstance(form, ufl.Form):
            check_subdomains(form)
    for condition in equation.bcs:
        if condition.parent_function_space != equation.state.function_space():
            raise InputError("a boundary condition is on another space than the state's")
        if any(map(is_between_meshes, observations(boundary_data(condition)))):
            raise InputError(f"boundary data hold an interpolation between meshes; {OWN_EQUATION}")
        if equation.state in extract_coefficients(boundary_data(condition)):
            raise InputError("boundary data that depend on the state are not supported; impose them weakly")


def _check_solver_arguments(equation: Equation) -> None:
    """Check the arguments that are those of Firedrake's `solve`."""
    for name in ("appctx", "form_compiler_parameters"):
        if not isinstance(getattr(equation, name), Mapping | None):
            raise InputError(f"{name} must be a dictionary")
    for name, form in (("J", equation.J), ("Jp", equation.Jp)):
        spaces = (
            [a.function_space() for a in form.arguments()] if form is not None and hasattr(form, "arguments") else []
        )
        if form is not None and spaces != [equation.state.function_space()] * 2:
            raise InputError(f"{name} must be a form with a trial and a test function in the state's space")


def _only_mesh(equations: list[Equation]) -> fd.MeshGeometry:
    mesh = equations[0].mesh
    for equation in equations:
        meshes = {space.mesh() for space in equation.state.function_space().subspaces}
        if any(map(is_points, meshes)):
            raise InputError(f"a state cannot live on points. To read a state there, {SPELLING}")
        if meshes != {mesh}:
            where = "several meshes" if len(meshes) > 1 else f"another mesh than {equations[0].state.name()!r}"
            raise InputError(
                f"the state {equation.state.name()!r} is on {where}, and states on several meshes are not supported."
                " Put them on one, and mark its parts as subdomains"
            )
    if has_variable_layers(mesh):
        raise InputError("extruded meshes with a varying number of layers are not supported")
    return mesh


def _check_form(form: ufl.Form, mesh: fd.MeshGeometry) -> None:
    for integral in point_integrals(form):
        check_points(integral, mesh)
    _check_integrals(Transfers().hidden(without_points(form)))


def _check_integrals(form: ufl.Form) -> None:
    others = {own for i in form.integrals() for own in extract_domains(i.integrand()) if own is not i.ufl_domain()}
    if any(map(is_points, others)) or any(not isinstance(own, ufl.Interpolate) for own in observations(form)):
        raise InputError(f"point evaluations stand in an integral over the mesh; {SPELLING}")
    if others:
        raise InputError(f"an integral holds several meshes; {TRANSFER}")
    if operators := extract_base_form_operators(form):
        raise InputError(f"{type(operators[0]).__name__} inside a form is not supported: it has no per-cell derivative")
    for integral in form.integrals():
        if integral.integral_type() not in SUPPORTS:
            raise InputError(f"{integral.integral_type()} integrals are not supported; for points, {SPELLING}")
        if integral.subdomain_data() is not None:
            raise InputError("subdomain_data is not supported; mark the cells with RelabeledMesh and use their id")
        if ufl.algorithms.analysis.extract_type(integral, ufl.classes.ComplexValue):
            raise InputError("complex scalars are not supported")
    check_subdomains(form)


def _check_controls(problem: Statement, mesh: fd.MeshGeometry, present: set[Terminal]) -> None:
    varying = problem.states
    in_conditions = {own for e in problem.equations for c in e.bcs for own in terminals(boundary_data(c))}
    in_functions = set(problem.function_reads)
    for control in problem.controls:
        coefficient = control.coefficient
        if any(coefficient is state for state in problem.states):
            raise InputError("the state cannot also be a control")
        if any(coefficient is other for other in varying):
            raise InputError(f"{control.label} is listed twice; join the two into one control")
        if is_elsewhere(coefficient, mesh) and coefficient not in present:
            raise InputError(f"{control.label} lives on another mesh than the state, and is in no form; {TRANSFER}")
        if is_elsewhere(coefficient, mesh) and coefficient in in_conditions:
            raise InputError(f"{control.label} lives on another mesh, and is in boundary data; {OWN_EQUATION}")
        if coefficient in in_functions:
            raise InputError(f"{control.label} is in a Functional's function; pass it in through one of the forms")
        if coefficient is mesh.coordinates:
            if control.knots is not None:
                raise InputError("a shape cannot have knots, as a mesh that moves in time is not supported")
            _check_seams(control, mesh)
        varying.append(coefficient)
    for variable in varying:
        if any(other is not variable and storage(other) & storage(variable) for other in present):
            raise InputError(
                "a form reads the state or a control through .sub() or .subfunctions, which UFL cannot differentiate;"
                " use split() or an index"
            )
    for control in problem.controls:
        if control.coefficient is not mesh.coordinates and control.coefficient not in present:
            filtered = ". If it goes through a filter, list that among the equations" if control.is_field else ""
            raise InputError(f"{control.label} appears in no form and no boundary condition. {COPIED}{filtered}")


def _check_seams(control: Control, mesh: fd.MeshGeometry) -> None:
    if control.basis is None and has_seams(mesh):
        raise InputError("the nodes of a periodic mesh cannot move one by one; use a ShapeControl")
    for number, displacement in enumerate(control.basis or ()):
        with stop_annotating():
            if tears(displacement, mesh):
                raise InputError(f"displacement {number} tears the periodic mesh: it must be periodic too")


def doubts(problem: Statement) -> list[str]:
    """What is allowed, but is more often a slip than meant."""
    expressions = [expression for equation in problem.equations for expression in equation.expressions]
    expressions += _initial_values(problem)
    reached = {terminal for expression in expressions for terminal in terminals(expression)}
    smooth = {terminal for expression in expressions for terminal in smooth_terminals(expression)}
    found = []
    for equation in problem.equations:
        if (option := takes_one_step(equation.solver_parameters)) and is_nonlinear(equation.residual, equation.state):
            residual = f"The residual of {equation.label}" if len(problem.equations) > 1 else "The residual"
            found.append(f"{residual} is nonlinear, and fdrom solves it fully, though solver_parameters has {option}.")
    for form in problem.all_forms:
        found += [
            f"An integral over the facets marked {name} is zero, as it has none: `ds` takes those on the boundary, and"
            " `dS` those inside."
            for name in empty_subdomains(form)
        ]
    for coefficient, entries in problem.scenarios.values.items() if problem.scenarios else ():
        is_at_points = isinstance(coefficient, fd.Function) and is_points(mesh_of(coefficient))
        if is_at_points and any(isinstance(entry, np.ndarray) and entry.size > 1 for entry in entries):
            found.append(
                f"The scenarios' arrays for {coefficient.name()!r} are taken in the order of its dat.data, which is not"
                " that of the points. For readings in the order of the points, give sensors.data(row) for each."
            )
    if problem.moves_its_mesh and any(map(point_integrals, problem.all_forms)):
        found.append("The points of a VertexOnlyMesh move with the mesh: each keeps its place within its cell.")
    in_the_objective = {read for form in integrals_of(problem.objective) for read in terminals(form)}
    for number, control in enumerate(problem.controls if problem.replay is None else []):
        coefficient = control.coefficient
        label = control.label if control.name else f"control {number}"
        if coefficient is problem.mesh.coordinates and control.basis is None and not isinstance(control, FreeShape):
            found.append(
                f"With the mesh's coordinates as {label}, each node moves by itself, and cells will soon collapse."
                " Use fdrom.FreeShape(mesh, boundary, fixed=...), which moves them smoothly and keeps their quality."
            )
        elif control.prior is not None and coefficient not in reached and coefficient in in_the_objective:
            continue  # as the level of the noise is
        elif coefficient is not problem.mesh.coordinates and coefficient not in reached:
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
