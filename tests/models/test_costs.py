"""The default model is a reduced one only where the counted work is large."""

import pytest

import fdrom
from catalog import conduction
from fdrom.models import policy
from fdrom.pde.system import System
from timed_cases import backward_euler

pytestmark = pytest.mark.usefixtures("real_costs")


def test_a_cheap_problem_builds_no_basis_unless_that_is_asked_for():
    default, full = fdrom.minimize(conduction()), fdrom.minimize(conduction(), model="full")
    assert (default.model, default.counts, default.objective) == ("full", full.counts, full.objective)
    for asked in ({"model": "eqp"}, {"reduction": {"steps": 2}}):
        result = fdrom.minimize(conduction(), **asked)
        assert result.model == "eqp" and result.counts.reduced_solves > 0
        assert result.objective == pytest.approx(full.objective, rel=1e-6)


@pytest.mark.parametrize("solver", [{}, {"ksp_type": "gmres", "pc_type": "jacobi"}])
def test_the_work_grows_faster_than_the_mesh(solver):
    def work(cells):
        with System(conduction(cells, solver_parameters=solver)) as system:
            system.solve(system.controls.start, system.guess, 1e-8, 0, {})
            return system.work

    assert work(32) > 12 * work(8) > 0


def test_the_model_changes_during_a_run_once_the_work_has_grown(monkeypatch):
    def lower_the_bar(row):
        monkeypatch.setattr(policy, "BREAK_EVEN", policy.BreakEven(work=0) if row.iteration else policy.BREAK_EVEN)

    result = fdrom.minimize(conduction(), callback=lower_the_bar)
    assert result.converged and result.model == "eqp"
    assert [row.basis_size > 0 for row in result.history[:3]] == [False, False, True]


@pytest.mark.parametrize(("steps", "model"), [(2, "full"), (8, "eqp")])
def test_the_sweeps_of_many_time_steps_repay_a_basis_on_any_mesh(steps, model):
    result = fdrom.minimize(backward_euler(steps=steps))
    assert (result.status, result.model, result.counts.reduced_solves > 0) == ("converged", model, model == "eqp")


def test_few_time_steps_get_a_basis_once_their_work_has_grown(monkeypatch):
    def lower_the_bar(row):
        monkeypatch.setattr(policy, "BREAK_EVEN", policy.BreakEven(work=0) if row.iteration else policy.BREAK_EVEN)

    result = fdrom.minimize(backward_euler(steps=2), callback=lower_the_bar)
    assert result.converged and [row.basis_size > 0 for row in result.history[:3]] == [False, False, True]


def test_a_large_mesh_needs_more_work_for_a_basis_to_pay(monkeypatch):
    """A plane scalar problem's solves stay cheap beside the sweeps of a reduced step, however fine its mesh."""
    monkeypatch.setattr(policy, "BREAK_EVEN", policy.BreakEven(work=1e3))
    assert fdrom.minimize(conduction(), max_iterations=1).model == "eqp"
    monkeypatch.setattr(policy, "BREAK_EVEN", policy.BreakEven(work=1e3, unknowns=1e-3))
    assert fdrom.minimize(conduction(), max_iterations=1).model == "full"
