"""Draws against quadrature and dense algebra; their doubts; and their seeds and files."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import fdrom
from fdrom.api.error_bars.chain_file import ChainFile
from fdrom.models.posterior import warm_up
from fdrom.models.posterior.noise_maps import Bend, Stretch, Swell
from fdrom.models.posterior.reduced_likelihood import ReducedLikelihood
from posterior_cases import CASES, dense_posterior, entries, funnel, rod, saturating, unknown_noise


def fitted(case):
    assert fdrom.minimize(case.problem).converged
    return case


def agrees_with_quadrature(case, draws, upper=np.inf):
    a, b = np.meshgrid(np.linspace(-6, min(upper, 3), 1500), np.linspace(-1, 3.5, 1500))
    weights = case.density(a, b) / case.density(a, b).sum()
    found = draws.to_arviz().posterior
    for name, values in {"a": a, "b": b, "middle": case.temperature(a, b)}.items():
        mean = np.sum(weights * values)
        assert found[name].mean() == approx(mean, abs=3 * draws.error(name))
        assert found[name].std() == approx(np.sqrt(np.sum(weights * (values - mean) ** 2)), rel=0.1)
    return found


@pytest.mark.parametrize("model", ["auto", "full"])
def test_a_skewed_posterior_of_two_numbers_is_that_of_quadrature(model):
    case = fitted(rod())
    optimum = float(case.a)
    draws = fdrom.sample(case.problem, 4000 if model == "auto" else 16000, outputs={"middle": case.middle}, model=model)
    found = agrees_with_quadrature(case, draws)
    assert draws.reliable and draws.model == {"auto": "rom"}.get(model, model) and float(case.a) == optimum
    assert stats.skew(found["a"], axis=None) < -0.2
    assert draws.outputs["middle"] == approx(case.temperature(found["a"], found["b"]).values, rel=1e-5)


def test_a_wrong_reduced_model_does_not_bias_the_draws(monkeypatch):
    """This one alone would shift the mean of `a` by over half its deviation."""
    right = ReducedLikelihood.__call__

    def wrong(self, rows):
        estimates = right(self, rows)
        return estimates._replace(misfits=estimates.misfits + 2 * rows[:, 0])

    monkeypatch.setattr(ReducedLikelihood, "__call__", wrong)
    monkeypatch.setattr(warm_up, "WARMING", warm_up.Warming(most=16))
    case = fitted(rod())
    draws = fdrom.sample(case.problem, 4000, outputs={"middle": case.middle})
    assert draws.model == "rom"
    agrees_with_quadrature(case, draws)


def test_a_thin_ridge_that_curves_far_from_the_gaussian_is_followed():
    """One exact reading fixes a - Σ bᵢ². So a is χ², with the mean 5, though the optimum has it at zero."""
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, a, b = Function(V), Constant(0.0, name="a"), Constant(np.zeros(5), name="b")
    problem = fdrom.Problem(
        (u - a + dot(b, b)) * TestFunction(V) * dx,
        u,
        objective=(u / 0.01) ** 2 / 2 * dx,
        controls=[fdrom.Control(a, prior=fdrom.Gaussian(0, 1000)), fdrom.Control(b, prior=fdrom.Gaussian(0, 1))],
    )
    fdrom.minimize(problem)
    assert not fdrom.laplace(problem).reliable
    draws = fdrom.sample(problem, 1000)
    assert draws.reliable and draws.effective_size("a") > 400
    assert draws.mean(a) == approx(5, abs=3 * draws.error("a")) and draws.deviation(a) == approx(10**0.5, rel=0.12)


@pytest.mark.parametrize("make", [funnel, saturating, unknown_noise])
def test_weight_that_lies_far_from_the_optimum_is_found(make):
    problem, (mean, deviation) = make()
    fdrom.minimize(problem)
    draws = fdrom.sample(problem, 2000)
    assert draws.reliable and draws.mean("a") == approx(mean, abs=3 * draws.error("a"))
    assert draws.deviation("a") == approx(deviation, rel=0.15)


@given(st.integers(0, 999), st.integers(2, 6), st.integers(0, 2))
def test_a_map_of_noise_has_the_inverse_and_the_derivatives_that_it_states(seed, size, kind):
    random = np.random.default_rng(seed)
    direction, *others = np.linalg.qr(random.normal(size=(size, size)))[0]
    vectors, knots = np.array(others).T, np.cumsum(random.uniform(0.1, 1, (2, 5)), axis=1)
    bend = Bend(direction, vectors, random.normal(size=size - 1), 0.7)
    own = [bend, Stretch(direction, *knots - 1.5), Swell(vectors, *knots - knots[:, :1])][kind]
    noise, gradient = random.normal(size=(2, 1, size))
    transposed = np.eye(size) + (own.moves(noise + 1e-7 * np.eye(size)) - own.moves(noise)) / 1e-7
    assert own.inverse(noise + own.moves(noise)) == approx(noise)
    assert own.log_determinants(noise) == approx(np.log(np.linalg.det(transposed)), abs=1e-4)
    assert own.pulled_back(noise, gradient) == approx(gradient @ transposed.T, abs=1e-4)


def test_an_output_that_is_not_finite_leaves_the_draws_as_they_are():
    case = fitted(rod())
    draws = fdrom.sample(case.problem, 400, outputs={"log": fdrom.Functional(lambda u: ln(u - 0.13), case.middle)})
    assert draws.mean("a") == fdrom.sample(case.problem, 400).mean("a") and "'log' is not finite" in draws.doubts[-1]


def test_data_that_say_nothing_leave_the_prior():
    case = fitted(rod(noise=1e200))
    draws = fdrom.sample(case.problem, 1000)
    assert draws.reliable and draws.deviation("a") == approx(0.6, rel=0.1)


def test_a_bound_cuts_the_posterior_off():
    case = fitted(rod(upper=0.1))
    draws = fdrom.sample(case.problem, 3000, outputs={"middle": case.middle})
    assert agrees_with_quadrature(case, draws, upper=0.1)["a"].max() <= 0.1


@pytest.mark.parametrize("is_reduced", [False, True])
@pytest.mark.parametrize("make", CASES)
def test_a_linear_problem_has_the_posterior_of_dense_algebra(make, is_reduced, monkeypatch):
    case = make()
    if is_reduced:  # which Laplace's Gaussian would make needless here
        monkeypatch.setattr(warm_up.WarmUp, "_is_gaussian", lambda *_: False)
    expected = dense_posterior(case)
    outputs = {} if case.prediction is None else {"it": case.prediction}
    draws = fdrom.sample(fitted(case).problem, 400, outputs=outputs)
    assert draws.reliable and (draws.model == "rom") == (is_reduced and bool(outputs))
    assert entries(case.problem, draws.deviation) == approx(expected.deviations, rel=0.17)
    assert np.mean(((entries(case.problem, draws.mean) - expected.mean) / expected.deviations) ** 2) < 0.1**2
    for name, values in draws.outputs.items():
        value, deviation = expected.prediction
        assert draws.mean(name) == approx(value, abs=4 * draws.error(name)) and values.std() == approx(
            deviation, rel=0.15
        )


def test_chains_that_have_not_mixed_say_so(caplog):
    draws = fdrom.sample(fitted(rod(noise=0.0005)).problem, 200, model="full")
    assert not draws.reliable and "have not mixed" in caplog.text and repr(draws).startswith("The chains have not")


def test_a_peak_that_the_chains_miss_is_a_doubt():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, a = Function(V), Constant(0.5)
    problem = fdrom.Problem(
        (u - a**2) * TestFunction(V) * dx,
        u,
        objective=((u - 1) / 0.05) ** 2 / 2 * dx,
        controls=fdrom.Control(a, prior=fdrom.Gaussian(0, 1)),
    )
    fdrom.minimize(problem)
    (doubt,) = fdrom.sample(problem, 400).doubts
    assert "another peak" in doubt


def test_a_seed_repeats_a_run_and_a_stopped_one_goes_on(tmp_path, monkeypatch):
    case = fitted(rod())
    file = tmp_path / "new" / "chains.npz"

    def run(**more):
        return fdrom.sample(case.problem, 160, outputs={"middle": case.middle}, **more)

    whole = run()
    assert np.array_equal(run().outputs["middle"], whole.outputs["middle"])
    assert not np.allclose(run(seed=1).outputs["middle"], whole.outputs["middle"])
    write = ChainFile.write

    def stopping(*arguments):
        write(*arguments)
        if arguments[-1].done == 7:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(ChainFile, "write", stopping)
        run(checkpoint=file)
    resumed = run(checkpoint=file)
    assert resumed.outputs["middle"] == approx(whole.outputs["middle"], rel=1e-5)
    assert resumed.deviation(case.a) == approx(whole.deviation(case.a))

    stored = file.read_bytes()
    with pytest.raises(fdrom.InputError, match="the seed 0, and not 1"):
        run(checkpoint=file, seed=1)
    case.middle = 2 * case.middle
    with pytest.raises(fdrom.InputError, match="another output 'middle'"):
        run(checkpoint=file)
    case = fitted(rod(reading=0.16))
    with pytest.raises(fdrom.InputError, match="of another posterior"):
        run(checkpoint=file)
    (mine := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(fdrom.InputError, match="holds no chains"):
        run(checkpoint=mine)
    assert file.read_bytes() == stored and mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "`count` must be a whole number"),
        ({"count": 1e3}, "`count` must be a whole number"),
        ({"chains": 1}, "`chains` must be"),
        ({"seed": -1}, "`seed` must be"),
        ({"model": "fast"}, "unknown model"),
        ({"outputs": ["u"]}, "must be a dictionary"),
        ({"outputs": {"one": 1.0}}, "the output 'one'"),
        ({"outputs": {"a": 1.0}}, "has the name of a control"),
        ({"ensemble": 2}, "Firedrake's Ensemble"),
    ],
)
def test_a_faulty_argument_is_named(arguments, message):
    with pytest.raises(fdrom.InputError, match=message):
        fdrom.sample(rod().problem, **{"count": 100} | arguments)
