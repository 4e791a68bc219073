import numpy as np
import pytest
from firedrake import *

import fdrom
from catalog import CASES, _cavity, conduction
from fdrom.pde.system import System


def scalar_problem(residual, start=1.0, guess=0.0, wanted=1.0, **bounds):
    u, mu = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0)).assign(guess), Constant(start)
    form = residual(u, mu) * TestFunction(u.function_space()) * dx
    return fdrom.Problem(form, u, objective=(u - Constant(wanted)) ** 2 * dx, controls=[fdrom.Control(mu, **bounds)])


def test_pseudo_time_rescues_a_start_where_newton_cycles():
    problem = scalar_problem(lambda u, mu: u**3 - 2 * u + 2 * mu, guess=0.0)
    fdrom.solve(problem)
    root = np.roots([1, 0, -2, 2])
    assert problem.state.dat.data_ro == pytest.approx(root[np.isreal(root)].real[0], rel=1e-9)


def test_a_start_without_a_solution_is_a_clear_error_and_changes_nothing():
    problem = scalar_problem(lambda u, mu: u**2 + mu, guess=0.7)
    with pytest.raises(fdrom.SolveError, match="starting point"):
        fdrom.minimize(problem)
    assert (problem.state.dat.data_ro == 0.7).all()


@pytest.mark.parametrize("method", ["sqp", "auglag"])
def test_a_failed_solve_is_a_rejected_step(method):
    problem = scalar_problem(lambda u, mu: u**2 - mu, guess=1.0, wanted=0.1)
    result = fdrom.minimize(problem, method, "full", trust_region={"look_ahead": False, "radius": 10.0})
    assert result.converged
    assert result.controls == pytest.approx([0.01], rel=1e-4)
    assert not all(row.accepted for row in result.history)
    assert result.counts.full_solves > sum(row.accepted for row in result.history)


def test_a_shape_never_inverts_its_cells():
    mesh = UnitSquareMesh(2, 2)
    u, (x, _) = Function(FunctionSpace(mesh, "DG", 0)), SpatialCoordinate(mesh)
    shape = fdrom.ShapeControl(mesh, [as_vector([x, 0])])
    # The objective falls all the way through the collapse at μ = −1.
    problem = fdrom.Problem(
        (u - x) * TestFunction(u.function_space()) * dx, u, objective=(u + 1) * ds(2), controls=[shape]
    )
    result = fdrom.minimize(problem, max_iterations=15)
    assert not result.converged
    assert -1 < result.controls[0] < -0.9


def test_an_undeclared_pressure_null_space_is_found():
    found, declared = fdrom.minimize(_cavity(30, declare=False)), fdrom.minimize(_cavity(30))
    assert found.converged
    assert found.controls == pytest.approx(declared.controls, rel=1e-6)


def test_an_unbalanced_neumann_problem_is_refused():
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    u, v, q = Function(V), TestFunction(V), Constant(1.0)
    problem = fdrom.Problem((inner(grad(u), grad(v)) - q * v) * dx, u, objective=u**2 * dx, controls=fdrom.Control(q))
    with pytest.raises(fdrom.SolveError, match="singular"):
        fdrom.minimize(problem)


def test_the_users_solver_is_the_one_that_runs():
    with pytest.raises(fdrom.SolveError, match="solver_parameters"):
        fdrom.minimize(conduction(16, solver_parameters={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2}))
    with pytest.raises(fdrom.InputError, match="solver_parameters"):
        fdrom.minimize(conduction(solver_parameters={"ksp_type": "no such solver"}))


SCHUR = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "ksp_type": "fgmres",
    "fieldsplit_0_ksp_type": "preonly",
}


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("vector_on_quadrilaterals_with_component_conditions", {"ksp_type": "preonly", "pc_type": "cholesky"}),
        ("conduction", {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3}),
        (
            "mixed_poisson",
            SCHUR
            | {
                "mat_type": "nest",
                "ksp_type": "gmres",
                "pc_fieldsplit_schur_precondition": "selfp",
                "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg"},
            },
        ),
    ],
)
def test_other_solvers_give_the_same_optimum(name, parameters):
    problem = CASES[name]()
    problem.solver_parameters = parameters
    result = fdrom.minimize(problem)
    assert result.converged
    assert result.objective == pytest.approx(fdrom.minimize(CASES[name]()).objective, rel=1e-8)


def test_a_state_that_runs_away_is_not_taken_for_a_solution():
    """Full Newton steps go so far that the arctangent is flat, and the load is round-off beside the diffusion."""
    V = FunctionSpace(UnitSquareMesh(12, 12), "CG", 1)
    u, v, k = Function(V), TestFunction(V), Constant(300.0)
    F = (1e-3 * inner(grad(u), grad(v)) + atan(u - k) * v) * dx(degree=4)
    problem = fdrom.Problem(F, u, objective=u * dx, controls=fdrom.Control(k))
    assert fdrom.solve(problem)[0] == pytest.approx(300)


@pytest.mark.parametrize("load", [1e-3, 3e-3, 1e-2])
def test_a_beam_that_bends_far_takes_few_steps_and_agrees_with_load_stepping(load):
    u, k = Function(VectorFunctionSpace(RectangleMesh(20, 2, 10, 1), "CG", 2)), Constant(0.0)
    G = Identity(2) + grad(u)
    strain = (G.T * G - Identity(2)) / 2
    F = derivative((inner(strain, strain) + 2 * tr(strain) ** 2) * dx(degree=4) + k * u[1] * ds(2), u)
    bc, deflection = DirichletBC(u.function_space(), 0, 1), u[1] * ds(2)
    for part in np.linspace(0, load, 11)[1:]:
        k.assign(part)
        solve(F == 0, u, bc)
    expected = assemble(deflection)
    problem = fdrom.Problem(F, u.assign(0), bcs=bc, objective=deflection, controls=fdrom.Control(k))
    assert fdrom.solve(problem)[0] == pytest.approx(expected, rel=1e-7)
    assert problem.forms.counters.counts["linear_solves"] <= 15  # pseudo-time takes 60 to 200


@pytest.mark.parametrize(("columns", "solver"), [(1, "petsc"), (40, "mumps")])
def test_the_lu_solver_follows_the_counted_work(columns, solver):
    with System(conduction(110)) as system:
        jacobian = system.stages[0].solver.jacobian
        right = system.homogeneous(np.random.default_rng(0).random((len(system.guess), columns)))
        for change in (0.0, 3.0):
            jacobian.update(system.values(system.guess + change, system.controls.start))
            jacobian.inverse.refresh()
            for _ in range(10):
                assert jacobian.apply(jacobian.solve(right, 1e-10)) == pytest.approx(right, abs=1e-8)
        assert jacobian.inverse.ksp.getPC().getFactorSolverType() == solver


def test_a_state_that_is_only_the_round_off_of_data_that_cancel():
    V = FunctionSpace(UnitSquareMesh(6, 6, quadrilateral=True), "CG", 1)
    u, v, control = Function(V), TestFunction(V), Function(V, val=np.random.default_rng(0).normal(size=V.dim()))
    prior = control.copy(deepcopy=True)
    change = 16.3 * control + Function(V).assign(-16.3 * prior)
    F = (u * v - change * v - 0.01 * inner(grad(change), grad(v))) * dx(degree=4)
    problem = fdrom.Problem(F, u, objective=(u - 1) ** 2 * dx, controls=fdrom.Control(control))
    assert fdrom.solve(problem) == pytest.approx([1.0])
    assert fdrom.minimize(problem).converged and control.dat.data_ro == pytest.approx(prior.dat.data_ro + 1 / 16.3)
