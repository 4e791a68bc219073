"""Several equations and point data, against pyadjoint and SciPy on the same script."""

from functools import cache

import pyadjoint
import pytest
from firedrake import Function
from pytest import approx

import fdrom
from scripts import SCRIPTS, Stating, Taping


@cache
def optimum(name):
    return Taping(SCRIPTS[name]).optimum()


def assert_reached(result, name):
    label = f"{result.method}/{result.model}: {result.message}"
    assert result.converged, label
    assert result.objective == approx(optimum(name), abs=1e-7 * abs(result.initial_objective)), label


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_method_and_model_reaches_pyadjoints_optimum(name):
    problem = Stating(SCRIPTS[name]).problem()
    runs = [(method, model, {}) for method in ("sqp", "auglag") for model in ("eqp", "rom", "full")]
    runs += [("auglag", model, {"dense_limit": 0}) for model in ("eqp", "full")]
    # SLSQP's line search is lost in the objective's round-off near 1e-6.
    runs += [("slsqp", "full", {"optimality_tolerance": 1e-5}), ("ipopt", "full", {})]
    for method, model, options in runs:
        with problem.restoring():
            result = fdrom.minimize(problem, method, model, **options)
        assert_reached(result, name)
        assert method != "sqp" or result.counts.full_solves <= 15


@pytest.mark.parametrize("name", ["load_cases", "flow_then_heat", "parts_and_gradients_at_sensors"])
def test_the_papers_method_reaches_it_too(name):
    # The preset's own tolerances allow a constraint more slack than this comparison does.
    tolerances = {"optimality_tolerance": 1e-7, "violation_tolerance": 1e-8}
    result = fdrom.minimize(Stating(SCRIPTS[name]).problem(), preset="paper", **tolerances)
    assert_reached(result, name)
    assert min(row.sampled_fraction for row in result.history[1:]) < 1


def test_the_papers_method_meets_a_tight_tolerance_whichever_samples_it_draws():
    problem = Stating(SCRIPTS["parts_and_gradients_at_sensors"]).problem()
    for penalty in (10.01, 10.02, 10.03, 10.04, 10.05, 10.06):
        with problem.restoring():
            tolerances = {"optimality_tolerance": 1e-7, "violation_tolerance": 1e-8}
            assert fdrom.minimize(problem, preset="paper", auglag={"penalty": penalty}, **tolerances).converged


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_derivatives_pass_our_checks_and_pyadjoints_taylor_test(name):
    problem = Stating(SCRIPTS[name]).problem()
    report = fdrom.check(problem)
    assert all(finding.passed for finding in report.findings), str(report)
    functional = problem.reduced_functional()
    point = [control.tape_value() for control in functional.controls]
    assert pyadjoint.taylor_test(functional, point, [Function(p.function_space()).assign(0.3) for p in point]) > 1.9


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_scripts_tape_gives_the_same_optimum(name):
    taped = Taping(SCRIPTS[name])
    result = fdrom.minimize(taped.problem())
    assert result.initial_objective == approx(float(taped.objective), rel=1e-9)
    assert_reached(result, name)
