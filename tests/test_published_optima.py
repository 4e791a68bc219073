"""Hock and Schittkowski's problems behind the PDE u = μ, and pyMOR's optimization tutorial."""

import numpy as np
import pytest
from firedrake import *

import fdrom
from fdrom import Constraint, Control, Problem

INF = np.inf
# The start, the bounds, the objective, the constraints as (function, lower, upper), and the published optimum.
HOCK_SCHITTKOWSKI = {
    6: ([-1.2, 1], None, None, lambda a, b: (1 - a) ** 2, [(lambda a, b: 10 * (b - a**2), 0, 0)], 0.0),
    14: (
        [2, 2], None, None, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        [(lambda a, b: 1 - a**2 / 4 - b**2, 0, INF), (lambda a, b: a - 2 * b + 1, 0, 0)], 1.3934650,
    ),
    21: ([-1, -1], [2, -50], 50, lambda a, b: a**2 / 100 + b**2 - 100, [(lambda a, b: 10 * a - b, 10, INF)], -99.96),
    35: (
        [0.5] * 3, 0, None, lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
        [(lambda a, b, c: a + b + 2 * c, -INF, 3)], 1 / 9,
    ),
    43: (
        [0] * 4, None, None, lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [
            (lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 + a - b + c - d, -INF, 8),
            (lambda a, b, c, d: a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d, -INF, 10),
            (lambda a, b, c, d: 2 * a**2 + b**2 + c**2 + 2 * a - b - d, -INF, 5),
        ], -44.0,
    ),
    71: (
        [1, 5, 5, 1], 1, 5, lambda a, b, c, d: a * d * (a + b + c) + c,
        [(lambda a, b, c, d: a * b * c * d, 25, INF), (lambda a, b, c, d: a**2 + b**2 + c**2 + d**2, 40, 40)],
        17.0140173,
    ),
}  # fmt: skip
WAYS = [(method, model) for method in ("sqp", "auglag") for model in ("eqp", "rom", "full")]


def hock_schittkowski(number):
    start, lower, upper, objective, constraints, _ = HOCK_SCHITTKOWSKI[number]
    u, mu = Function(VectorFunctionSpace(UnitIntervalMesh(4), "DG", 0, dim=len(start))), Constant(start)
    return Problem(
        inner(u - mu, TestFunction(u.function_space())) * dx,
        u,
        objective=objective(*u) * dx,
        controls=[Control(mu, lower=lower, upper=upper)],
        constraints=[Constraint(function(*u) * dx, lower=low, upper=high) for function, low, high in constraints],
    )


@pytest.mark.parametrize(("method", "model"), [*WAYS, ("slsqp", "full"), ("ipopt", "full")])
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(number, method, model):
    result = fdrom.minimize(hock_schittkowski(number), method, model)
    assert result.converged, result.message
    assert result.objective == pytest.approx(
        HOCK_SCHITTKOWSKI[number][-1], abs=1e-6 if method in ("sqp", "auglag") else 1e-4
    )
    assert result.violation < 1e-6


def test_multipliers_are_the_published_ones():
    assert fdrom.minimize(hock_schittkowski(43)).multipliers == pytest.approx([1, 0, 2], abs=1e-5)


def pymor_tutorial():
    mesh = RectangleMesh(20, 20, 1, 1, originX=-1, originY=-1, diagonal="crossed")
    V, cells, (x, y) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    inside = Function(cells).interpolate(conditional(max_value(abs(x + 0.5), abs(abs(y) - 0.5)) <= 1 / 6 + 1e-12, 1, 0))
    load = Function(cells).interpolate(pi**2 / 2 * cos(pi * x / 2) * cos(pi * y / 2))
    u, v, mu = Function(V), TestFunction(V), Constant([0.25, 0.5])
    diffusion = 1.1 + inside * sin(mu[1]) + (1 - inside) * mu[1] * sin(mu[0])
    return Problem(
        (diffusion * inner(grad(u), grad(v)) - load * v) * dx,
        u,
        bcs=[DirichletBC(V, 0, "on_boundary")],
        objective=(1 + (mu[0] + mu[1]) / 5) * load * u * dx,
        controls=[Control(mu, lower=0, upper=np.pi)],
    )


@pytest.mark.parametrize(("method", "model"), WAYS)
def test_pymor_tutorial(method, model):
    result = fdrom.minimize(pymor_tutorial(), method, model)
    assert result.converged
    assert result.objective == pytest.approx(2.39366681, abs=1e-8)
    assert result.controls == pytest.approx([1.424541, np.pi], abs=1e-5)
    assert result.counts.full_solves <= (7 if (method, model) == ("sqp", "eqp") else 12)
