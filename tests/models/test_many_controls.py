"""More than a thousand controls: nothing is formed per control."""

import numpy as np
import pytest
from firedrake import *
from scipy import optimize

import fdrom
from catalog import coefficient_field, distributed_source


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
