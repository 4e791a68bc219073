"""More than a thousand controls: nothing is formed per control."""

import numpy as np
import pytest
from firedrake import *
from scipy import optimize

import fdrom
from catalog import CASES, coefficient_field, distributed_source
from fdrom.models.full.solver import FullModel
from fdrom.models.reduced.projected_hessian import _block_inverse
from fdrom.pde.trajectory import Trajectory
from scripts import SCRIPTS, Stating


def by_lbfgs(problem):
    """SciPy's optimum, with the textbook adjoint written in Firedrake."""
    (control,), u = problem.controls, problem.state
    field, adjoint_state = control.coefficient, Function(u.function_space())
    forward = NonlinearVariationalSolver(
        NonlinearVariationalProblem(problem.residual, u, problem.bcs),
        solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14},
    )
    lagrangian = problem.objective + action(problem.residual, adjoint_state)
    backward = NonlinearVariationalSolver(
        NonlinearVariationalProblem(derivative(lagrangian, u), adjoint_state, problem.bcs),
        solver_parameters={"snes_type": "ksponly"},
    )
    forward.solve()
    gradient, scale = derivative(lagrangian, field), assemble(problem.objective) / control.size

    def evaluate(x):
        field.dat.data[:] = x
        forward.solve()
        backward.solve()
        return assemble(problem.objective) / scale, assemble(gradient).dat.data_ro / scale

    bounds = optimize.Bounds(control.lower, control.upper)
    return (
        scale
        * optimize.minimize(
            evaluate, np.zeros(control.size), jac=True, bounds=bounds, options={"ftol": 1e-13, "maxcor": 30}
        ).fun
    )


@pytest.mark.parametrize(("build", "cells"), [(distributed_source, 32), (coefficient_field, 32)])
def test_reaches_the_optimum_without_work_per_control(build, cells):
    expected = by_lbfgs(build(cells))
    for method, model in [(None, "eqp"), (None, "rom"), (None, "full"), ("sqp", "eqp")]:
        result = fdrom.minimize(build(cells), method, model)
        assert len(result.controls) > 1000
        assert result.converged, result.message
        assert result.objective == pytest.approx(expected, rel=1e-6)
        assert result.counts.linear_solves < len(result.controls)


def test_full_solves_stay_flat_under_refinement():
    results = [fdrom.minimize(distributed_source(cells, budget=3.0)) for cells in (32, 64, 128)]
    assert all(result.converged and result.multipliers[0] > 0 for result in results)
    solves = [result.counts.full_solves for result in results]
    assert max(solves) <= solves[0] + 2
    assert (results[0].objective - results[1].objective) / (
        results[1].objective - results[2].objective
    ) == pytest.approx(4, rel=0.2)


def differenced(system, point, adjoint, factors, change, step):
    """The central difference of the Lagrangian's gradient by the controls."""
    ends = [(point.u + sign * 1e-5 * change, point.x + sign * 1e-5 * step) for sign in (1, -1)]
    ahead, behind = (system.control_gradient(system.values(u, x, adjoint), x, factors) for u, x in ends)
    return (ahead - behind) / 2e-5


ASSEMBLED = {
    **{name: CASES[name] for name in ("conduction", "discontinuous_with_facet_functionals", "real_block_in_the_state")},
    **{name: Stating(SCRIPTS[name]).problem for name in ("filter_then_elasticity", "field_from_sensors")},
    "a field": lambda: coefficient_field(4),
}


@pytest.mark.parametrize("name", ASSEMBLED)
def test_assembled_derivatives_by_the_controls_equal_differences_of_the_gradient(name):
    random = np.random.default_rng(0)
    with Trajectory(ASSEMBLED[name]()) as trajectory:
        system, point = trajectory.step, FullModel(trajectory).start()
        factors, step = random.random(len(point.integrals)), random.random(len(point.x))
        adjoint, change = system.homogeneous(random.random((len(point.u), 2))).T
        inputs = point.with_adjoint(point.last, adjoint)
        blocks = system.control_blocks(inputs, factors, np.ones(len(step)))
        found = blocks.direct(step) + blocks.mixed(change[:, None])[:, 0]
        expected = differenced(system, point, adjoint, factors, change, step)
        assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
        forcing = system.forcing(point.last.values, point.x, step[:, None])[1][:, 0]
        assert step @ blocks.tested(change[:, None])[:, 0] == pytest.approx(change @ forcing, rel=1e-10)

        moved = [system.values(point.u + sign * 1e-5 * change, point.x, adjoint) for sign in (1, -1)]
        expected = np.subtract(*(system.state_gradient(values, factors) for values in moved)) / 2e-5
        found = system.state_hessian(inputs, change[:, None], factors, 1e-7)[:, 0]
        assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max() + 1e-8)


@pytest.mark.parametrize("name", ["shape_of_a_curved_disk", "field_in_the_boundary_data", "several_kinds_of_control"])
def test_the_low_rank_model_reaches_the_dense_ones_optimum(name):
    dense = fdrom.minimize(CASES[name]())
    low_rank = fdrom.minimize(CASES[name](), "auglag", "rom", dense_limit=0)
    assert dense.converged and low_rank.converged and low_rank.counts.reduced_solves > 0
    assert low_rank.objective == pytest.approx(dense.objective, abs=1e-6 * abs(dense.initial_objective))


@pytest.mark.parametrize("least, inverse", [(1e-3, 1e3), (1e-15, 0), (0, 0)])
def test_a_reduced_block_is_inverted_where_it_is_not_singular(least, inverse):
    assert _block_inverse(np.diag([2, least])) == pytest.approx(np.diag([0.5, inverse]))
