"""The order of solving, what equations share, and what is refused."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from fdrom import Control, Equation, InputError, Problem
from fdrom.models.full.solver import FullModel
from fdrom.pde.trajectory import Trajectory
from fdrom.statement.equations import in_solving_order
from reference import keeping
from scripts import SCRIPTS, TIGHT, Stating, load_cases, unknown

MESH = UnitSquareMesh(3, 3)
V, X = FunctionSpace(MESH, "CG", 1), SpatialCoordinate(MESH)


def smoothed(source, state, k=1, **settings):
    v = TestFunction(state.function_space())
    return Equation((k * inner(grad(state), grad(v)) + inner(state - source, v)) * dx, state, **settings)


def by_firedrake(equations):
    """The states' values after plain solves in this order."""
    states = [equation.state for equation in equations]
    with keeping(*states):
        for equation in equations:
            solve(equation.residual == 0, equation.state, equation.bcs, solver_parameters=TIGHT)
        return [np.concatenate([part.dat.data_ro.ravel() for part in state.subfunctions]) for state in states]


def assert_solves_as_firedrake(equations, objective, control):
    expected, problem = (
        by_firedrake(equations),
        Problem(equations[::-1], objective=objective, controls=Control(control)),
    )
    fdrom.solve(problem)
    for equation, values in zip(equations, expected, strict=True):
        found = np.concatenate([part.dat.data_ro.ravel() for part in equation.state.subfunctions])
        assert found == approx(values, abs=1e-9 * np.abs(values).max())
    return problem


@given(st.data())
def test_each_equation_comes_after_those_that_it_reads(data):
    count = data.draw(st.integers(1, 6))
    states = [Function(V) for _ in range(count)]
    reads = [data.draw(st.lists(st.integers(0, n - 1), unique=True)) if n else [] for n in range(count)]
    equations = []
    for state, read in zip(states, reads, strict=True):
        source = sum((states[n] for n in read), X[0])
        in_data = data.draw(st.booleans())
        equations.append(smoothed(1, state, bcs=DirichletBC(V, source, 1)) if in_data else smoothed(source, state))
    ordered = in_solving_order(data.draw(st.permutations(equations)))
    assert sorted(map(id, ordered)) == sorted(map(id, equations))
    assert all(ordered.index(equations[n]) < ordered.index(e) for e, r in zip(equations, reads, strict=True) for n in r)
    assert in_solving_order(equations) == equations


def forward_counts(problem, passes=3):
    """Of so many full solves, each at other controls."""
    with Trajectory(problem) as system:
        full = FullModel(system)
        for number in range(passes):
            full.start(system.controls.start + 0.1 * number)
        return system.counters.counts


@pytest.mark.parametrize("count", [1, 8])
def test_load_cases_share_a_factorization_and_take_one_linear_solve_each(count):
    problem = Stating(partial(load_cases, count=count)).problem()
    counts = forward_counts(problem, passes=1)
    assert (counts["full_solves"], counts["factorizations"], counts["linear_solves"]) == (1, 1, count)
    result = fdrom.minimize(problem)
    assert result.converged and result.counts.factorizations <= result.counts.full_solves


def test_an_operator_that_no_control_changes_is_factorized_once():
    k, first, second = Constant(1.0), Function(V), Function(FunctionSpace(MESH, "CG", 2))
    equations = [smoothed(exp(k * X[0]), first), smoothed(first**2, second)]
    problem = Problem(equations, objective=(second - 2) ** 2 * dx, controls=Control(k))
    assert dict(forward_counts(problem))["linear_solves"] == 3 * 2
    result = fdrom.minimize(problem)
    assert result.converged and result.counts.full_solves > 2 and result.counts.factorizations == 2


def test_an_equation_that_no_control_reaches_is_solved_once():
    k, first, second = Constant(1.0), Function(V), Function(V)
    problem = Problem(
        [smoothed(X[0], first, 2), smoothed(k * first, second)], objective=second * dx, controls=Control(k)
    )
    assert forward_counts(problem)["linear_solves"] == 1 + 3


