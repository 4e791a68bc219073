"""The measures on plain arrays, against their textbook formulas and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fdrom.statement.risk_measures import Deviation, Mean, Smoothing, TailMean, Variance
from scenario_cases import tail_mean

KINKED = [Deviation(), TailMean(0.25), TailMean(0.9), TailMean(0.0)]


@st.composite
def samples(draw):
    """With ties, and with weights of zero."""
    random = np.random.default_rng(draw(st.integers(0, 999)))
    count = draw(st.integers(1, 30))
    weights = random.choice([0, 1, 1, 2.5], count) + (np.arange(count) == 0)
    return random.normal(size=count).round(draw(st.sampled_from([0, 9]))), weights / weights.sum(), random


@given(samples(), st.floats(0.01, 0.99))
def test_the_exact_values(sample, level):
    values, weights, _ = sample
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    measures = [Mean(), Variance(), Deviation(), TailMean(1 - level), TailMean(0.0)]
    expected = [weights @ values, variance, variance**0.5, tail_mean(values, weights, level), values.max()]
    assert [measure.expand(values, weights).value for measure in measures] == approx(expected, abs=1e-12)


@pytest.mark.parametrize("measure", KINKED, ids=repr)
@given(samples(), st.sampled_from([1e-6, 0.1, 10]))
def test_a_smoothed_measure_is_never_above_the_true_one_and_meets_it_with_the_right_estimate(measure, sample, width):
    values, weights, random = sample
    exact = measure.expand(values, weights)
    other = measure.expand(random.normal(size=len(values)), weights).gradient
    assert measure.expand(values, weights, Smoothing(other, width)).value <= exact.value + 1e-12
    assert measure.expand(values, weights, Smoothing(exact.gradient, width)).value == approx(exact.value, abs=1e-9)


@pytest.mark.parametrize("measure", [Mean(), Variance(), *KINKED], ids=repr)
@given(samples(), st.sampled_from([0.3, 30]))
def test_the_derivatives_against_differences(measure, sample, size):
    values, weights, random = sample
    values, step = values + random.normal(size=len(values)), 1e-6 * random.normal(size=len(values))
    smoothing = measure.first_smoothing(size, weights)
    behind, here, ahead = (measure.expand(values + sign * step, weights, smoothing) for sign in (-1, 0, 1))
    assert (ahead.value - behind.value) / 2 == approx(here.gradient @ step, abs=1e-12)
    assert (ahead.gradient - behind.gradient) / 2 == approx(here.hessian_times(step[:, None])[:, 0], abs=1e-11)
