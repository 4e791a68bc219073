"""Loops are read by their flow of data. The truth is the script itself."""

import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import fdrom
from rerun import TIGHT, R, V, X, assert_scripts_values, diffuser, left, taped, v

STEPS = 13


def size(u):
    return assemble(u**2 * dx)


def decayed(u, steps=range(STEPS)):
    solver, source, new = diffuser()
    for _ in steps:
        source.assign(u)
        solver.solve()
        u.assign(new)
    return u


def rates_added_up(m):
    u, (solver, source, rate) = Function(V).assign(m), diffuser()
    for _ in range(STEPS):
        source.assign(-u)
        solver.solve()
        u += 0.1 * rate
    return size(u)


def three_stages_in_one_solver(m):
    u, stage, (solver, source, change) = Function(V).assign(1.0), Function(V), diffuser()
    for _ in range(STEPS):
        stage.assign(u)
        for old in (0.0, 0.75, 1 / 3):
            source.assign(0.1 * (m - stage))
            solver.solve()
            stage.assign(old * u + (1 - old) * (stage + change))
        u.assign(stage)
    return size(u)


def through_subfunctions(m):
    w, rates = Function(V * V), Function(V * V)
    (a, b), (p, q) = split(w), TestFunctions(V * V)
    residual = (inner(rates, TestFunction(V * V)) - (m - b) * p - (a - b) * q) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, rates))
    for _ in range(STEPS):
        solver.solve()
        for part, rate in zip(w.subfunctions, rates.subfunctions, strict=True):
            part += 0.1 * rate
    return size(w.subfunctions[1])


def rotated_from_rest(m):
    new, now, old = Function(V), Function(V), Function(V)
    for _ in range(STEPS):
        solve(((new - 2 * now + old - 0.01 * X) * v + 0.001 * m * now.dx(0) * v.dx(0)) * dx == 0, new)
        new, now, old = old, new, now
    return size(now)


def split_physics(m):
    """The first solve of all depends on no control, and nothing reads the last."""
    flow, heat, (solver, source, new) = Function(V), Function(V).assign(1.0), diffuser()
    for _ in range(STEPS):
        source.assign(0.5 * flow + heat)
        solver.solve()
        flow.assign(new)
        solve(left == (0.5 * heat + 0.1 * m * flow) * v * dx, heat)
    return size(flow)


def solves_before_and_after(m):
    wind, u = project(m * X, V), Function(V)
    u.assign(wind)
    for _ in range(STEPS):
        solve(left == (0.5 * u + 0.1 * wind * u) * v * dx, u)
    last = Function(V)
    solve((last + last**3 - u) * v * dx == 0, last, solver_parameters=TIGHT)
    return size(last)


def a_first_step_of_lower_order(m):
    old, (solver, source, new) = Function(V).assign(m), diffuser()
    now = Function(V)
    solve(left == (old + X) * v * dx, now)
    for _ in range(STEPS):
        source.assign(4 / 3 * now - old / 3)
        solver.solve()
        old.assign(now)
        now.assign(new)
    return size(now)


def shots_one_after_the_other(m):
    return sum(size(decayed(Function(V).assign(shot * m), range(STEPS - shot))) for shot in (1, 2))


def a_loop_that_another_follows(m):
    u = decayed(Function(V).assign(m))
    first = Function(V).assign(u)
    for _ in range(STEPS):
        solve(left == (0.5 * u + 0.1 * first * u) * v * dx, u)
    return size(u)


def scheduled(schedule):
    def script(m):
        steps, u, push, total = iter(range(STEPS)), Function(V, val=np.arange(5.0)), Function(V), 0.0
        solver, source, new = diffuser()
        if pyadjoint.annotate_tape():
            pyadjoint.get_working_tape().enable_checkpointing(schedule())
            steps = pyadjoint.get_working_tape().timestepper(steps)
        for n in steps:
            push.interpolate(Constant(n / 10) * X)
            source.assign(u + m + push)
            solver.solve()
            u.assign(0.5 * new)
            total += size(u)
        return total

    return script


def assembled_loads(m):
    u, load, fixed = Function(V), Cofunction(V.dual()), assemble(X * v * dx)
    for n in range(STEPS):
        load.assign(0.1 * n * fixed + 0.5 * assemble((u + m) * v * dx))
        solve(left == load, u)
    return size(u)


def a_number_that_changes(m):
    u = Function(V)
    for n in range(3):
        solve(left == (Function(V).assign(u) + (n + 2.5) * m) * v * dx, u, DirichletBC(V, 0.1 * n + 0.2, 1))
    return size(u)


def a_running_sum(m):
    u, total, (solver, source, new) = Function(V), Function(V), diffuser()
    for n in range(STEPS):
        source.assign(0.5 * u + m)
        solver.solve()
        u.assign(new)
        total.assign(total + 0.01 * n * u)
    return size(total)


def functions_of_integrals(m):
    """One of each step's integral, which the next step reads too, and one of their sum."""
    u, mean, total = Function(V), Function(R), 0.0
    for n in range(STEPS):
        solve(left == (m + 0.5 * u - 0.2 * mean) * v * dx, u)
        integral = assemble(u * dx)
        mean.assign(integral)
        total += (integral - 0.1 * n) ** 2
    return total**0.5 + size(u)


