"""The L² product of any space, and with it an assignment as an equation."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from ufl.core.expr import Expr

from fdrom.statement.equations import Equation
from fdrom.statement.spaces import POINT_FAMILIES, by_field, has_cell_values, is_real, mesh_of

ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi"}
# A low degree among Firedrake's global parameters would make a mass matrix singular.
OWN_RULES = {"quadrature_degree": "auto", "quadrature_rule": "auto", "max_quadrature_degree": None}
OWN_ASSEMBLY = OWN_RULES | {"max_quadrature_degree": 1000}  # `assemble` takes no None


def mass_form(trial: Expr, test: Expr, mesh: fd.MeshGeometry) -> ufl.Form:
    """The L² product. A field that lives on facets counts there, as if in a layer one cell thick."""
    whole = test.function_space()
    if all(has_cell_values(space) for space in whole.subspaces):
        return fd.inner(trial, test) * fd.dx(domain=mesh)
    inside = [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]
    outside = [fd.ds_b, fd.ds_t, fd.ds_v] if mesh.extruded else [fd.ds]
    thickness = abs(fd.JacobianDeterminant(mesh)) ** (1 / mesh.topological_dimension)
    parts = []
    for space, a, b in zip(whole.subspaces, by_field(trial, whole), by_field(test, whole), strict=True):
        element = space.ufl_element()
        product = fd.inner(a, b)
        rule = {"domain": mesh, "degree": 0 if is_real(space) else 2 * int(np.max(element.degree()))}
        if element.family() in POINT_FAMILIES:
            rule |= {"degree": element.degree(), "scheme": element.quadrature_scheme() or "default"}
        if has_cell_values(space) or element.family() == "Quadrature":
            parts.append(product * fd.dx(**rule))
        else:
            parts += [(thickness * product)("+") * measure(**rule) for measure in inside]
            parts += [thickness * product * measure(**rule) for measure in outside]
    return sum(parts[1:], parts[0])


def assignment(state: fd.Function, expression: Expr, solver_parameters: Mapping[str, Any] | None = None) -> Equation:
    """`state` = `expression`, which lies in the state's space."""
    space = state.function_space()
    residual = mass_form(state - expression, fd.TestFunction(space), mesh_of(state))
    return Equation(residual, state, solver_parameters=solver_parameters, form_compiler_parameters=OWN_ASSEMBLY)


def solver_beside(others: Iterable[Mapping[str, Any] | None]) -> dict[str, Any]:
    """For an assignment among equations with these solver parameters. If one avoids LU, the mesh may be too large."""
    kinds = {flatten_parameters(dict(parameters or {})).get("pc_type", "lu") for parameters in others}
    return {} if kinds <= {"lu", "cholesky"} else ITERATIVE
