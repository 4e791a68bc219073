"""What a step means, against exact solutions; the data of each step; and the memory that a trajectory takes."""

import io
import sys

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from fdrom import Constraint, Control, Problem, TimeSteps, at_every_step, over_time
from fdrom.api.driver import Optimization
from fdrom.base.trajectory_store import MEGABYTE, Store, Track
from timed_cases import backward_euler

MESH = UnitIntervalMesh(2)
V, (X,) = FunctionSpace(MESH, "CG", 2), SpatialCoordinate(MESH)
v = TestFunction(V)


def error_of(scheme, steps):
    """u = (1 + x²) cos t, which the space holds exactly, solves u' − u'' + u² = f."""
    u, old, older, t, dt, k = Function(V), Function(V), Function(V), Constant(0.0), Constant(0.0), Constant(1.0)

    def exact(now):
        return (1 + X**2) * cos(now)

    def rest(w, now):
        source = -(1 + X**2) * sin(now) - 2 * cos(now) + exact(now) ** 2
        return k * w.dx(0) * v.dx(0) + (w**2 - source) * v

    times = np.linspace(0, 1, steps + 1)
    residuals = {
        "euler": (u - old) / dt * v + rest(u, t),
        "crank-nicolson": (u - old) / dt * v + (rest(u, t) + rest(old, t - dt)) / 2,
        "bdf2": (3 * u - 4 * old + older) / (2 * dt) * v + rest(u, t),
    }
    old.interpolate(exact(0.0))
    older.interpolate(exact(Constant(-1 / steps)))
    uneven = times if scheme == "bdf2" else (times + times**2) / 2
    time = TimeSteps(uneven, previous={u: [old, older]}, time=t, step=dt)
    conditions = DirichletBC(V, exact(t), "on_boundary")
    fdrom.solve(
        Problem(residuals[scheme] * dx(degree=6), u, bcs=conditions, time=time, objective=u * dx, controls=Control(k))
    )
    return errornorm(exact(t), u)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank-nicolson", 2), ("bdf2", 2)])
def test_each_scheme_converges_at_its_order(scheme, order):
    assert np.log2(error_of(scheme, 40) / error_of(scheme, 80)) == approx(order, abs=0.1)


def test_a_step_whose_matrix_has_zeros_on_its_diagonal_is_solved():
    space = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    u, old, q, (x,) = Function(space), Function(space), Constant(2.0), SpatialCoordinate(space.mesh())
    residual, time = ((u - old).dx(0) - q) * TestFunction(space) * dx, TimeSteps([0, 1, 2, 3], previous={u: old})
    fdrom.solve(Problem(residual, u, bcs=DirichletBC(space, 0, 1), time=time, objective=u * dx, controls=Control(q)))
    assert errornorm(6 * x, u) < 1e-12


def accumulating(times, knots=None, **steps):
    """u' = q + f, where f is data."""
    u, old, q, f, dt = Function(V), Function(V), Constant([1.0, 2.0]), Constant(0.0), Constant(0.0)
    update = steps.pop("update", None)
    time = TimeSteps(times, previous={u: old}, step=dt, update=update and (lambda n, t: update(f, n, t)), **steps)
    return Problem(
        ((u - old) / dt - q[0] - 10 * q[1] - f) * v * dx,
        u,
        time=time,
        objective=u * dx + 100 * over_time(u * dx),
        controls=Control(q, knots=knots),
        constraints=[Constraint(at_every_step(u * dx), lower=0), Constraint(over_time(f * dx(MESH)), upper=0)],
    )


@given(st.integers(0, 2**32 - 1))
def test_signals_sums_and_data_follow_their_definitions(seed):
    random = np.random.default_rng(seed)
    times, data = np.cumsum(random.uniform(0.1, 1, random.integers(2, 7))), random.normal(size=7)
    knots = np.linspace(times[0], times[-1], random.integers(2, 5))
    problem = accumulating(times, knots, update=lambda f, n, t: f.assign(data[n] * t))
    (control,), signal = problem.controls, random.normal(size=(len(knots), 2))
    control.signal = signal
    control.coefficient.assign(signal[-1])
    loaded = (data[: len(times)] * times)[1:]
    states = np.cumsum(np.diff(times) * (np.interp(times[1:], knots, signal @ [1, 10]) + loaded))
    seen = []
    outputs = fdrom.solve(problem, each_step=lambda n, t: seen.append((n, t, assemble(problem.state * dx))))
    assert outputs == approx([states[-1] + 100 * np.diff(times) @ states, states.min(), np.diff(times) @ loaded])
    assert np.array(seen) == approx(np.column_stack([np.arange(1, len(times)), times[1:], states]))