def a_rare_solve(m):
    u, total = Function(V).assign(m), 0.0
    for _ in range(3):
        total += size(Function(V).interpolate(decayed(u, range(9)) ** 2))
    return total


# Each with the steps and the equations that it is read as.
LOOPS = {
    rates_added_up: (STEPS, 2),
    three_stages_in_one_solver: (STEPS, 4),
    through_subfunctions: (STEPS, 3),
    rotated_from_rest: (STEPS, 1),
    split_physics: (STEPS, 2),
    solves_before_and_after: (STEPS, 3),
    a_first_step_of_lower_order: (STEPS, 2),
    shots_one_after_the_other: (STEPS - 1, 2),
    a_loop_that_another_follows: (2 * STEPS - 1, 3),
    scheduled(lambda: Revolve(STEPS, 3)): (STEPS, 1),
    scheduled(SingleMemoryStorageSchedule): (STEPS, 1),
    assembled_loads: (STEPS, 1),
    a_number_that_changes: (3, 1),
    a_running_sum: (STEPS, 2),
    functions_of_integrals: (STEPS, 2),
    a_rare_solve: (27, 2),
}


@pytest.mark.parametrize("script", LOOPS)
def test_a_loop_is_read_with_the_scripts_own_values(script):
    m = Function(V).assign(1)
    problem = fdrom.from_pyadjoint(taped(script, m), replay=False)
    assert_scripts_values(problem, script, m)
    assert (problem.time.count, len(problem.equations)) == LOOPS[script]


@pytest.mark.parametrize("script", [three_stages_in_one_solver, solves_before_and_after, a_loop_that_another_follows])
@pytest.mark.parametrize("model", ["eqp", "full"])
def test_a_loop_with_carried_and_idle_states_has_the_scripts_optimum(script, model):
    wanted = float(script(Function(V).assign(0.7)))
    k = Function(R, val=1.0)
    functional = taped(lambda k: (script(Function(V).assign(k)) / wanted - 1) ** 2, k)
    result = fdrom.minimize(fdrom.from_pyadjoint(functional, replay=False), model=model)
    assert result.converged and float(k) == pytest.approx(0.7, rel=1e-5)
    assert (result.counts.reduced_solves > 0) == (model == "eqp")


def driven(sources):
    """`sources(controls, n)` is what step n adds."""

    def script(*controls):
        u, total, (solver, source, new) = Function(V), 0.0, diffuser()
        for n in range(12):
            source.assign(0.5 * u + sources(controls, n))
            solver.solve()
            u.assign(new)
            total += size(u)
        return total

    return script


@pytest.mark.parametrize(
    ("count", "sources", "stated"),
    [
        (4, lambda q, n: q[n // 3], 1),
        (13, lambda q, n: 0.5 * (q[n] + q[n + 1]), 2),
        (13, lambda q, n: q[0] + q[n + 1], 2),
        (2, lambda q, n: q[n > 4], 2),
        (4, lambda q, n: (1 - n % 4 / 4) * q[n // 4] + n % 4 / 4 * q[n // 4 + 1], None),
    ],
)
def test_controls_may_serve_in_any_of_the_steps(count, sources, stated):
    controls = [Function(R, val=0.1 * n) for n in range(count)]
    problem = fdrom.from_pyadjoint(taped(driven(sources), *controls), replay=False)
    assert_scripts_values(problem, driven(sources), *controls)
    assert len(problem.controls) == stated or stated is None


assignments = st.tuples(st.integers(0, 3), st.integers(0, 4), st.integers(0, 4), st.sampled_from([0.0, 0.25, -0.5]))


@settings(max_examples=4)
@given(st.lists(assignments, min_size=1, max_size=4), st.integers(3, 11), st.booleans())
def test_any_assignments_between_the_solves_are_followed(program, steps, rotates):
    def script(m):
        solver, source, new = diffuser()
        functions = [Function(V).interpolate(Constant(n) * X) for n in range(4)]
        for _ in range(steps):
            source.assign(0.5 * functions[0] + m)
            solver.solve()
            for target, one, other, weight in [*program, (0, 4, 0, 0.25)]:
                read = [*functions, new]
                functions[target].assign(0.5 * read[one] + weight * read[other] if weight else read[one])
            functions = functions[1:] + functions[:1] if rotates else functions
        return sum(map(size, functions))

    m = Function(V).assign(1)
    assert_scripts_values(fdrom.from_pyadjoint(taped(script, m), replay=False), script, m)


def test_one_step_that_adds_to_a_subfunction_is_read():
    def one_step(m):
        u, (solver, source, rate) = Function(V), diffuser()
        u.interpolate(X)
        source.assign(m)
        solver.solve()
        (part,) = u.subfunctions
        part += 0.1 * rate
        return size(u)

    m = Function(V).assign(1)
    assert_scripts_values(fdrom.from_pyadjoint(taped(one_step, m), replay=False), one_step, m)
