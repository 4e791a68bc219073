"""The Helmholtz filter and the smooth projection of topology optimization."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.base import InputError
from fdrom.statement.auxiliary_solvers import OWN_SOLVES
from fdrom.statement.controls import is_above
from fdrom.statement.equations import Equation

# The matrix is nearly a mass matrix, which needs no more than this.
CONJUGATE_GRADIENTS = {"ksp_type": "cg", "pc_type": "jacobi"}


def helmholtz_filter(
    design: Expr, radius: float | Expr, *, name: str = "density", solver_parameters: Mapping[str, Any] | None = None
) -> Equation:
    """The `Equation` ρ − radius² Δρ = design, whose `state` ρ is the design without what is finer than the radius.

    List it among the problem's equations, and use `.state` in the others. ρ is continuous and piecewise linear, has
    the design's volume, and stays within its bounds on a mesh without obtuse angles. A density filter of radius R is
    like this one with R / (2√3).
    """
    meshes = extract_domains(design) if isinstance(design, ufl.core.expr.Expr) and not design.ufl_shape else []
    if len(meshes) != 1:
        raise InputError("helmholtz_filter needs a scalar field, such as the Function that is the control")
    if not isinstance(radius, ufl.core.expr.Expr) and not (is_above(radius, 0) and radius < math.inf):
        raise InputError(f"the filter's radius must be a positive number, not {radius!r}")
    (mesh,) = meshes
    space = fd.FunctionSpace(mesh, "CG", 1)
    density = fd.Function(space, name=name)
    test = fd.TestFunction(space)
    radius = radius if isinstance(radius, ufl.core.expr.Expr) else fd.Constant(radius)
    # A lumped mass matrix keeps the density from overshooting where the radius is below the cells' size.
    lumped = density * test * fd.dx(scheme="KMV", degree=1)
    residual = lumped + (radius**2 * fd.inner(fd.grad(density), fd.grad(test)) - design * test) * fd.dx
    if solver_parameters is None and not OWN_SOLVES.is_direct(space.dim(), mesh.topological_dimension):
        solver_parameters = CONJUGATE_GRADIENTS
    return Equation(residual, density, name="filter", solver_parameters=solver_parameters)


def smooth_projection(density: Expr, sharpness: float | Expr, threshold: float | Expr = 0.5) -> Expr:
    """A smooth step from 0 to 1: (tanh βη + tanh β(ρ − η)) / (tanh βη + tanh β(1 − η)), for sharpness β, threshold η.

    It keeps 0 and 1, and pushes what lies between toward them. Make the sharpness a `Constant` to raise it in stages.
    """
    if isinstance(density, Equation):
        raise InputError("smooth_projection needs a field, not an Equation; for a filter's field, write filter.state")
    if not isinstance(sharpness, ufl.core.expr.Expr) and not (is_above(sharpness, 0) and sharpness < math.inf):
        raise InputError(f"the sharpness must be a positive number, not {sharpness!r}")
    if not isinstance(threshold, ufl.core.expr.Expr) and not (is_above(threshold, 0) and threshold < 1):
        raise InputError(f"the threshold must lie between 0 and 1, not {threshold!r}")
    below = ufl.tanh(sharpness * threshold)
    return (below + ufl.tanh(sharpness * (density - threshold))) / (below + ufl.tanh(sharpness * (1 - threshold)))