UNLIKE = {
    "a coefficient": lambda u, k: smoothed(X[1], u, 2 * k),
    "a constant's value": lambda u, k: smoothed(X[1], u, Constant(1.5) * k),
    "the boundary": lambda u, k: smoothed(X[1], u, Constant(1) * k, bcs=DirichletBC(V, 0, 2)),
    "the solver": lambda u, k: smoothed(X[1], u, Constant(1) * k, solver_parameters={"pc_type": "jacobi"}),
    "a control that has the same value": lambda u, k: smoothed(X[1], u, k * k),
}


@pytest.mark.parametrize("difference", UNLIKE)
def test_operators_that_differ_are_not_shared(difference):
    k, u, w = Constant(1.0), Function(V), Function(V)
    equations = [smoothed(X[0], u, Constant(1) * k), UNLIKE[difference](w, k)]
    problem = assert_solves_as_firedrake(equations, u * w * dx, k)
    assert forward_counts(problem, passes=1)["factorizations"] == 2


def test_a_load_of_high_degree_may_change_the_matrix_through_the_rule():
    k, u, w = Constant(1.0), Function(V), Function(V)
    rough = k / (0.05 + X[0])
    assert_solves_as_firedrake([smoothed(1 + X[0], u, rough), smoothed(X[0] ** 9, w, rough)], u * w * dx, k)


def test_one_operator_with_other_boundary_values_is_shared():
    k, u, w = Constant(1.0), Function(V), Function(V)
    equations = [smoothed(1, u, k, bcs=DirichletBC(V, 0, 1)), smoothed(u, w, k, bcs=DirichletBC(V, k * X[1], 1))]
    problem = assert_solves_as_firedrake(equations, u * w * dx, k)
    assert forward_counts(problem, passes=1)["factorizations"] == 1
    assert fdrom.check(problem).passed


def handed_over(kind, t):
    P2, vectors = FunctionSpace(MESH, "CG", 2), VectorFunctionSpace(MESH, "CG", 1)
    if kind == "the state itself":
        return V, [DirichletBC(V, t, "on_boundary")]
    if kind == "a gradient, and overlapping conditions":
        return P2, [DirichletBC(P2, t.dx(0), 1), DirichletBC(P2, 1, 3), DirichletBC(P2, t * X[0], (2, 4))]
    if kind == "a component":
        return vectors, [DirichletBC(vectors, Constant([1, 2]), 1), DirichletBC(vectors.sub(1), t**2, (2, 3))]
    W = vectors * P2
    return W, [DirichletBC(W.sub(0).sub(0), 2 * t, 2), DirichletBC(W.sub(1), sin(t), 4)]


@pytest.mark.parametrize("kind", ["the state itself", "a gradient, and overlapping conditions", "a component", "mixed"])
def test_boundary_data_may_hold_another_state(kind):
    k, t = Constant(1.0), Function(V)
    space, bcs = handed_over(kind, t)
    u = Function(space)
    equations = [smoothed(exp(k * X[0] * X[1]), t, 0.1), smoothed(0 * u, u, k, bcs=bcs)]
    report = fdrom.check(assert_solves_as_firedrake(equations, inner(u, u) * dx + inner(u, u) * ds, k), pyadjoint=False)
    assert report.passed, str(report)


@pytest.mark.parametrize(("first", "second"), [(1e9, 1e-6), (1e-8, 1e5)])
@pytest.mark.parametrize("dense_limit", [0, 200])
def test_the_states_units_do_not_change_the_optimum(first, second, dense_limit):
    def optimum(a, b):
        k, q, t, u = Constant(1.0), Constant(0.5), Function(V), Function(V)
        heat, others = smoothed(a * exp(k * X[0]), t, 0.1), smoothed(b * ((t / a) ** 2 + q * X[1]), u, 0.1)
        objective = (u / b - 2 - X[1]) ** 2 * dx
        problem = Problem([heat, others], objective=objective, controls=[Control(k), Control(q)])
        result = fdrom.minimize(problem, dense_limit=dense_limit)
        assert result.converged and result.counts.full_solves <= 20
        return result.controls

    assert optimum(first, second) == approx(optimum(1.0, 1.0), rel=1e-4)


