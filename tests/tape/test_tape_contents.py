"""Everything on a tape, and on its `ReducedFunctional`, is honoured or refused by name."""

from contextlib import contextmanager

import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from pytest import approx

import fdrom
from fdrom.tape import graph
from reference import least
from small import SHIFTED, assert_optimum, square

ROUGH = {"quadrature_degree": 1}


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0)).assign(value)


@contextmanager
def recording():
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            yield tape
        finally:
            pyadjoint.pause_annotation()


def record(script, *controls, kind=ReducedFunctional, **settings):
    with recording():
        marked = [Control(control) for control in controls]
        return kind(script(), marked, **settings)


def equation(V, k, conductivity=1):
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    return (conductivity * (1 + u**2) * inner(grad(u), grad(v)) - k * exp(3 * x * y) * v) * dx, u


def by_solve(V, k, conductivity=1, data=0, **settings):
    F, u = equation(V, k, conductivity)
    solve(F == 0, u, DirichletBC(V, data, 1), **settings)
    return u


def by_solver(V, k, conductivity=1, compiler=None, inexact=False, **settings):
    F, u = equation(V, k, conductivity)
    J = 1.3 * derivative(F, u) if inexact else None
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1), J=J, form_compiler_parameters=compiler)
    NonlinearVariationalSolver(problem, **settings).solve()
    return u


def misfit(u, **settings):
    return assemble((u - 1) ** 4 * dx, **settings)


def reassigned(V, k, y):
    """The boundary data and the objective see different versions of one function."""
    part = real(V.mesh(), 0.5 * k)
    u = by_solve(V, k, data=part * y)
    return misfit(u) + assemble(0.01 * part.assign(2 * k) ** 2 * dx)


def part_of_a_mixed_state(V, k, y):
    W = V * FunctionSpace(V.mesh(), "CG", 3)
    w, (p, q) = Function(W), TestFunctions(W)
    a, b = split(w)
    solve((inner(grad(a), grad(p)) - b * p + (b - 3 * k * y) * q) * dx == 0, w, DirichletBC(W.sub(0), 0, 1))
    return assemble(exp(5 * (w.subfunctions[0] - 1) ** 2) * dx)


def steps_in_time(V, k, y):
    """Each solve is into the same function."""
    u, old, v = Function(V), Function(V), TestFunction(V)
    for _ in range(3):
        solve(((u + u**3 - old - k * y) * v + 0.1 * inner(grad(u), grad(v))) * dx == 0, u)
        old.assign(u)
    return misfit(u)


def loads_through_one_solver(V, k, y):
    """With products and sums of the assembled numbers."""
    u, load, v, works = Function(V), Function(V), TestFunction(V), []
    left = (k * inner(grad(TrialFunction(V)), grad(v)) + TrialFunction(V) * v) * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(left, load * v * dx, u, DirichletBC(V, 0, 1)))
    for power in (1, 2, 3):
        load.interpolate(y**power)
        solver.solve()
        works.append(assemble(load * u * dx))
    return sum(works) + 10 * works[0] * works[1] + 0.05 * assemble(k * dx)


def overwritten(V, k, y):
    """A function is interpolated from itself, and is then the right side of a solve into itself."""
    u, v = by_solve(V, k), TestFunction(V)
    u.interpolate(Function(V).assign(u) ** 2 + u.dx(0))
    solve((TrialFunction(V) * v + inner(grad(TrialFunction(V)), grad(v))) * dx == u * v * dx, u)
    return misfit(u)


def gathered_in_a_mixed_function(V, k, y):
    both = Function(V * V)
    both.sub(0).assign(by_solve(V, k))
    both.sub(1).interpolate(sqrt(k) * y)
    return misfit(by_solve(V, both[0] + both[1]))


def at_sensors(V, k, y):
    P0 = FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.3, 0.4], [0.8, 0.7]]), "DG", 0)
    read = Function(P0).interpolate(by_solve(V, k))
    return assemble(Function(P0).interpolate(Function(P0).assign(read - 1) ** 2) * dx)


def at_sensors_within_the_form(V, k, y):
    points = VertexOnlyMesh(V.mesh(), [[0.3, 0.4], [0.8, 0.7]])
    return assemble((interpolate(by_solve(V, k), FunctionSpace(points, "DG", 0)) - 1) ** 2 * dx(points))


