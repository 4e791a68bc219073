"""Scenarios in the other kinds of problem. Each is held against the same one with a state for each scenario."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom.api.driver import Optimization
from fdrom.runs.statistics import mean_and_deviation

SPEEDS = [0.6, 1.0, 1.7]
MODELS = pytest.mark.parametrize("model", ["full", "rom", "eqp"])


def both(parts, model, **options):
    """`parts(c)` gives equations, a quantity and a function for the other arguments, where the constant c varies."""
    c = Constant(5.0)
    equations, quantity, others = parts(c)
    objective = fdrom.mean(quantity) + fdrom.variance(quantity)
    problem = fdrom.Problem(
        equations, objective=objective, scenarios=fdrom.Scenarios({c: SPEEDS}), **others([equations])
    )
    assert fdrom.check(problem, pyadjoint=False)
    with problem.restoring():
        result = fdrom.minimize(problem, model=model, **options)
        values = fdrom.evaluate(problem, quantity)
    assert float(c) == 5 and result.objective == approx(values.mean() + values.var())

    def by_hand(*values):
        mean = sum(values) / 3
        return mean + sum((value - mean) ** 2 for value in values) / 3

    equations, quantities, _ = zip(*(parts(Constant(speed)) for speed in SPEEDS), strict=True)
    apart = fdrom.Problem(sum(equations, []), objective=fdrom.Functional(by_hand, *quantities), **others(equations))
    expected = fdrom.minimize(apart, model="full")
    assert result.converged and expected.converged and result.objective == approx(expected.objective, rel=1e-7)
    return result, expected


@MODELS
def test_several_equations_with_sensors_and_controlled_boundary_data(model):
    mesh = UnitSquareMesh(6, 6)
    V, (x, y), a, b = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.2), Constant(0.1)
    sensors, v = fdrom.Sensors(mesh, [[0.3, 0.4], [0.7, 0.6], [0.9, 0.2]]), TestFunction(V)
    readings = sensors.data(np.array([0.5, 0.2, 0.4]))

    def parts(c):
        wind, u = Function(V), Function(V)
        first = fdrom.Equation((inner(grad(wind), grad(v)) - v) * dx, wind, bcs=DirichletBC(V, c * y, 1))
        F = ((1 + u**2) * inner(grad(u), grad(v)) + (wind * u.dx(0) - b * x) * v) * dx
        second = fdrom.Equation(F, u, bcs=DirichletBC(V, c * a, 1))
        quantity = (sensors(u) - c * readings) ** 2 * sensors.dx
        return [first, second], quantity, lambda _: {"controls": [fdrom.Control(a), fdrom.Control(b)]}

    result, expected = both(parts, model)
    assert result.controls == approx(expected.controls, rel=1e-4)


@MODELS
def test_two_step_formulas_with_a_signal_and_a_varying_initial_state(model):
    mesh = UnitIntervalMesh(10)
    V, (x,), power, height, t = (
        FunctionSpace(mesh, "CG", 1),
        SpatialCoordinate(mesh),
        Constant(0),
        Constant(1),
        Constant(0),
    )
    v, previous, initial, times = TestFunction(V), {}, {}, np.linspace(0, 1, 6)

    def parts(c):
        u, old, older = Function(V), Function(V), Function(V)
        previous[u], initial[u] = [old, older], c * height * x
        F = (((3 * u - 4 * old + older) / 0.4 + c * u**3 - power) * v + 0.1 * u.dx(0) * v.dx(0)) * dx
        quantity = fdrom.over_time((u - x) ** 2 * dx + 0.1 * power**2 * dx(mesh)) + (u - 0.5) ** 2 * dx
        return [fdrom.Equation(F, u, bcs=DirichletBC(V, c * t * 0.2, 1))], quantity, others

    def others(equations):
        states = [own[0].state for own in equations]
        steps = {"previous": {u: previous[u] for u in states}, "initial": {u: initial[u] for u in states}}
        controls = [fdrom.Control(power, knots=[0, 0.5, 1]), fdrom.Control(height)]
        return {"controls": controls, "time": fdrom.TimeSteps(times, time=t, **steps)}

    result, expected = both(parts, model)
    assert result.controls == approx(expected.controls, abs=1e-4)


@MODELS
def test_a_shape(model):
    mesh = UnitSquareMesh(5, 5)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    W, v = mesh.coordinates.function_space(), TestFunction(V)
    shape = fdrom.ShapeControl(mesh, [Function(W).interpolate(as_vector([0, y * own])) for own in (x, 1 - x)])

    def parts(c):
        u = Function(V)
        equation = fdrom.Equation((inner(grad(u), grad(v)) - (c + x) * v) * dx, u, bcs=DirichletBC(V, 0, (3, 4)))
        return [equation], 1e3 * (u - 0.1) ** 2 * ds((1, 2)) + 3 * (y - 1) ** 2 * ds(4), lambda _: {"controls": shape}

    result, expected = both(parts, model)
    assert result.controls == approx(expected.controls, abs=1e-4)


@pytest.mark.parametrize("model", ["full", "eqp"])
def test_a_limit_at_every_step_of_every_scenario(model):
    """Each step adds c · power to u, so the largest c decides."""
    V, c, power = FunctionSpace(UnitIntervalMesh(2), "DG", 0), Constant(1), Constant(0)
    u, old = Function(V), Function(V)
    problem = fdrom.Problem(
        (u - old - c * power) * TestFunction(V) * dx,
        u,
        time=fdrom.TimeSteps([0, 1, 2, 3], previous={u: old}),
        scenarios=fdrom.Scenarios({c: [1, 4, 2]}),
        controls=fdrom.Control(power),
        objective=fdrom.mean((u - 9) ** 2 * dx),
        constraints=fdrom.Constraint(fdrom.in_every_scenario(fdrom.at_every_step(u * dx)), upper=6),
    )
    result = fdrom.minimize(problem, model=model)
    assert result.converged and result.controls == approx([0.5])
    assert result.series["constraints"][0]["values"] == approx([2, 4, 6])


def test_each_scenarios_state_and_their_mean_have_the_boundary_data_that_another_equation_gives():
    """a = c k, and b is that throughout."""
    V, c, k = FunctionSpace(UnitIntervalMesh(4), "CG", 1), Constant(1.0), Constant(1.0)
    a, b, v, own = Function(V), Function(V, name="b"), TestFunction(V), [Function(V) for _ in SPEEDS]
    problem = fdrom.Problem(
        [fdrom.Equation((a - c * k) * v * dx, a), fdrom.Equation(b.dx(0) * v.dx(0) * dx, b, bcs=DirichletBC(V, a, 2))],
        scenarios=fdrom.Scenarios({k: SPEEDS}, states={b: own}),
        controls=fdrom.Control(c),
        objective=fdrom.mean((b - 2 * k) ** 2 * dx),
    )
    (optimization := Optimization(problem, None, "auto", fdrom.Options())).run(None)
    assert np.array([state.dat.data_ro for state in own]) == approx(2 * np.outer(SPEEDS, np.ones(5)))
    figures = dict(mean_and_deviation(problem, optimization.point))
    assert figures["mean of b"].dat.data_ro == approx(2 * np.mean(SPEEDS))
    assert figures["deviation of b"].dat.data_ro == approx(2 * np.std(SPEEDS))
