"""Memory with many steps and knots, and the gradients of a limit at every step when they are stored in blocks."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from pytest import approx
from scipy.optimize import LinearConstraint, minimize

import fdrom
from fdrom.base import stored_matrix
from fdrom.models.full.solver import FullModel
from fdrom.pde.trajectory import Trajectory
from memory import peak_megabytes


def warmed(steps, knots, cells=10, is_field=False, limits=()):
    """The state is uniform if the power is, and its mean is the power's integral over time in any case."""
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    u, old, v, dt = Function(V), Function(V), TestFunction(V), Constant(0.0)
    power = Function(FunctionSpace(mesh, "DG", 0)) if is_field else Constant(0.0)
    return fdrom.Problem(
        ((u - old) / dt * v + 0.1 * u.dx(0) * v.dx(0) - power * v) * dx,
        u,
        time=fdrom.TimeSteps(np.linspace(0, 1, steps + 1), previous={u: old}, step=dt),
        objective=fdrom.over_time(((u - 1) ** 2 + 1e-2 * power**2) * dx),
        controls=fdrom.Control(power, knots=np.linspace(0, 1, knots)),
        constraints=[fdrom.Constraint(fdrom.at_every_step(u * dx), upper=limit) for limit in limits],
    )


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small problem is stored as a large one is."""
    monkeypatch.setattr(stored_matrix, "BLOCKING", stored_matrix.Blocking(least_height=3, entries=0, narrow=0))


@pytest.mark.parametrize("limit", [0.8, 0.0], ids=["far from its bound", "at its bound in all steps"])
def test_a_limit_at_every_step_on_a_field_signal_needs_memory_linear_in_the_steps(limit, small_blocks):
    def start(steps):
        problem = warmed(steps, steps + 1, cells=400, is_field=True, limits=[limit])
        return partial(fdrom.minimize, problem, memory_budget=0, max_iterations=0)

    start(2)()  # compiling is slow while memory is traced
    assert peak_megabytes(start(30)) < 10 * peak_megabytes(start(3))


def test_many_knots_need_no_square_matrix():
    fdrom.minimize(warmed(steps=4, knots=300), max_iterations=1)
    problem = warmed(steps=4, knots=5000)
    assert peak_megabytes(lambda: fdrom.minimize(problem, max_iterations=1)) < 50


@pytest.mark.parametrize("limits", [[0.0], [0.0, 0.0]], ids=["by adjoints", "by tangents"])
def test_stored_gradients_are_those_of_the_integral_over_time(limits, small_blocks):
    with Trajectory(warmed(8, 9, limits=limits), fdrom.Options(memory_budget=0)) as system:
        gradients = FullModel(system).start().gradients
        assert isinstance(gradients, stored_matrix.StoredMatrix)
        exact = np.c_[np.zeros(8), np.tri(8) / 8]
        assert np.asarray(gradients[1:]) == approx(np.tile(exact, (len(limits), 1)), abs=1e-9)


@pytest.mark.parametrize("method", ["auglag", "sqp", "pqn", "slsqp"])
def test_each_method_finds_the_optimum_with_stored_gradients(method, small_blocks):
    """The reference is SciPy's, for the means alone."""
    sums = np.tri(6) / 6
    best = minimize(
        lambda power: np.mean((sums @ power - 1) ** 2 + 1e-2 * power**2),
        np.zeros(6),
        constraints=LinearConstraint(sums, ub=0.8),
        tol=1e-14,
    )
    result = fdrom.minimize(warmed(6, 7, limits=[0.8]), method, dense_limit=0, memory_budget=0)
    assert result.converged and result.objective == approx(best.fun, rel=1e-5)