HONOURED = {
    "interpolated boundary data": lambda V, k, y: misfit(by_solve(V, k, data=Function(V).interpolate(k * y))),
    "an interpolated coefficient": lambda V, k, y: misfit(by_solve(V, 1, Function(V).interpolate(exp(-k * y)))),
    "a projected load": lambda V, k, y: misfit(by_solve(V, project(k * y**2, V))),
    "a state as boundary data": lambda V, k, y: misfit(by_solve(V, k, data=project(by_solve(V, k) + y / 2, V))),
    "a projection at the end": lambda V, k, y: misfit(project(by_solve(V, k), FunctionSpace(V.mesh(), "DG", 0))),
    "steps in time": steps_in_time,
    "loads through one solver": loads_through_one_solver,
    "an overwritten function": overwritten,
    "parts gathered in a mixed function": gathered_in_a_mixed_function,
    "sensors": at_sensors,
    "sensors within the form": at_sensors_within_the_form,
    "a quadrature degree in solve": lambda V, k, y: misfit(by_solve(V, k, form_compiler_parameters=ROUGH)),
    "appctx": lambda V, k, y: misfit(by_solver(V, k, solver_parameters=SHIFTED, appctx={"shift": 2.0})),
    "J": lambda V, k, y: misfit(by_solver(V, k, inexact=True)),
    "a control in a boundary expression": lambda V, k, y: misfit(by_solve(V, k, data=k * y)),
    "a control in boundary data alone": lambda V, k, y: misfit(by_solve(V, 0.5, data=k * y)),
    "an assigned control in a boundary expression": lambda V, k, y: misfit(
        by_solve(V, k, data=real(V.mesh(), k / 2) * y)
    ),
    "an assigned control as boundary data": lambda V, k, y: misfit(by_solve(V, k, data=Function(V).assign(k / 4))),
    "a number assigned to a field": lambda V, k, y: misfit(by_solve(V, 1, exp(Function(V).assign(k / 4)))),
    "a quadrature degree in a variational problem": lambda V, k, y: misfit(by_solver(V, k, compiler=ROUGH)),
    "a number assigned to a Constant": lambda V, k, y: misfit(
        by_solve(V, k, Constant(1).assign(assemble(k**0.5 * dx)))
    ),
    "a number assigned to a function": lambda V, k, y: misfit(by_solve(V, real(V.mesh(), assemble(k * y * dx)))),
    "a function interpolated from itself": lambda V, k, y: misfit((u := by_solve(V, k)).interpolate(u**2 + y / 4)),
    "two versions of a function": reassigned,
    "a part of a mixed state": part_of_a_mixed_state,
}


@pytest.mark.parametrize("name", HONOURED)
def test_the_problem_has_the_scripts_own_values_and_optimum(name):
    mesh, V, *_, y = square()
    k = real(mesh, 1)
    taped = record(lambda: HONOURED[name](V, k, y), k)
    problem = fdrom.from_pyadjoint(taped, lower=0.1, upper=10, replay=False)
    assert taped.functional.block_variable.saved_output == float(taped.functional)
    assert_optimum(problem, k, lambda: HONOURED[name](V, k, y))


def lagged(V, k, y):
    coefficient = Function(V).assign(1)

    def update(state):
        coefficient.dat.data[:] = 1 + 0.5 * state.array_r

    return misfit(by_solver(V, k, coefficient, pre_function_callback=update))


def changed_constant(V, k, y):
    conductivity = Constant(1)
    value = misfit(by_solve(V, k, conductivity))
    conductivity.assign(2.0)
    return value


def in_a_subset(V, k, y):
    return misfit(by_solve(V, Function(V).assign(2 * k, subset=DirichletBC(V, 0, 2).node_set)))


REFUSED = {
    "on the objective.*form_compiler_parameters": lambda V, k, y: misfit(
        by_solve(V, k), form_compiler_parameters=ROUGH
    ),
    "pre_function_callback": lagged,
    "post_jacobian_callback": lambda V, k, y: misfit(by_solver(V, k, post_jacobian_callback=lambda *_: None)),
    "ksponly": lambda V, k, y: misfit(by_solver(V, k, solver_parameters={"snes_type": "ksponly"})),
    "stopped early": lambda V, k, y: misfit(by_solve(V, k, solver_parameters={"snes_rtol": 0.5})),
    "not values at nodes": lambda V, k, y: misfit(
        by_solve(V, Function(FunctionSpace(V.mesh(), "RT", 1)).interpolate(as_vector([k * y, 0]))[0])
    ),
    "a subset or an access mode": lambda V, k, y: misfit(by_solve(V, Function(V).interpolate(k * y, access=MAX))),
    "later change of a Constant": changed_constant,
    "subset": in_a_subset,
}


REPLAYED = ("post_jacobian_callback", "not values at nodes")


@pytest.mark.parametrize("cause", REFUSED)
def test_is_refused_by_name(cause):
    mesh, V, *_, y = square()
    k = real(mesh, 1)
    taped = record(lambda: REFUSED[cause](V, k, y), k)
    with pytest.raises(fdrom.InputError, match=cause):
        fdrom.from_pyadjoint(taped, replay=False if cause in REPLAYED else None)
    if cause in REPLAYED:
        assert fdrom.from_pyadjoint(taped).reduced_functional()(real(mesh, 2)) == approx(
            REFUSED[cause](V, real(mesh, 2), y)
        )


