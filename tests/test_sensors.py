"""Sensors, point sources and cofunctions. On a rod, linear elements are exact for a source at a node."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import fdrom
from rerun import MESH, R, V, X, assert_scripts_values, left, taped, v

PLACES = [0.75, 0.25, 0.5]
SENSORS = fdrom.Sensors(MESH, PLACES)
GREEN = np.minimum.outer(PLACES, PLACES)  # of −u″ with u(0) = 0


def rod(load, control, objective):
    u = Function(V)
    residual = u.dx(0) * v.dx(0) * dx - load(u)
    return fdrom.Problem(residual, u, bcs=DirichletBC(V, 0, 1), objective=objective(u), controls=fdrom.Control(control))


def misfit(wanted):
    return lambda u: (SENSORS(u) - SENSORS.data(wanted)) ** 2 * SENSORS.dx


@settings(max_examples=8)
@given(st.lists(st.integers(0, 20).map(lambda n: n / 20), min_size=1, max_size=6))
def test_values_keep_the_order_of_the_points(places):
    sensors = fdrom.Sensors(MESH, places)
    rows = np.column_stack([places, np.arange(len(places))])
    assert sensors.values(X) == approx(places)
    assert sensors.values(sensors.data(rows)) == approx(rows)
    assert assemble(sensors(X) * sensors.data(rows[:, 1]) * sensors.dx) == approx(rows[:, 0] @ rows[:, 1])


@pytest.mark.parametrize("model", ["full", "eqp"])
def test_each_source_may_have_its_own_controlled_strength(model):
    strengths, wanted = SENSORS.data([0, 0, 0]), np.array([1.0, -2.0, 0.5])
    problem = rod(lambda u: strengths * SENSORS(v) * SENSORS.dx, strengths, misfit(GREEN @ wanted))
    assert fdrom.check(problem).passed
    assert fdrom.minimize(problem, model=model).converged
    assert SENSORS.values(strengths) == approx(wanted, abs=1e-6)


@pytest.mark.parametrize("make", [Constant, lambda value: Function(R, val=value)])
def test_a_point_term_may_read_the_state(make):
    """A cubic sink at each point."""
    strength, values = make(1.0), np.zeros(3)
    for _ in range(500):
        values += 0.2 * (GREEN @ (0.4 - values**3) - values)
    problem = rod(lambda u: (strength - SENSORS(u) ** 3) * SENSORS(v) * SENSORS.dx, strength, misfit(values))
    assert fdrom.check(problem).passed
    assert fdrom.minimize(problem).controls == approx([0.4], rel=1e-6)


def test_a_source_in_one_field_of_a_mixed_state_in_time():
    W, k = V * VectorFunctionSpace(MESH, "CG", 2, dim=2), Constant(1.0)
    w, old, test = Function(W), Function(W), TestFunction(W)
    force = k * inner(SENSORS.data([[1, 0], [2, 0], [0, 5]]), SENSORS(split(test)[1])) * SENSORS.dx
    steps = fdrom.TimeSteps(range(5), previous={w: old})
    total = fdrom.Functional(lambda a, b: (a - 6) ** 2 + b**2, w[1] * dx, w[0] * dx)
    problem = fdrom.Problem(
        inner(w - old, test) * dx - force, w, time=steps, objective=total, controls=fdrom.Control(k)
    )
    assert fdrom.minimize(problem).controls == approx([0.5])


def test_a_cofunction_in_a_residual_is_read_at_each_run():
    points = TestFunction(FunctionSpace(SENSORS.mesh, "DG", 0))
    load, k = assemble(interpolate(v, assemble(points * SENSORS.dx))), Constant(1.0)
    problem = rod(lambda u: k * load, k, misfit(GREEN @ np.full(3, 3.0)))
    assert fdrom.minimize(problem).controls == approx([3])
    load *= 2
    assert fdrom.minimize(problem).controls == approx([1.5])


def test_a_tape_with_controlled_point_sources_is_read():
    def script(strengths):
        u, load = Function(V), Cofunction(V.dual())
        load.interpolate(assemble(strengths**2 * TestFunction(strengths.function_space()) * SENSORS.dx))
        solve(left == load, u)
        return assemble(u**2 * dx)

    strengths = SENSORS.data([1, 2, 3])
    assert_scripts_values(fdrom.from_pyadjoint(taped(script, strengths), replay=False), script, strengths)


@pytest.mark.parametrize(
    ("cause", "slip"),
    [
        (r"outside the mesh: \(1.5\)", lambda: fdrom.Sensors(MESH, [0.5, 1.5])),
        ("rows of 1 finite numbers", lambda: fdrom.Sensors(MESH, [[0.5, 0.5]])),
        ("rows of 1 finite numbers", lambda: fdrom.Sensors(MESH, [])),
        ("rows of 1 finite numbers", lambda: fdrom.Sensors(MESH, [np.nan])),
        ("a row for each of 3 points", lambda: SENSORS.data([1, 2])),
        ("integral over the mesh", lambda: rod(lambda u: SENSORS(v) * dx, Constant(1), lambda u: u * dx)),
        ("directly", lambda: rod(lambda u: v * SENSORS.dx, Constant(1), lambda u: u * dx)),
    ],
)
def test_slips_are_named(cause, slip):
    with pytest.raises(fdrom.InputError, match=cause):
        slip()


def test_bounds_and_results_of_a_control_are_in_the_order_of_the_points():
    strengths, u = SENSORS.data([0, 0, 0]), Function(V)
    problem = fdrom.Problem(
        u.dx(0) * v.dx(0) * dx - strengths * SENSORS(v) * SENSORS.dx,
        u,
        bcs=DirichletBC(V, 0, 1),
        objective=misfit([9, 9, 9])(u),
        controls=fdrom.Control(strengths, upper=[0.1, 0.2, 0.3]),
    )
    assert fdrom.minimize(problem).controls == approx([0.1, 0.2, 0.3])
    assert SENSORS.values(strengths) == approx([0.1, 0.2, 0.3])
