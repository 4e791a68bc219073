"""Singular first guesses, flat objectives and cells that collapse."""

import re

import numpy as np
import pytest
from firedrake import *

import fdrom
from reference import plain
from small import square

DEGENERATE = {
    "p-Laplacian": lambda u, v: inner(grad(u), grad(u)) * inner(grad(u), grad(v)),
    "p = 3": lambda u, v: sqrt(inner(grad(u), grad(u))) * inner(grad(u), grad(v)),
    "porous medium": lambda u, v: u**2 * inner(grad(u), grad(v)),
    "cubic reaction": lambda u, v: u**3 * v,
}


@pytest.mark.parametrize("load", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_jacobian_that_is_singular_at_zero(name, load):
    """Each is homogeneous, so the solution for any load is a multiple of one that Firedrake finds from a good guess."""
    mesh, V, u, v, x, y = square()
    k, bcs = Constant(1.0), [] if name == "cubic reaction" else [DirichletBC(V, 0, 1)]
    F = (DEGENERATE[name](u, v) - k * v) * dx(degree=4)
    right = plain(F, u.interpolate(x * (2 - x) if bcs else Constant(2)), bcs, u * dx)
    problem = fdrom.Problem(F, u.assign(0), bcs=bcs, objective=u * dx, controls=fdrom.Control(k.assign(load)))
    assert fdrom.solve(problem)[0] == pytest.approx(right * load ** (1 / 2 if name == "p = 3" else 1 / 3), rel=1e-7)


def test_radiation_alone_holds_a_body_from_a_zero_guess():
    mesh, V, u, v, x, y = square()
    k = Constant(16.0)
    F = inner(grad(u), grad(v)) * dx + (u**4 - k) * v * ds
    assert fdrom.solve(fdrom.Problem(F, u, objective=u**2 * dx, controls=fdrom.Control(k)))[0] == pytest.approx(4)


def test_a_singular_guess_without_a_solution_is_blamed():
    mesh, V, u, v, x, y = square()
    k = Constant(1.0)
    problem = fdrom.Problem((u**2 + k) * v * dx, u, objective=u * dx, controls=fdrom.Control(k))
    with pytest.raises(fdrom.SolveError, match="at the first guess the Jacobian is singular") as error:
        fdrom.solve(problem)
    assert "boundary condition" not in str(error.value)


def insulated(control, offset=0.0, **settings):
    """The total heat is 1/2, whatever the conductivity."""
    mesh, V, u, v, x, y = square()
    k = Constant(1.0) if control == "constant" else Function(V).assign(1)
    F, rest = (k * inner(grad(u), grad(v)) + (u - x) * v) * dx, {name: make(u, x) for name, make in settings.items()}
    return fdrom.Problem(F, u, objective=(u - Constant(offset)) * dx, controls=fdrom.Control(k, lower=0.01), **rest)


@pytest.mark.parametrize("method", ["sqp", "auglag", "slsqp", "ipopt"])
@pytest.mark.parametrize("offset", [0.0, 0.5])
@pytest.mark.parametrize(("control", "limit"), [("constant", 200), ("field", 200), ("field", 0)])
def test_a_flat_objective_has_converged_at_the_start(control, limit, offset, method):
    result = fdrom.minimize(insulated(control, offset), method, dense_limit=limit)
    assert (result.status, result.objective) == ("converged", pytest.approx(0.5 - offset, abs=1e-12))
    assert result.counts.full_solves == 1 and (result.controls == 1).all()


@pytest.mark.parametrize("method", ["sqp", "auglag"])
def test_a_flat_objective_leaves_the_constraints_to_be_met(method):
    problem = insulated("constant", constraints=lambda u, x: fdrom.Constraint(x * u * dx, lower=0.29))
    result = fdrom.minimize(problem, method)
    assert result.converged and assemble(problem.constraints[0].form) > 0.29 - 1e-8


def test_a_faint_objective_is_not_taken_for_a_flat_one():
    mesh, V, u, v, x, y = square()
    k = Constant(1.0)
    F, objective = (inner(grad(u), grad(v)) + (u - k) * v) * dx, (1 + 1e-7 * (u - 3) ** 2) * dx
    result = fdrom.minimize(fdrom.Problem(F, u, objective=objective, controls=fdrom.Control(k)))
    assert (result.status, float(k)) == ("converged", pytest.approx(3, rel=1e-5))


@pytest.mark.parametrize("method", ["sqp", "auglag"])
@pytest.mark.parametrize("held", ["on_boundary", 3])
def test_a_collapsed_cell_is_the_status_and_has_a_place(held, method):
    mesh, V, u, v, x, y = square()
    F, shape = (inner(grad(u), grad(v)) - v) * dx, fdrom.ShapeControl(mesh, fdrom.boundary_modes(mesh, 4, 3))
    result = fdrom.minimize(fdrom.Problem(F, u, bcs=DirichletBC(V, 0, held), objective=u * dx, controls=shape), method)
    areas = Function(FunctionSpace(mesh, "DG", 0)).interpolate(CellVolume(mesh)).dat.data_ro
    centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(as_vector([x, y])).dat.data_ro
    place = re.fullmatch(r"collapsed cell: near \((.*), (.*)\)", result.status)
    assert place and not result.converged and "mesh" in result.message
    assert np.array(place.groups(), float) == pytest.approx(centres[areas.argmin()], abs=1e-3)


def test_a_domain_that_shrinks_evenly_has_no_collapsed_cell():
    mesh, V, u, v, x, y = square()
    objective = fdrom.Functional(lambda area: ln(area / 1e-4) ** 2, u * dx)
    shape = fdrom.ShapeControl(mesh, [as_vector([x, y])], lower=-0.999)
    result = fdrom.minimize(fdrom.Problem((u - 1) * v * dx, u, objective=objective, controls=shape))
    assert (result.status, result.controls[0]) == ("converged", pytest.approx(-0.99))
