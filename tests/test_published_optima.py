"""Hock and Schittkowski's problems behind the PDE u = μ, and pyMOR's optimization tutorial."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import fdrom
from fdrom import Control, Problem
from hock_schittkowski import EXAMPLES, hock_schittkowski

WAYS = [(method, model) for method in ("sqp", "auglag") for model in ("eqp", "rom", "full")]


def assert_solves(number, method, model, tolerance=1e-6, objective_unit=1.0, **units):
    result = fdrom.minimize(hock_schittkowski(number, objective_unit, **units), method, model)
    assert result.converged, result.message
    assert result.objective / objective_unit == pytest.approx(EXAMPLES[number].optimum, abs=tolerance, rel=tolerance)
    return result


@pytest.mark.parametrize(("method", "model"), [*WAYS, ("slsqp", "full"), ("ipopt", "full")])
@pytest.mark.parametrize("number", [6, 14, 21, 35, 43, 71])
def test_hock_schittkowski(number, method, model):
    result = assert_solves(number, method, model, 1e-4)
    assert result.objective == pytest.approx(EXAMPLES[number].optimum, abs=1e-6 if (method, model) in WAYS else 1e-4)
    assert result.violation < 1e-6


@pytest.mark.parametrize(("method", "model"), WAYS)
@pytest.mark.parametrize("number", [19, 64, 72, 74, 75, 83, 106])
def test_a_badly_scaled_problem_is_neither_called_infeasible_nor_stalls(number, method, model):
    assert_solves(number, method, model, 2e-6)


@settings(max_examples=25)
@given(st.sampled_from(sorted(EXAMPLES)), st.sampled_from(["sqp", "auglag"]), st.integers(0, 2**16))
def test_published_optima_are_found_in_any_units(number, method, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 1 + len(EXAMPLES[number].limits))
    assert_solves(number, method, "eqp", 1e-5, units[0], constraint_units=units[1:])


def test_ipopt_takes_longer_with_less_memory():
    usual, short = (fdrom.minimize(hock_schittkowski(35), "ipopt", baseline={"pairs": pairs}) for pairs in (100, 1))
    assert short.objective == pytest.approx(EXAMPLES[35].optimum, abs=1e-4)
    assert short.counts.full_solves > usual.counts.full_solves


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
