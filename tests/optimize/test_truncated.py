"""The paper's subproblem solver, on seeded random quadratics, against brute force."""

import numpy as np
import pytest

from fdrom.optimize.box import Region
from fdrom.optimize.truncated import cauchy_point, truncated_step


def random_problem(seed, convex):
    random = np.random.default_rng(seed)
    count = random.integers(1, 9)
    root, other = random.standard_normal((2, count, count))
    lower, upper = random.uniform(0, 2, (2, count)) * (random.random((2, count)) > 0.2)
    hessian = root.T @ root + 0.1 * np.eye(count) if convex else root + root.T
    return random.standard_normal(count), hessian, other.T @ other + np.eye(count), Region(-lower, upper)


def value(gradient, hessian, step):
    return step @ (gradient + hessian @ step / 2)


@pytest.mark.parametrize("convex", [True, False])
def test_the_cauchy_point_is_the_first_minimum_on_the_projected_path(convex):
    for seed in range(60):
        gradient, hessian, _, box = random_problem(seed, convex)
        path = box.clip(-np.r_[0, np.geomspace(1e-5, 1e5, 40_000)][:, None] * gradient)
        values = path @ gradient + np.einsum("ti,ij,tj->t", path, hessian, path) / 2
        rising = np.flatnonzero(np.diff(values) > 1e-14)
        assert cauchy_point(gradient, hessian, box) == pytest.approx(path[rising[0] if len(rising) else -1], abs=5e-3)


@pytest.mark.parametrize("convex", [True, False])
def test_a_step_stays_in_the_box_and_gains_what_the_theory_needs(convex):
    for seed in range(200):
        gradient, hessian, preconditioner, box = random_problem(seed, convex)
        step = truncated_step(gradient, hessian, preconditioner, box, 0.1)
        assert np.array_equal(step, box.clip(step))
        assert value(gradient, hessian, step) <= value(gradient, hessian, cauchy_point(gradient, hessian, box)) + 1e-14
        slope = np.linalg.norm(box.clip(-gradient))
        assert -value(gradient, hessian, step) >= slope**2 / (2 * (1 + np.linalg.norm(hessian, 2))) - 1e-14


def test_without_truncation_it_finds_a_convex_minimum_on_the_bounds_that_it_has_met():
    for seed in range(100):
        gradient, hessian, preconditioner, box = random_problem(seed, convex=True)
        step = truncated_step(gradient, hessian, preconditioner, box, 1e-10)
        free = (step > box.lower) & (step < box.upper)
        exact = np.linalg.solve(hessian[np.ix_(free, free)], -(gradient + hessian @ (step * ~free))[free])
        assert step[free] == pytest.approx(exact, abs=1e-6)


def test_it_does_not_follow_negative_curvature_that_the_gradient_hardly_shows():
    box, hessian = Region(-np.full(2, 100.0), np.full(2, 100.0)), np.diag([1.0, -30.0])
    assert np.abs(truncated_step(np.array([1.0, 0.05]), hessian, np.eye(2), box, 1e-6)).max() < 1.2
