"""Each measure's optimum, against dense algebra."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from pytest import approx
from scipy.optimize import nnls

import fdrom
from fdrom.pde.matrix import Matrix
from scenario_cases import UPPER, DensePlate, goals, plate, tail_mean

WEIGHTS = np.linspace(1, 2, 12)
CASE = plate()
DENSE = DensePlate(CASE)
GOALS = goals(CASE, DENSE, WEIGHTS)


@cache
def least(name):
    return DENSE.least(*GOALS[name][2])


def fresh(name):
    CASE.f.assign(0)
    CASE.u.assign(0)
    return CASE.problem(*GOALS[name][:2], WEIGHTS)


@pytest.mark.parametrize("model", ["full", "rom", "eqp"])
@pytest.mark.parametrize("name", GOALS)
def test_by_every_model(name, model):
    result = fdrom.minimize(fresh(name), model=model)
    assert (result.status, result.objective) == ("converged", approx(least(name)[0], rel=1e-7))
    assert result.controls == approx(least(name)[1], abs=1e-3) and result.violation < 1e-8


@pytest.mark.parametrize("method", ["auglag", "pqn", "slsqp", "ipopt"])
@pytest.mark.parametrize("name", ["cvar", "a limit on cvar", "in every scenario"])
def test_by_every_method(name, method):
    result = fdrom.minimize(fresh(name), method)
    assert (result.status, result.objective) == ("converged", approx(least(name)[0], rel=1e-7))


def test_a_run_that_is_cut_short_reports_the_exact_measures():
    limits = [fdrom.Constraint(fdrom.worst(CASE.heat), upper=0.09)]
    CASE.f.assign(0)
    result = fdrom.minimize(CASE.problem(GOALS["cvar"][0], limits, WEIGHTS), model="full", max_iterations=2)
    x = result.controls
    assert result.status == "iteration limit" and result.counts.full_solves == 3 * 12
    assert result.objective == approx(tail_mean(DENSE.miss(x), WEIGHTS / WEIGHTS.sum(), 0.7) + DENSE.cost(x))
    assert result.constraints == approx([DENSE.heat(x).max()])


@pytest.mark.parametrize("name", ["variance", "worst", "functions within and without"])
def test_the_checks_pass(name):
    problem = fresh(name)
    CASE.f.assign(sum(CASE.heaters))
    report = fdrom.check(problem)
    assert all(finding.passed for finding in report.findings), str(report)


@pytest.mark.parametrize("model", ["full", "eqp"])
@pytest.mark.parametrize("measure", [fdrom.mean, fdrom.worst], ids=["mean", "worst"])
def test_a_field_as_the_control(measure, model):
    """The optimum of the worst case is also that of some mean over the worst scenarios."""
    case = plate(count=6, is_field=True, cells=10)
    dense = DensePlate(case)
    result = fdrom.minimize(case.problem(measure(case.miss) + case.cost), model=model)
    x = case.f.dat.data_ro
    misses = dense.miss(x)
    step = 1e-4 * np.eye(len(x))
    slopes = np.array([dense.miss(x + h) + dense.cost(x + h) - dense.miss(x - h) - dense.cost(x - h) for h in step])
    is_free = (x > 1e-6) & (x < UPPER - 1e-6)
    shares = np.full(6, 1 / 6)
    if measure is fdrom.worst:
        rows = np.vstack([slopes[is_free] / np.abs(slopes).max(), np.ones(6)]) * (misses > misses.max() * (1 - 1e-6))
        shares = nnls(rows, np.eye(len(rows))[-1])[0]
    gradient = slopes @ shares / np.abs(slopes).max()
    assert result.converged and result.objective == approx(shares @ misses / shares.sum() + dense.cost(x), rel=1e-6)
    assert np.clip(x - gradient, 0, UPPER) == approx(x, abs=1e-4)


def test_the_worst_case_of_a_field_takes_few_rounds():
    """A smoothing that narrows too soon takes hundreds of steps here."""
    mesh = UnitSquareMesh(8, 8)
    Q, (x, y) = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    W = FunctionSpace(mesh, "RT", 1) * Q
    w, k, source, level, (t, v) = Function(W), Function(Q), Function(Q), Constant(0), TestFunctions(W)
    flux, p = split(w)
    F = (dot(flux, t) / k - p * div(t) + (div(flux) - source) * v) * dx + level * dot(t, FacetNormal(mesh)) * ds(1)
    draws = np.random.default_rng(3).normal(size=(6, 3))
    values = {k: [exp(0.4 * (a * x + b * cos(3 * y))) for a, b, _ in draws], level: 0.3 * draws[:, 2]}
    problem = fdrom.Problem(
        F,
        w,
        scenarios=fdrom.Scenarios(values),
        controls=fdrom.Control(source, lower=0, upper=40),
        objective=fdrom.worst((p - 1) ** 2 * dx) + 1e-4 * source**2 * dx,
    )
    result = fdrom.minimize(problem)
    assert result.converged and len(result.history) < 80


def test_scenarios_keep_their_factors_as_far_as_the_budget_goes(monkeypatch):
    """Each product with the Hessian visits all of them twice."""
    results, counts, assemble = [], [], Matrix.assemble
    monkeypatch.setattr(Matrix, "assemble", lambda *given: counts.append(budget) or assemble(*given))
    for budget in (2000, 0.2, 0):
        case = plate(count=8, is_field=True)
        results.append(
            fdrom.minimize(
                case.problem(fdrom.mean(case.miss) + case.cost), model="full", dense_limit=0, memory_budget=budget
            )
        )
    ample, some, none = map(counts.count, (2000, 0.2, 0))
    assert ample < 6 * 8 < some < 0.9 * none
    assert [result.objective for result in results] == approx([results[0].objective] * 3, rel=1e-8)