def test_update_runs_once_for_each_step_and_a_second_run_starts_as_the_first_did():
    calls = []

    def update(f, n, t):
        calls.append((n, t))
        f.assign(float(f) + 1)

    problem = accumulating([0, 1, 3], update=update)
    assert fdrom.solve(problem)[2] == fdrom.solve(problem)[2] == approx(1 * 1 + 2 * 2)
    assert calls == [(1, 1.0), (2, 3.0)] * 2


def test_afterwards_the_state_has_the_last_step_and_a_second_run_goes_on():
    problem = backward_euler()
    first = fdrom.minimize(problem)
    assert assemble(problem.state * dx) == approx(first.series["constraints"][0]["values"][-1], rel=1e-12)
    assert problem.controls[0].coefficient.values() == approx(first.controls[4:6])
    assert not problem.time.earlier[0].dat.data_ro.any()
    assert fdrom.minimize(problem, max_iterations=0).initial_objective == approx(first.objective, rel=1e-9)


def failing(start):
    """The root has no value once the time has passed the control."""
    u, old, t, end = Function(V), Function(V), Constant(0.0), Constant(start)
    time = TimeSteps([0, 0.25, 0.5, 0.75], previous={u: old}, time=t)
    return Problem(
        (u - old - sqrt(end - t)) * v * dx, u, time=time, objective=(u - 1.3) ** 2 * dx, controls=Control(end)
    )


def test_a_failed_step_names_its_time_and_rejects_the_trial():
    with pytest.raises(fdrom.SolveError, match=r"at step 3 \(t = 0.75\)"):
        fdrom.solve(failing(0.6))
    result = fdrom.minimize(failing(2.0), model="full", trust_region={"radius": 10.0, "look_ahead": False})
    assert result.converged and not all(row.accepted for row in result.history)
    assert np.sqrt(result.controls[0] - np.array([0.25, 0.5, 0.75])).sum() == approx(1.3, abs=1e-5)


@pytest.mark.parametrize("model", ["eqp", "full"])
def test_past_its_budget_a_run_goes_to_disk_and_takes_the_same_steps(model):
    def run(budget):
        optimization = Optimization(backward_euler(), None, model, fdrom.Options(memory_budget=budget))
        held = []
        result = optimization.run(lambda _: held.append(optimization.system.store.held))
        return result, max(held), optimization.system.store.written

    (free, needed, unwritten), (bounded, held, written) = run(100), run(0.001)
    assert held <= 0.001 * MEGABYTE < needed and unwritten == 0 < written
    assert [row.objective for row in bounded.history] == [row.objective for row in free.history]


@given(st.lists(st.lists(st.integers(0, 4), max_size=3), max_size=8), st.integers(0, 400))
def test_a_track_returns_what_it_got_and_frees_its_share(shapes, budget):
    store, random = Store(budget / MEGABYTE), np.random.default_rng(0)
    track, arrays = Track(store), [random.random([1, *shape]).T for shape in shapes]
    for key, array in enumerate(arrays):
        track[key] = array
    assert all(np.array_equal(track[key], arrays[key]) for key in reversed(range(len(arrays))))
    assert store.held <= budget and store.held + store.written == sum(array.nbytes for array in arrays)
    del track
    assert store.held == 0


def test_a_folder_without_room_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(fdrom.FdromError, match="missing.*TMPDIR"):
        fdrom.minimize(backward_euler(), memory_budget=0)


def test_the_adjoints_do_not_grow_with_the_steps_of_a_constraint():
    results = [fdrom.minimize(backward_euler(steps=steps)) for steps in (20, 200)]
    for result in results:
        assert result.converged and max(result.series["constraints"][0]["values"]) == approx(0.55, abs=1e-8)
    assert results[1].counts.linear_solves <= 1.5 * 10 * results[0].counts.linear_solves


def test_a_terminal_shows_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    fdrom.solve(accumulating([0, 1, 2]))
    assert "stepping" in terminal.getvalue()


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_an_equality_at_every_step_gives_the_signal_that_meets_it(method):
    u, old, q, t, times = Function(V), Function(V), Constant(0.0), Constant(0.0), np.linspace(0, 1, 9)
    problem = Problem(
        ((u - old) * 8 + u**2 - q) * v * dx,
        u,
        time=TimeSteps(times, previous={u: old}, time=t),
        objective=over_time(q**2 * dx(MESH)),
        controls=Control(q, knots=times[1:]),
        constraints=Constraint(at_every_step((u - t) * dx), equals=0),
    )
    result = fdrom.minimize(problem, method)
    signal = 1 + times[1:] ** 2
    assert result.converged and result.controls == approx(signal, rel=1e-6)
    # From the stationarity of Σ qₙ²/8 + Σ multiplierₙ uₙ, with qₙ = 8 (uₙ − uₙ₋₁) + uₙ².
    multipliers = -signal / 4 * (8 + 2 * times[1:]) + 2 * np.r_[signal[1:], 0]
    assert result.series["constraints"][0]["multipliers"] == approx(multipliers, rel=1e-4)
