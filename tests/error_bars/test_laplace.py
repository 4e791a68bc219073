"""Laplace's Gaussian against dense algebra, its calibration, and its doubts."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from fdrom.models.posterior.spectrum import spectrum
from posterior_cases import CASES, a_field_and_a_number, dense_posterior, entries, funnel, plate, rod, saturating


@pytest.mark.parametrize("make", CASES)
def test_a_linear_problem_has_the_posterior_of_dense_algebra(make):
    case = make()
    expected = dense_posterior(case)
    assert fdrom.minimize(case.problem).converged
    state = case.u.dat.data_ro.copy()
    gaussian = fdrom.laplace(case.problem)
    assert gaussian.reliable and entries(case.problem, gaussian.deviation) == approx(expected.deviations, rel=0.015)
    assert np.abs((entries(case.problem, gaussian.mean) - expected.mean) / expected.deviations).max() < 0.01
    large = expected.eigenvalues[expected.eigenvalues > 1]
    assert gaussian.eigenvalues[: len(large)] == approx(large, rel=0.01)
    if case.prediction is not None:
        assert gaussian.predict(case.prediction) == approx(expected.prediction, rel=0.015)
    assert np.array_equal(case.u.dat.data_ro, state)


@given(st.integers(0, 999), st.integers(1, 150), st.integers(0, 60), st.booleans())
def test_the_rank_follows_the_spectrum_even_where_eigenvalues_are_equal(seed, size, rank, are_equal):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(size, size)))[0][:, :rank]
    values = np.full(vectors.shape[1], 5.0) if are_equal else 10 ** random.uniform(-3, 6, vectors.shape[1])
    hessian = vectors * values @ vectors.T
    found = spectrum(hessian.__matmul__, np.zeros(size, bool), random, lambda value: value)
    exact, ours = (np.eye(size) + own for own in (hessian, found.basis @ found.matrix @ found.basis.T))
    assert np.linalg.eigvals(np.linalg.solve(exact, ours)).real == approx(1, abs=0.05)
    assert len(found.matrix) <= 2 * rank + 30


def test_draws_have_the_deviations_and_become_scenarios():
    case = a_field_and_a_number()
    fdrom.minimize(case.problem)
    gaussian = fdrom.laplace(case.problem)
    draws = gaussian.draw(4000, seed=1)
    assert np.std(draws[case.m], axis=0) == approx(gaussian.deviation("m").dat.data_ro, rel=0.05)
    assert np.std(draws[case.wall]) == approx(gaussian.deviation(case.wall), rel=0.05)
    extra = Constant(0.0)
    design = fdrom.Problem(
        case.F - extra * case.v * dx,
        case.u,
        bcs=case.bc,
        scenarios=fdrom.Scenarios(gaussian.draw(400)),
        objective=fdrom.mean(case.prediction),
        controls=fdrom.Control(extra),
    )
    values = fdrom.evaluate(design, case.prediction)
    value, deviation = gaussian.predict(case.prediction)
    assert values.mean() == approx(value, abs=0.2 * deviation) and values.std() == approx(deviation, rel=0.12)


def test_intervals_of_90_percent_hold_that_share_of_100_truths():
    """Of a nonlinear problem. Three deviations of the count are 9."""
    mesh = UnitIntervalMesh(20)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, m = Function(V), TestFunction(V), Function(V)
    F, bc = (exp(m) * u.dx(0) * v.dx(0) - v) * dx(degree=1), DirichletBC(V, 0, "on_boundary")
    sensors, prior = fdrom.Sensors(mesh, np.linspace(0.1, 0.6, 6)), fdrom.GaussianField(V, deviation=0.2, length=0.5)
    readings, heat, random = sensors.data(np.zeros(6)), u * dx, np.random.default_rng(0)
    misfit = ((sensors(u) - readings) / 0.004) ** 2 / 2 * sensors.dx
    problem = fdrom.Problem(F, u, bcs=bc, objective=misfit, controls=fdrom.Control(m, prior=prior))
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc))
    nodes, heats = [], []
    for truth in prior.draw(100):
        m.dat.data[:] = truth
        solver.solve()
        true_heat = assemble(heat)
        readings.assign(sensors.data(random.normal(sensors.values(u), 0.004)))
        m.assign(0)
        fdrom.minimize(problem)
        gaussian = fdrom.laplace(problem)
        value, deviation = gaussian.predict(heat)
        nodes.append(np.abs(m.dat.data_ro - truth) < 1.645 * gaussian.deviation(m).dat.data_ro)
        heats.append(abs(value - true_heat) < 1.645 * deviation)
    assert np.mean(nodes) == approx(0.9, abs=0.04) and np.mean(heats) == approx(0.9, abs=0.07)


def test_a_gaussian_that_is_far_off_says_so(caplog):
    case = rod(noise=0.002)
    fdrom.minimize(case.problem)
    gaussian = fdrom.laplace(case.problem)
    assert not gaussian.reliable and "far off" in caplog.text and repr(gaussian).startswith("Laplace's Gaussian is far")


@pytest.mark.parametrize("make", [funnel, saturating])
def test_no_seed_trusts_a_gaussian_with_a_wrong_mean_or_deviation(make):
    problem, (mean, deviation) = make()
    fdrom.minimize(problem)
    for seed in range(10):
        gaussian = fdrom.laplace(problem, seed=seed)
        assert abs(gaussian.mean("a") - mean) > gaussian.deviation("a") and not gaussian.reliable


def test_a_prediction_that_is_far_from_linear_is_a_doubt(caplog):
    case = a_field_and_a_number()
    fdrom.minimize(case.problem)
    gaussian = fdrom.laplace(case.problem)
    gaussian.predict(case.u**2 * dx)
    assert gaussian.reliable
    gaussian.predict((case.u - case.u.copy(deepcopy=True)) ** 2 * dx)
    assert not gaussian.reliable and "far from linear" in caplog.text
    assert gaussian.predict(max_value(case.u - 1, 0) * dx) == (0, 0) and len(gaussian.doubts) == 2


def test_a_limit_that_is_near_is_a_doubt():
    case = rod(upper=0.1)
    fdrom.minimize(case.problem)
    assert "reaches past the upper bound of 'a'" in fdrom.laplace(case.problem).doubts[0]


@pytest.mark.parametrize("call", [fdrom.laplace, lambda problem: fdrom.sample(problem, 100)])
def test_what_has_no_error_bars_is_refused_by_name(call):
    def refused(problem, message, is_fitted=True):
        assert not is_fitted or fdrom.minimize(problem).converged
        with pytest.raises(fdrom.InputError, match=message):
            call(problem)

    c = plate(COMM_WORLD)
    free = fdrom.Control(c.m, prior=c.field)
    refused(c.state(free), "not at an optimum.* deviations from it", is_fitted=False)
    refused(c.state(free, fdrom.Control(c.wall)), "'wall' has none", is_fitted=False)
    refused(c.state(fdrom.Control(c.m, upper=0.5, prior=c.field)), "upper bound of 'm' is active")
    limit = fdrom.Constraint(c.u * dx, upper=0.02, name="heat")
    refused(c.state(free, constraints=limit), "constraint 'heat' is active")
