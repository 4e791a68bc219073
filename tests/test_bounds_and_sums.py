"""Ordinary ways to state bounds and objectives."""

import numpy as np
import pytest
from firedrake import *

import fdrom
from small import square


@pytest.mark.parametrize(
    ("bounds", "best"),
    [
        (lambda: {"lower": [0, None]}, [0, -2]),
        (lambda: {"lower": (None, Constant(-1))}, [-1, -1]),
        (lambda: {"lower": np.array([None, -1.5]), "upper": [-3, None]}, [-3, -1.5]),
        (lambda: {"lower": Constant([0.5, -1])}, [0.5, -1]),
        (lambda: {"lower": -Constant(1) / 4}, [-0.25, -0.25]),
    ],
)
def test_bounds_of_a_constant(bounds, best):
    mesh, V, u, v, x, y = square()
    k = Constant([1, 1])
    F, objective = (u - k[0] - k[1] * (x - 0.5)) * v * dx, (u + 1 + 2 * (x - 0.5)) ** 2 * dx
    result = fdrom.minimize(fdrom.Problem(F, u, objective=objective, controls=fdrom.Control(k, **bounds())))
    assert result.controls == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("kind", ["expression", "function of another space"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_field_is_bounded_by_the_interpolant(kind, shape):
    mesh, scalars, *_, x, y = square(2)
    V = VectorFunctionSpace(mesh, "CG", 1) if shape else scalars
    u, f, ones = Function(V), Function(V), Constant(np.ones(shape))
    bound = 1 + x if kind == "expression" else Function(FunctionSpace(mesh, "CG", 2)).interpolate(1 + x)
    F, objective = inner(u - f, TestFunction(V)) * dx, inner(u - 5 * ones, u - 5 * ones) * dx
    assert fdrom.minimize(fdrom.Problem(F, u, objective=objective, controls=fdrom.Control(f, upper=bound))).converged
    assert errornorm((1 + x) * ones, f) < 1e-6


def test_a_bound_that_cannot_hold_is_refused():
    mesh, V, u, v, x, y = square(2)
    f = Function(V)
    with pytest.raises(fdrom.InputError, match="varies in space"):
        fdrom.Control(Constant(1), upper=1 + x)
    with pytest.raises(fdrom.InputError, match="must be made of numbers"):
        fdrom.Control(Constant([1, 2]), upper=[1, "two"])
    with pytest.raises(fdrom.InputError, match="depends on the state or a control"):
        fdrom.Problem((u - f) * v * dx, u, objective=u * dx, controls=fdrom.Control(f, upper=1 + u))


# With u = k on a unit area, the form is k², and the functional (k − 3)².
@pytest.mark.parametrize(
    ("combine", "best", "least"),
    [
        (lambda form, functional: form + functional, 1.5, 4.5),
        (lambda form, functional: functional + form, 1.5, 4.5),
        (lambda form, functional: sum([form, functional, form]), 1.0, 6.0),
        (lambda form, functional: 2 * functional - form, 6.0, -18.0),
        (lambda form, functional: form - (-functional) / 0.5 + 1, 2.0, 7.0),
        (lambda form, functional: Constant(2) * functional + form, 2.0, 6.0),
    ],
)
def test_arithmetic_on_forms_and_functionals(combine, best, least):
    mesh, V, u, v, x, y = square()
    k, objective = Constant(1), combine(u**2 * dx, fdrom.Functional(lambda mean: (mean - 3) ** 2, u * dx))
    result = fdrom.minimize(fdrom.Problem((u - k) * v * dx, u, objective=objective, controls=fdrom.Control(k)))
    assert (result.controls[0], result.objective) == pytest.approx((best, least), rel=1e-5)
