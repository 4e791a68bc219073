"""Layouts of material: the method, its choice, its reduced model, and continuation."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from catalog import coefficient_field
from fdrom.models import policy
from fdrom.models.full.context import AdjointGuess
from fdrom.models.full.solver import FullModel
from fdrom.optimize import proximal
from fdrom.pde import matrix, recycling
from fdrom.pde.trajectory import Trajectory
from field_cases import MULTIGRID, WIDE, conduction, layout, mixed_sink, sink

STRICT = {"ksp_type": "cg", "pc_type": "jacobi"}  # its many iterations leave a reduced model room to save some


@pytest.fixture(scope="module")
def solved():
    problem = sink()
    return problem, fdrom.minimize(problem)


@pytest.fixture(scope="module")
def wide():
    return fdrom.minimize(sink(radius=WIDE))


def is_as_good(result, other):
    """Round-off may lead to a better local optimum."""
    return 0.98 * other.objective < result.objective < 1.01 * other.objective


def to_one_percent(result):
    return next(row.full_solves for row in result.history if row.objective <= 1.01 * result.objective)


def test_the_default_ends_where_pyadjoints_gradient_meets_the_first_order_conditions(solved):
    problem, result = solved
    design = problem.controls[0].coefficient
    with set_working_tape():
        continue_annotation()
        for equation in problem.equations:
            solve(equation.residual == 0, equation.state, equation.bcs)
        taped = ReducedFunctional(assemble(problem.objective), Control(design))
        pause_annotation()
        slope = taped.derivative().dat.data_ro * len(result.controls) / result.multipliers[0] + 1
    assert (result.method, result.status, result.objective) == ("pqn", "converged", approx(float(taped.functional)))
    assert np.clip(result.controls - slope, 0, 1) == approx(result.controls, abs=2e-3)
    assert assemble(design * dx) == approx(0.4, abs=1e-9) and np.mean(result.controls % 1 == 0) > 0.8
    assert result.counts.reduced_solves == 0, "small factors are quicker than any reduced model"


@pytest.mark.parametrize("method", ["ipopt", "auglag", "sqp"])
def test_no_other_method_does_better(solved, method):
    other = fdrom.minimize(sink(), method, max_full_solves=80, optimality_tolerance=1e-3)
    assert 0.99 * solved[1].objective < other.objective < 1.2 * solved[1].objective


def test_the_count_does_not_grow_on_a_finer_or_a_graded_mesh(solved):
    graded = UnitSquareMesh(32, 32)
    graded.coordinates.dat.data[:] **= 2.5
    for mesh in (UnitSquareMesh(64, 64), graded):
        result = fdrom.minimize(sink(mesh=mesh), optimality_tolerance=1e-4)
        assert result.converged and to_one_percent(result) <= 1.5 * to_one_percent(solved[1])


def test_the_proximal_term_leads_a_layout_without_a_filter_to_a_better_optimum(monkeypatch):
    def optimum():
        V = FunctionSpace(UnitSquareMesh(30, 30), "CG", 1)
        u, design = Function(V), Function(V).assign(0.4)
        F = ((1e-3 + design**5) * inner(grad(u), grad(TestFunction(V))) - TestFunction(V)) * dx
        objective = (u + 1e-4 * inner(grad(design), grad(design))) * dx
        problem = layout(F, objective, design, state=u, bcs=DirichletBC(V, 0, (1, 3)))
        return fdrom.minimize(problem, optimality_tolerance=1e-4).objective

    softened = optimum()
    monkeypatch.setattr(proximal, "TUNING", proximal.ProximalTuning(first=1e-9))
    assert softened < 0.8 * optimum()


def test_a_start_outside_the_volume_and_a_second_run(solved):
    problem = sink()
    problem.controls[0].coefficient.assign(1)
    first, second = fdrom.minimize(problem), fdrom.minimize(problem, max_full_solves=20)
    assert first.converged and is_as_good(first, solved[1])
    assert max(row.objective for row in second.history) <= first.objective * (1 + 1e-6)


def test_a_volume_that_cannot_be_met_is_named():
    problem = sink()
    problem.controls[0].lower[:] = 0.5
    assert fdrom.minimize(problem).status == "infeasible: constraint 0"


@pytest.mark.parametrize("is_filter_first", [True, False])
def test_a_mixed_state_is_solved_field_by_field(wide, is_filter_first):
    problem = mixed_sink(is_filter_first, WIDE)
    result = fdrom.minimize(problem)
    assert len(problem.forms.equations) == 2 and result.objective == approx(wide.objective, rel=1e-5)
    assert assemble(problem.objective) == approx(result.objective)


def test_check_passes_on_a_state_in_pieces():
    report = fdrom.check(mixed_sink(False))
    assert report.passed and "skipped" not in str(report), str(report)


def test_a_fit_between_bounds_keeps_newtons_method():
    problem = coefficient_field(16)
    problem.controls[0].lower[:], problem.controls[0].upper[:] = -5, 5
    result = fdrom.minimize(problem)
    assert (result.method, result.status) == ("auglag", "converged")


def test_newtons_method_gives_way_where_it_is_slow(monkeypatch):
    monkeypatch.setattr(policy, "suits_newton", lambda *_: True)
    result = fdrom.minimize(sink(), optimality_tolerance=1e-4)
    newton = fdrom.minimize(sink(), "auglag", max_iterations=3)
    assert (result.method, result.status, result.history[3].objective) == ("pqn", "converged", newton.objective)


def test_a_price_on_a_source_keeps_newtons_method_though_the_objective_starts_at_zero():
    V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 1)
    u, v, source = Function(V), TestFunction(V), Function(V)
    F = (inner(grad(u), grad(v)) + (100 * u**3 - source) * v) * dx(degree=3)
    objective = (1e-3 * source**2 - u) * dx(degree=3)
    result = fdrom.minimize(
        fdrom.Problem(F, u, bcs=DirichletBC(V, 0, "on_boundary"), objective=objective, controls=fdrom.Control(source))
    )
    assert (result.method, result.status) == ("auglag", "converged") and result.counts.full_solves < 10


def test_a_layout_in_time_gets_pqn_with_the_gradients_of_every_step():
    def run(method):
        mesh = UnitSquareMesh(12, 12)
        V, design = FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
        u, old, v = Function(V), Function(V), TestFunction(V)
        problem = fdrom.Problem(
            conduction(design, u, v) + (u - old) * v * dx(degree=3),
            u,
            bcs=DirichletBC(V, 0, (1, 3)),
            time=fdrom.TimeSteps([0, 1, 2, 3], previous={u: old}),
            objective=u * dx,
            controls=fdrom.Control(design, lower=0, upper=1),
            constraints=[
                fdrom.Constraint(design * dx, upper=0.4),
                fdrom.Constraint(fdrom.at_every_step(u * dx), lower=0.33),
            ],
        )
        return fdrom.minimize(problem, method, optimality_tolerance=1e-3)

    chosen, asked = run(None), run("pqn")
    assert (chosen.method, chosen.status) == ("pqn", "converged") and chosen.multipliers.all()
    assert is_as_good(chosen, asked)


@pytest.mark.parametrize("trusted", [recycling.RECYCLING.trusted, 1e3])
def test_the_reduced_model_saves_solves_and_cannot_change_the_answer(solved, monkeypatch, trusted):
    """With the second tolerance, any rough state is believed."""
    monkeypatch.setattr(recycling, "RECYCLING", recycling.Recycling(trusted=trusted))
    result = fdrom.minimize(sink(solver_parameters=STRICT))
    assert result.converged and is_as_good(result, solved[1])
    assert result.counts.reduced_solves > 10 and result.history[2].basis_size > 0
    assert trusted > 1 or to_one_percent(result) <= to_one_percent(solved[1]) / 3


def test_the_full_model_takes_no_reduced_step(wide):
    result = fdrom.minimize(sink(radius=WIDE, solver_parameters=MULTIGRID), model="full", optimality_tolerance=1e-4)
    assert result.counts.reduced_solves == 0 and result.objective == approx(wide.objective, rel=1e-3)


def test_geometric_multigrid_serves_the_reduced_model(solved, monkeypatch):
    monkeypatch.setattr(recycling, "RECYCLING", recycling.Recycling(share=3))
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), 1)[-1]
    result = fdrom.minimize(sink(mesh=mesh, solver_parameters=MULTIGRID | {"pc_type": "mg"}), optimality_tolerance=1e-3)
    assert result.counts.reduced_solves > 10 and is_as_good(result, solved[1])


def test_a_matrix_that_is_filled_by_blocks_gives_the_same_state(monkeypatch):
    from fdrom_topology import TopologyOptions, topology

    options = TopologyOptions(cells=4, solver="iterative")
    plain = fdrom.minimize(topology(options).problem, model="full", max_iterations=3)
    monkeypatch.setattr(matrix, "PRESUMMING", matrix.Presumming(largest_table=0))
    assert fdrom.minimize(topology(options).problem, model="full", max_iterations=3).objective == approx(
        plain.objective
    )


def test_each_stage_of_a_continuation_starts_from_the_last(solved):
    problem, seen = sink(radius=1.0, radii=[0.2, 0.1, 0.05]), {}
    (radius,), design = problem.stages.values, problem.controls[0].coefficient

    def watch(row):
        seen.setdefault(row.stage, []).append((float(radius), design.dat.data_ro.copy()))

    with problem.restoring():
        result = fdrom.minimize(problem, callback=watch, stage_steps=6)
    assert [(own[0][0], len(own) <= 7) for own in seen.values()] == [(0.2, True), (0.1, True), (0.05, False)]
    assert all(np.array_equal(seen[stage][-1][1], seen[stage + 1][0][1]) for stage in (0, 1))
    assert result.converged and result.objective == approx(solved[1].objective, rel=0.02) and float(radius) == 1
    assert result.counts.full_solves == result.history[-1].full_solves >= len(result.history)


@pytest.mark.parametrize(
    ("settings", "status"),
    [({"callback": lambda row: row.stage == 1}, "stopped by the callback"), ({"max_iterations": 3}, "iteration limit")],
)
def test_a_run_that_ends_before_its_last_stage_has_not_converged(settings, status):
    assert fdrom.minimize(sink(radii=[0.2, 0.2, 0.05]), stage_tolerance=0.1, **settings).status == status


def test_bad_continuations_and_filters_are_named():
    problem, loose = sink(), Constant(1.0)
    design = problem.controls[0].coefficient
    for continuation, words in [
        ([1, 2], "dictionary"),
        ({design: [1]}, "scalar Constant"),
        ({loose: 3}, "list of finite numbers"),
        ({loose: [1, np.nan]}, "list of finite numbers"),
        ({loose: [1], Constant(2.0): [1, 2]}, r"lengths are \[1, 2\]"),
        ({loose: [1, 2]}, "appears in no form"),
    ]:
        with pytest.raises(fdrom.InputError, match=words):
            fdrom.Problem(
                problem.equations, objective=problem.objective, controls=problem.controls, continuation=continuation
            )
    for call, words in [
        (lambda: fdrom.helmholtz_filter(loose, 0.1), "scalar field"),
        (lambda: fdrom.helmholtz_filter(design, 0), "radius"),
        (lambda: fdrom.smooth_projection(design, -1), "sharpness"),
        (lambda: fdrom.smooth_projection(design, 1, 1), "threshold"),
    ]:
        with pytest.raises(fdrom.InputError, match=words):
            call()


def test_the_filter_damps_a_wave_as_its_equation_says_and_keeps_a_step_within_bounds():
    mesh = UnitSquareMesh(64, 64)
    (x, _), design = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "DG", 0))
    wide, narrow = (fdrom.helmholtz_filter(design, radius) for radius in (0.1, 1e-3))
    design.interpolate(cos(2 * pi * x))
    solve(wide.residual == 0, wide.state)
    assert assemble(wide.state * ds(1)) == approx(1 / (1 + (0.2 * np.pi) ** 2), rel=2e-3)
    design.interpolate(conditional(x < 0.5, 1, 0))
    solve(narrow.residual == 0, narrow.state)
    assert wide.state.dat.data_ro.min() < 0 <= narrow.state.dat.data_ro.min() + 1e-12
    assert narrow.state.dat.data_ro.max() < 1 + 1e-12 and assemble(narrow.state * dx) == approx(0.5)


@given(density=st.floats(0, 1, allow_subnormal=False), sharpness=st.floats(0.1, 64), threshold=st.floats(0.1, 0.9))
def test_the_projection_keeps_the_ends_and_the_order(density, sharpness, threshold):
    low, middle, high = (float(fdrom.smooth_projection(value, sharpness, threshold)) for value in (0, density, 1))
    assert (low, high) == approx((0, 1)) and low - 1e-15 <= middle <= high + 1e-15
    assert (float(fdrom.smooth_projection(density, sharpness)) - density) * (density - 0.5) >= -1e-15


def test_a_dissipations_adjoint_is_guessed_from_the_pressure():
    problem = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "gallery" / "channel.py"))["duct"](10)
    with Trajectory(problem) as system:
        model = FullModel(system)
        first = model.start()
        last = first.last_adjoints
        point = model.evaluate(first.x * np.random.default_rng(0).uniform(0.5, 1, len(first.x)), None, 1.0)
        guess, exact = AdjointGuess()(model.context.anchor, point.solve, 1), point.last_adjoints
    assert np.linalg.norm(guess - exact) < 1e-3 * np.linalg.norm(last - exact)


def test_a_large_plane_layout_takes_reduced_steps_beside_its_factors():
    full, reduced = (fdrom.minimize(sink(104), model=model, optimality_tolerance=1e-3) for model in ("full", "eqp"))
    assert full.converged and reduced.converged and is_as_good(reduced, full)
    # They leave different saddles on their way to different optima, so the last per cent has no count in common.
    assert to_one_percent(reduced) < to_one_percent(full) / 2


def test_a_loose_tolerance_does_not_stall_on_a_saddle():
    result = fdrom.minimize(sink(48), optimality_tolerance=1e-3)
    assert result.converged, result.message
