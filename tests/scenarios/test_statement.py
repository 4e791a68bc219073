"""What `Scenarios` and `evaluate` take, and what they refuse."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom

MESH = UnitIntervalMesh(4)
V = FunctionSpace(MESH, "CG", 1)
(X,) = SpatialCoordinate(MESH)
u, k, c, a = Function(V, name="u"), Function(V, name="k").assign(7), Constant(3.0, name="c"), Constant(2.0, name="a")
AREA = u * dx


def projection(values=None, objective=None, residual=None, states=None, **more):
    """u = a k + c."""
    return fdrom.Problem(
        (u - a * k - c) * TestFunction(V) * dx if residual is None else residual,
        u,
        scenarios=fdrom.Scenarios(values or {c: [1, 2]}, states=states),
        controls=fdrom.Control(a),
        objective=fdrom.mean(AREA) if objective is None else objective,
        **more,
    )


def test_each_kind_of_entry_and_nothing_is_changed():
    fields = [0.5, V.mesh().coordinates.dat.data_ro ** 2, Function(V).assign(3), 1.5 * X, Constant(4)]
    numbers = [0, np.float32(1), Constant(2), Constant(1) + 2, Function(FunctionSpace(MESH, "R", 0), val=4)]
    u.assign(9)
    values = fdrom.evaluate(projection({k: fields, c: numbers}), AREA)
    assert values == approx(2 * np.array([0.5, 11 / 32, 3, 0.75, 4]) + np.arange(5))
    assert (float(c), *set(k.dat.data_ro), *set(u.dat.data_ro)) == (3, 7, 9)


def test_vectors_and_mixed_functions():
    wind, pair = Constant([0, 0]), Function(V * V)
    residual = (u - a * (wind[1] + pair[0] * pair[1])) * TestFunction(V) * dx
    problem = projection({wind: [(1, 2), as_vector([3, 4])], pair: [(np.ones(5), np.full(5, 3)), 2]}, residual=residual)
    assert fdrom.evaluate(problem, AREA) == approx([10, 16])


def test_a_design_is_tried_on_other_scenarios_and_may_come_from_a_problem_without_any():
    plain = fdrom.Problem((u - a * k - c) * TestFunction(V) * dx, u, controls=fdrom.Control(a), objective=AREA)
    squared = fdrom.Functional(lambda area: area**2, AREA)
    for problem in (projection(), plain):
        assert fdrom.evaluate(problem, squared, fdrom.Scenarios({k: [0, 1, 2]})) == approx([9, 25, 49])
    with pytest.raises(fdrom.InputError, match="evaluate needs an fdrom.Scenarios"):
        fdrom.evaluate(plain, AREA)


def test_a_plain_solve_gives_the_exact_measures():
    limits = [fdrom.Constraint(own, upper=1) for own in (fdrom.std(AREA), fdrom.in_every_scenario(AREA))]
    assert fdrom.solve(projection({c: [1, 4, 2, 1]}, fdrom.cvar(AREA, 0.5), constraints=limits)) == approx(
        [17, 1.5**0.5, 18]
    )


def test_expressions_that_differ_in_their_numbers_share_a_kernel(monkeypatch):
    from firedrake import interpolation

    compiled = []
    compile_ = interpolation.compile_expression_dual_evaluation
    monkeypatch.setattr(
        interpolation, "compile_expression_dual_evaluation", lambda *a, **b: compiled.append(1) or compile_(*a, **b)
    )
    slopes = np.random.default_rng().random(20)
    assert fdrom.evaluate(projection({k: [slope * X for slope in slopes]}), AREA) == approx(slopes + 3)
    assert len(compiled) <= 1


def test_a_scenario_that_cannot_be_solved_is_named():
    u.assign(1)
    with pytest.raises(fdrom.SolveError, match="in scenario 2, "):
        fdrom.solve(projection({c: [1, 2, -9, 3]}, residual=(u - a * sqrt(c)) * TestFunction(V) * dx))
    with pytest.raises(fdrom.SolveError, match="not finite in scenario 1"):
        fdrom.solve(projection({c: [1, -99]}, fdrom.mean(ln(u) * dx)))


def test_plain_arrays_at_points_get_a_warning_about_their_order():
    sensors = fdrom.Sensors(MESH, [[0.9], [0.1]])
    readings, rows = sensors.data(np.zeros(2)), np.array([[1.0, 2.0]])
    objective = fdrom.mean(sensors(u) * readings * sensors.dx)
    assert "give sensors.data(row)" in projection({readings: rows}, objective).warnings[0]
    assert not projection({readings: list(map(sensors.data, rows))}, objective).warnings


def stepping(update):
    old = Function(V)
    time = fdrom.TimeSteps([0, 1], previous={u: old}, update=update)
    with (problem := projection(residual=(u - old - a * k - c) * TestFunction(V) * dx, time=time)).restoring():
        fdrom.solve(problem)


REFUSED = {
    "their lengths differ: 2 for 'c', 3 for 'k'": lambda: fdrom.Scenarios({c: [1, 2], k: [1, 2, 3]}),
    "at least one scenario": lambda: fdrom.Scenarios({c: []}),
    "a sequence with an entry for each": lambda: fdrom.Scenarios({c: 3}),
    "a dictionary from each": lambda: fdrom.Scenarios([1, 2]),
    "but one is a Product": lambda: fdrom.Scenarios({2 * c: [1, 2]}),
    "in scenario 1 must be a number": lambda: fdrom.Scenarios({c: [1, "2"]}),
    "'c' in scenario 1 is not finite": lambda: fdrom.Scenarios({c: [1, np.nan]}),
    "'k' in scenario 0 is not finite": lambda: fdrom.solve(projection({k: [ln(X - 2)]})),
    r"has the shape \(4,\), but": lambda: fdrom.solve(projection({k: [np.ones(4)]})),
    "varies in space": lambda: fdrom.solve(projection({c: [X]})),
    "scenario 1 is negative": lambda: fdrom.Scenarios({c: [1, 2]}, weights=[2, -1]),
    "weight of scenario 0 is not finite": lambda: fdrom.Scenarios({c: [1, 2]}, weights=[np.nan, 1]),
    "all zero": lambda: fdrom.Scenarios({c: [1, 2]}, weights=[0, 0]),
    "each of the 2 scenarios": lambda: fdrom.Scenarios({c: [1, 2]}, weights=[1]),
    "between 0 and 1, such as 0.9, and not 90": lambda: fdrom.cvar(AREA, 90),
    "and not 1": lambda: fdrom.cvar(AREA, 1),
    "'a' cannot vary .* is a control": lambda: projection({a: [1, 2]}),
    "is a state": lambda: projection({u: [1, 2]}),
    "is in no form": lambda: projection({Constant(1): [1, 2]}),
    "is in a bound": lambda: projection(constraints=fdrom.Constraint(fdrom.mean(AREA), upper=c)),
    "is in a Functional's function": lambda: projection(objective=fdrom.mean(fdrom.Functional(lambda v: c * v, AREA))),
    "in scenario 1 reads a state": lambda: projection({k: [1, 2 * u]}),
    "the objective reads 'u'": lambda: projection(objective=fdrom.mean(AREA) + AREA),
    "a constraint reads 'c'.*in_every": lambda: projection(constraints=fdrom.Constraint(c * a * dx(MESH), upper=1)),
    "holds a measure over all": lambda: fdrom.mean(fdrom.worst(AREA) - AREA),
    "must hold a constraint's whole form": lambda: projection(objective=fdrom.in_every_scenario(AREA)),
    "for one number, use mean": lambda: 2 * fdrom.in_every_scenario(AREA),
    "cannot hold at_every_step": lambda: fdrom.worst(fdrom.at_every_step(AREA)),
    "counted from 0, and not -1": lambda: fdrom.in_scenario(AREA, -1),
    "reads scenario 2, but the last is 1": lambda: projection(objective=fdrom.in_scenario(AREA, 2)),
    "a list of 2 Functions in the space of 'u'": lambda: projection(states={u: [Function(V)]}),
    "`states` must be a dictionary": lambda: projection(states=[Function(V), Function(V)]),
    "'k' is a key of `states`, but no": lambda: projection(states={k: [Function(V), Function(V)]}),
    "in scenario 0 is read by the problem": lambda: projection(states={u: [k, Function(V)]}),
    "in scenario 1 .* twice": lambda: projection(states={u: [Function(V)] * 2}),
    "std needs scenarios": lambda: fdrom.Problem(
        (u - a) * TestFunction(V) * dx, u, controls=fdrom.Control(a), objective=fdrom.std(AREA)
    ),
    "must not read .* a coefficient of the scenarios": lambda: stepping(lambda n, t: k.assign(c * t)),
    "changes .* a coefficient of the scenarios": lambda: stepping(lambda n, t: c.assign(t)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(fdrom.InputError, match=message):
        REFUSED[message]()
    assert (float(c), *set(k.dat.data_ro)) == (3, 7)


def test_scenarios_that_differ_only_in_their_loads_share_one_factorization():
    problem = projection({c: [1, 2, 3]}, fdrom.mean((u - 1) ** 2 * dx))
    with problem.restoring():
        result = fdrom.minimize(problem, model="full")
    assert result.controls == approx([-1 / 7]) and result.counts.factorizations == 1


@pytest.mark.parametrize(("count", "model"), [(2, "full"), (2, "eqp"), (30, "eqp")])
def test_each_scenario_stays_on_the_branch_of_its_own_state_and_ends_in_that(count, model):
    """u² = a + c has two roots. The mean of the misses is least where a = 1 for those that are given."""
    levels, signs = np.linspace(3, 4, count), (-1) ** np.arange(count)
    wanted, states = Constant(0.0), [Function(V).assign(2.0 * sign) for sign in signs]
    values = {c: levels, wanted: signs * np.sqrt(1 + levels)}
    problem = projection(values, fdrom.mean((u - wanted) ** 2 * dx), (u**2 - a - c) * TestFunction(V) * dx, {u: states})
    with problem.restoring():
        a.assign(0.0)
        result = fdrom.minimize(problem, model=model)
        assert result.converged and result.controls == approx([1])
        assert [state.dat.data_ro[0] for state in states] == approx(values[wanted])
    assert [state.dat.data_ro[0] for state in states] == approx(2 * signs)
