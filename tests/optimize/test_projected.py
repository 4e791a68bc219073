"""The parts of `pqn`, against dense linear algebra and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from fdrom.base.control_layout import WHOLE
from fdrom.optimize.feasibility import normal_step
from fdrom.optimize.limited_memory import LimitedMemory, least_point
from fdrom.optimize.metric import DiagonalMetric
from fdrom.optimize.projection import Polytope

SEEDS, SIZE = st.integers(0, 2**32), 12


def polytope(random):
    """It has an equality, a repeated row, a one-sided row and an empty one. Also returns a point in it."""
    lower, upper = -random.random(SIZE), np.where(random.random(SIZE) < 0.8, random.random(SIZE), np.inf)
    rows, inside = random.normal(size=(5, SIZE)), lower / 2
    rows[3], rows[4] = 2 * rows[2], 0
    return Polytope(
        lower, upper, rows, rows @ inside - [0, 0.1, np.inf, np.inf, 1], rows @ inside + [0, 0.1, 0, 0, 1]
    ), inside


def by_scipy(function, gradient, region, start):
    rows = [optimize.LinearConstraint(region.rows[at], region.low[at], region.high[at]) for at in ([0], [1, 2])]
    bounds = optimize.Bounds(region.lower, region.upper)
    return optimize.minimize(function, start, jac=gradient, bounds=bounds, constraints=rows, method="SLSQP", tol=1e-14)


@given(seed=SEEDS, far=st.sampled_from([0.1, 1, 30]))
def test_the_projection_is_scipys_from_any_hint(seed, far):
    random = np.random.default_rng(seed)
    (region, inside), target = polytope(random), far * random.normal(size=SIZE)
    expected = by_scipy(lambda d: (d - target) @ (d - target) / 2 / far, lambda d: (d - target) / far, region, inside)
    assert region.nearest(target, random.normal(size=5)).step == pytest.approx(expected.x, abs=1e-5 * max(1, far))


def trained(random, is_bold):
    """A model, and the matrix that the textbook's updates give."""
    weights, root = random.uniform(0.1, 10, SIZE), random.normal(size=(SIZE, SIZE))
    model, truth = LimitedMemory(DiagonalMetric(weights), WHOLE, 1.0, is_bold), root @ root.T + np.diag(weights)
    steps = random.normal(size=(4, SIZE)) * np.logspace(0, -6, 4)[:, None]
    assert all(model.learn(step, truth @ step) for step in steps) and not model.learn(steps[0], -truth @ steps[0])
    dense = model.curvature * np.diag(weights)
    for s, y in zip(steps, steps @ truth, strict=True):
        dense = dense - np.outer(dense @ s, dense @ s) / (s @ dense @ s) + np.outer(y, y) / (s @ y)
    return model, dense + 0.3 * np.diag(weights)


@given(seed=SEEDS, is_bold=st.booleans(), share=st.sampled_from([0.6, 1.0]))
def test_the_compact_form_is_the_bfgs_matrix(seed, is_bold, share):
    random = np.random.default_rng(seed)
    (model, dense), vector, free = trained(random, is_bold), random.normal(size=SIZE), random.random(SIZE) < share
    assert model.times(vector, 0.3) == pytest.approx(dense @ vector, rel=1e-7)
    solved = model.solve(vector[None], free, 0.3)[0]
    assert solved[free] == pytest.approx(np.linalg.solve(dense[np.ix_(free, free)], vector[free]), rel=1e-6)
    assert not solved[~free].any()


@given(seed=SEEDS)
def test_a_step_stays_in_its_region_and_gains_most_of_what_it_can(seed):
    random = np.random.default_rng(seed)
    (model, dense), (region, inside), slope = trained(random, True), polytope(random), 10 * random.normal(size=SIZE)

    def value(step):
        return step @ (slope + dense @ step / 2)

    step = least_point(model, 0.3, slope, region, inside, np.zeros(5))[0]
    assert region.nearest(step).step == pytest.approx(step, abs=1e-8)
    best = by_scipy(value, lambda d: slope + dense @ d, region, inside).fun
    assert value(step) - best <= 0.1 * (value(inside) - best)


@given(seed=SEEDS)
def test_a_step_toward_constraints_that_are_out_of_reach_fits_and_gains(seed):
    rows, box = np.random.default_rng(seed).normal(size=(2, SIZE)), np.ones(SIZE)
    wanted = np.array([100.0, -50.0])
    step, is_in_reach = normal_step(Polytope(-box, box, rows, wanted, wanted), 4 * box, 1.0, 1e-9)
    assert not is_in_reach and 0.02 < 2 * np.linalg.norm(step) <= 1 + 1e-12
    assert np.linalg.norm(rows @ step - wanted) < np.linalg.norm(wanted)