def test_each_equation_has_its_own_basis_and_sample():
    from fdrom.api.driver import Optimization

    run = Optimization(Stating(SCRIPTS["flow_then_heat"]).problem(), "sqp", "eqp", fdrom.Options())
    assert run.run(None).converged
    flow, heat = run.weights.reshape(2, -1) > 0
    assert 0 < flow.sum() < len(flow) and 0 < heat.sum() < len(heat) and (flow != heat).any()


def test_a_list_of_one_is_the_plain_problem():
    k, u = Constant(1.0), Function(V)
    equation, stated = smoothed(X[0], u, k), {"objective": (u - 0.4 - 0.2 * X[0]) ** 2 * dx, "controls": Control(k)}
    results = []
    for problem in (Problem([equation], **stated), Problem(equation.residual, u, **stated)):
        assert problem.state is u and problem.residual is equation.residual
        with problem.restoring():
            results.append([row.objective for row in fdrom.minimize(problem).history])
    assert results[0] == results[1] and len(results[0]) > 2


def refused(build, **changes):
    a, b, c, k = Function(V, name="a"), Function(V, name="b"), Function(V, name="c"), Constant(1.0)
    return lambda: Problem(build(a, b, c, k), **{"objective": a * dx, "controls": Control(k)} | changes)


def on_another_mesh(k):
    return smoothed(k, Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1), name="far"))


def with_flux_data(a, k):
    (flux, v), condition = unknown(FunctionSpace(MESH, "RT", 1)), grad(a)
    return Equation(inner(flux, v) * dx, flux, bcs=DirichletBC(flux.function_space(), condition, 1), name="flux")


REFUSED = {
    "cycle: the equation for '[ab]', which needs .*'[ab]', which needs .* one mixed state": refused(
        lambda a, b, c, k: [smoothed(k, c), smoothed(b + c, a), smoothed(1, b, bcs=DirichletBC(V, a, 1))]
    ),
    "two equations have the state 'a'. Give each its own Function": refused(
        lambda a, b, c, k: [smoothed(k, a), smoothed(1, a)]
    ),
    "'far' is on another mesh than 'a'.*Put them on one": refused(
        lambda a, b, c, k: [smoothed(k, a), on_another_mesh(k)]
    ),
    "give `bcs` to each Equation": refused(lambda a, b, c, k: [smoothed(k, a)], bcs=[DirichletBC(V, 0, 1)]),
    "wrapped in fdrom.Equation": refused(lambda a, b, c, k: [smoothed(k, a).residual]),
    "at least one equation": refused(lambda a, b, c, k: []),
    "in the equation 'second', a form integrates over a subdomain": refused(
        lambda a, b, c, k: [smoothed(k, a), Equation((b - a) * TestFunction(V) * ds(7), b, name="second")]
    ),
    "the equation 'flux' hold another state.*weakly": refused(
        lambda a, b, c, k: [smoothed(k, a), with_flux_data(a, k)]
    ),
    r"through .sub\(\) or .subfunctions": refused(lambda a, b, c, k: [smoothed(k, b), smoothed(b.subfunctions[0], a)]),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_is_refused_with_what_to_do(reason):
    with pytest.raises(InputError, match=reason):
        REFUSED[reason]()


def test_a_failed_solve_and_a_mismatch_name_their_equation():
    k, a, b, data, v = Constant(1.0), Function(V), Function(V), Constant(1.0), TestFunction(V)
    singular = Equation((inner(grad(b), grad(v)) - a * v) * dx, b, name="unheld")
    with pytest.raises(fdrom.SolveError, match="in the equation 'unheld'"):
        fdrom.solve(Problem([smoothed(k, a), singular], objective=b * dx, controls=Control(k)))
    equations = [smoothed(k, a), smoothed(a * data, b, name="second")]
    with pytest.raises(fdrom.MismatchError, match="the residual of the equation 'second'"):
        problem = Problem(equations, objective=(b - 2) ** 2 * dx, controls=Control(k))
        fdrom.minimize(problem, callback=lambda _: data.assign(2.0) is None)
