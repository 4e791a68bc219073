"""Each scheme and each kind of control: derivatives, and the optimum by every method and model."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

import fdrom
from fdrom.pde.trajectory import Trajectory
from timed_cases import TIMED
from timed_reference import Loop

TIGHT = {"optimality_tolerance": 1e-8, "violation_tolerance": 1e-10}


@cache
def built(name):
    return TIMED[name]()


def run(name, *choices, **options):
    with built(name).restoring():
        return fdrom.minimize(built(name), *choices, **options)


@cache
def optimum(name):
    return run(name, **TIGHT)


@pytest.mark.parametrize("name", TIMED)
def test_the_derivatives_pass_taylor_tests(name):
    report = fdrom.check(built(name))
    assert report.passed and sum("Taylor order" in finding.detail for finding in report.findings) >= 1, str(report)


@pytest.mark.parametrize("name", TIMED)
def test_pyadjoint_finds_the_optimum_stationary(name):
    problem, result = TIMED[name](), optimum(name)  # a tape leaves its mesh where it last was
    assert result.converged, result.message
    with Trajectory(problem) as system:
        lower, upper, start = system.controls.lower, system.controls.upper, system.controls.start
    multipliers = [[multiplier] for multiplier in result.multipliers]
    for stepwise in result.series["constraints"]:
        multipliers[stepwise["number"]] = stepwise["multipliers"]
    first, last, factors = Loop(problem, start), Loop(problem, result.controls), np.concatenate([[1], *multipliers])
    assert [float(first.rows[0]), float(last.rows[0])] == approx([result.initial_objective, result.objective], rel=1e-8)
    for constraint, own in zip(problem.constraints, problem.constraint_rows, strict=True):
        for value, multiplier in zip(np.array(last.rows[1:], dtype=float)[own], factors[1:][own], strict=True):
            assert constraint.lower - 1e-8 <= value <= constraint.upper + 1e-8
            assert multiplier == 0 or value == approx(
                constraint.upper if multiplier > 0 else constraint.lower, abs=1e-8
            )
    descent = np.clip(-last.gradient(factors), lower - result.controls, upper - result.controls)
    assert np.abs(descent).max() < 1e-6 * np.abs(first.gradient(np.eye(len(factors))[0])).max()


@pytest.mark.parametrize("name", TIMED)
def test_every_method_and_model_reaches_that_optimum(name):
    best = optimum(name)
    runs = [("sqp", model, {}) for model in ("eqp", "rom", "full")] + [
        ("auglag", "eqp", {}),
        ("auglag", "eqp", {"dense_limit": 0}),
    ]
    runs += [
        ("auglag", "full", {"dense_limit": 0}),
        ("slsqp", "full", {"optimality_tolerance": 1e-5}),
        ("ipopt", "full", {}),
    ]
    for method, model, options in runs:
        result = run(name, method, model, **options)
        label = f"{method}/{model}: {result.message}"
        assert result.converged, label
        assert result.objective == approx(best.objective, abs=1e-6 * abs(best.initial_objective)), label
        assert method != "sqp" or result.counts.full_solves <= 12, label
        assert model == "full" or "dense_limit" in options or result.history[1].basis_size > 0, label