@pytest.mark.parametrize(
    ("script", "form"),
    [
        (lambda V, k, y: misfit(by_solve(V, k, real(V.mesh(), 2 * k))), "the residual"),
        (lambda V, k, y: misfit(by_solve(V, k, data=real(V.mesh(), 2 * k) * y)), "the boundary values"),
        (lambda V, k, y: misfit(by_solve(V, k)) + assemble(real(V.mesh(), 2 * k) * dx), "the objective"),
    ],
)
def test_a_dependence_that_the_reader_drops_shows_at_the_second_point(monkeypatch, script, form):
    mesh, V, *_, y = square()
    k = real(mesh, 1)
    taped = record(lambda: script(V, k, y), k)
    monkeypatch.setattr(graph, "assigned_weights", lambda expression, number: {None: 2.0, k: 0.0})
    with pytest.raises(fdrom.MismatchError, match=f"at a second point.*{form}"):
        fdrom.from_pyadjoint(taped, replay=False)
    assert fdrom.from_pyadjoint(taped, cross_check=False).controls[0].coefficient is k


@pytest.mark.parametrize("lower", [0.1, [0.1, 5], [0.1]])
def test_a_control_left_out_of_derivative_components_keeps_its_value(lower):
    mesh, V, *_ = square()
    k, held = real(mesh, 1), real(mesh, 2)
    taped = record(lambda: misfit(by_solve(V, k, held)) + assemble(0.01 * k * dx), k, held, derivative_components=[0])
    best = least(lambda number: taped([real(mesh, number), real(mesh, 2)]), 0.1, 10)
    fdrom.minimize(fdrom.from_pyadjoint(taped, lower=lower, upper=10))
    assert (float(k), float(held)) == approx((best, 2), rel=1e-3)


def test_a_constraint_on_an_assigned_function_follows_the_control():
    mesh, V, *_ = square()
    k, double = real(mesh, 0.2), real(mesh, 0)
    taped = record(lambda: misfit(by_solve(V, double.assign(2 * k))), k)
    result = fdrom.minimize(fdrom.from_pyadjoint(taped, constraints=[fdrom.Constraint(double * dx, upper=0.6)]))
    assert (result.status, float(k)) == ("converged", approx(0.3))


def test_a_constraint_may_read_a_solve_that_the_functional_does_not():
    mesh, V, *_ = square()
    k, other = real(mesh, 0.2), []
    taped = record(lambda: other.append(by_solve(V, 2 * k)) or misfit(by_solve(V, k)), k)
    bound = assemble(by_solve(V, 0.6) * dx)
    result = fdrom.minimize(fdrom.from_pyadjoint(taped, constraints=fdrom.Constraint(other[0] * dx, upper=bound)))
    assert (result.status, float(k)) == ("converged", approx(0.3))


def test_a_solve_into_the_control_leaves_the_control_its_function():
    mesh, V, *_, y = square()
    source, v = Function(V).assign(1), TestFunction(V)

    def script():
        solve(2 * TrialFunction(V) * v * dx == source * v * dx, source)
        return assemble((source - y) ** 2 * dx)

    assert fdrom.minimize(fdrom.from_pyadjoint(record(script, source))).converged
    assert errornorm(2 * y, source) < 1e-5


def test_callbacks_that_watch_are_called_at_each_accepted_point(caplog):
    mesh, V, *_ = square()
    k, seen = real(mesh, 1), []
    taped = record(
        lambda: misfit(by_solve(V, k)),
        k,
        eval_cb_post=lambda value, at: seen.append((value, float(at[0]))),
        derivative_cb_post=lambda value, derivatives, at: derivatives,
    )
    result = fdrom.minimize(fdrom.from_pyadjoint(taped))
    assert [value for value, _ in seen] == [row.objective for row in result.history if row.accepted]
    assert (seen[0][1], seen[-1][1]) == (1, float(k))
    assert "does not call the tape's derivative_cb_post" in caplog.text


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("eval_cb_pre", lambda data: lambda at: data.assign(float(at[0]))),
        ("eval_cb_pre", lambda data: lambda at: at[0].assign(1)),
        ("eval_cb_post", lambda data: lambda value, at: data.assign(value)),
        ("derivative_cb_pre", lambda data: lambda controls: [*controls, *controls]),
        ("derivative_cb_post", lambda data: lambda value, derivatives, at: [derivatives[0].zero()]),
    ],
)
def test_a_callback_that_changes_anything_is_not_read(name, make):
    mesh, V, *_ = square()
    k, conductivity = real(mesh, 1), Constant(1)
    taped = record(lambda: misfit(by_solve(V, k, conductivity)), k, **{name: make(conductivity)})
    with pytest.raises(fdrom.InputError, match=name):
        fdrom.minimize(fdrom.from_pyadjoint(taped, replay=False))
    assert float(conductivity) == 1


def test_a_callback_that_masks_the_derivative_is_not_replayed_either():
    mesh, V, *_ = square()
    k = real(mesh, 1)
    taped = record(lambda: misfit(by_solve(V, k)), k, derivative_cb_post=lambda _, found, at: [found[0].zero()])
    with pytest.raises(fdrom.InputError, match="derivative_cb_post.*gradient does not fit"):
        fdrom.from_pyadjoint(taped)
