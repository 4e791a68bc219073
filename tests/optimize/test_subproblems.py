"""Properties of the subproblem solvers on random data, against the optimality conditions and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from fdrom.optimize.box import Region, minimize_in_box
from fdrom.optimize.criticality import criticality
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.feasibility import least_violation
from fdrom.optimize.limits import Limits
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.metric import DenseMetric, DiagonalMetric
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.qp import solve_qp
from fdrom.optimize.quadratic import Quadratic, Subproblem

randoms = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.integers(1, 8)


def plain(size):
    return DiagonalMetric(np.ones(size))


@given(randoms, sizes, sizes)
def test_a_feasible_program_meets_its_optimality_conditions(random, size, count):
    curvatures, gradient, rows = (
        10 ** random.uniform(-3, 3, size),
        random.normal(size=size),
        random.normal(size=(count, size)),
    )
    inside = rows @ random.normal(size=size)
    low, high = inside - random.choice([0, 0.5, np.inf], count), inside + random.choice([0, 0.5, np.inf], count)
    step, multipliers = solve_qp(curvatures, gradient, rows, low, high)
    assert gradient + curvatures * step + multipliers @ rows == pytest.approx(
        0, abs=1e-6 * (1 + np.abs(multipliers).max())
    )
    assert (rows @ step >= low - 1e-7).all() and (rows @ step <= high + 1e-7).all()
    assert (rows @ step)[multipliers > 0] == pytest.approx(high[multipliers > 0], abs=1e-7)
    assert (rows @ step)[multipliers < 0] == pytest.approx(low[multipliers < 0], abs=1e-7)


@given(randoms, sizes, st.integers(1, 40))
def test_a_least_violation_matches_least_squares_with_slacks(random, size, count):
    rows, damping, low = random.normal(size=(count, size)), 10 ** random.uniform(-6, 1), random.normal(size=count)
    low, high = np.r_[low, [-0.5] * size], np.r_[low + random.choice([0, 0.5, np.inf], count), [0.5] * size]
    step = least_violation(np.vstack([rows, np.eye(size)]), low, high, count, damping)
    matrix = np.block([[-np.eye(count), rows], [np.zeros((size, count)), np.sqrt(damping) * np.eye(size)]])
    best = optimize.lsq_linear(
        matrix, np.zeros(len(matrix)), (low, high + 1e-13), method="bvls", tol=1e-14, max_iter=999
    )
    excess = rows @ step - np.clip(rows @ step, low[:count], high[:count])
    assert (excess @ excess + damping * step @ step) / 2 <= best.cost + 1e-10 and np.abs(step).max() <= 0.5 + 1e-10


def test_an_infeasible_program_is_reported():
    assert solve_qp(np.ones(1), np.zeros(1), np.ones((2, 1)), np.array([1.0, -np.inf]), np.array([np.inf, 0.0])) is None


@given(randoms, sizes)
def test_the_box_solver_matches_bounded_least_squares(random, size):
    matrix, right = random.normal(size=(size + 2, size)), random.normal(size=size + 2)
    lower, upper = -random.random(size), random.random(size)
    step, _ = minimize_in_box(-right @ matrix, lambda v: matrix.T @ (matrix @ v), Region(lower, upper), 1e-12)
    assert step == pytest.approx(optimize.lsq_linear(matrix, right, (lower, upper), method="bvls").x, abs=1e-5)


@given(randoms, sizes, st.sampled_from([1.0, np.inf]))
def test_the_box_solver_gains_a_cauchy_decrease_on_an_indefinite_model(random, size, ball):
    hessian, gradient = random.normal(size=(size, size)), random.normal(size=size)
    hessian += hessian.T
    step, _ = minimize_in_box(gradient, hessian.__matmul__, Region(-np.ones(size), np.ones(size), ball), 1e-10)
    guaranteed = np.linalg.norm(gradient) * min(1, np.linalg.norm(gradient) / np.linalg.norm(hessian, 2)) / 2
    assert np.abs(step).max() <= 1 and np.linalg.norm(step) <= 1.000001 * ball
    assert step @ (gradient + hessian @ step / 2) <= -0.1 * guaranteed


@given(randoms, sizes, st.integers(0, 4), st.integers(-3, 1).map(lambda n: 10.0**n))
def test_an_sqp_step_stays_inside_and_never_adds_to_the_linear_violation(random, size, count, radius):
    hessian, root = random.normal(size=(2, size, size))
    metric, x = root @ root.T + 0.1 * np.eye(size), np.zeros(size)
    model = Quadratic(
        x,
        random.normal(size=count + 1),
        random.normal(size=(count + 1, size)),
        DenseHessian(hessian + hessian.T),
        DenseMetric(metric),
    )
    limits = Limits(-random.random(size), random.random(size), -random.choice([0, np.inf], count), np.zeros(count))
    step = model.hessian.constrained_step(model, limits, np.zeros(count), Subproblem(radius, 1e-8, plain(size)))
    assert step.change @ metric @ step.change <= (1.02 * radius) ** 2
    assert step.change == pytest.approx(limits.clip(step.change), abs=1e-7)
    assert limits.infeasibility(step.values) <= limits.infeasibility(model.values) + 1e-7
    if not limits.infeasibility(model.values):
        assert step.values[0] <= model.values[0] + 1e-12


@given(randoms, st.integers(3, 8), st.booleans())
def test_criticality_vanishes_exactly_at_first_order_points(random, size, dense):
    rows, multipliers, metric = random.normal(size=(2, size)), random.uniform(0.5, 2, 2), random.uniform(0.5, 2, size)
    limits = Limits(np.full(size, -np.inf), np.full(size, np.inf), np.full(2, -np.inf), np.zeros(2))

    def measure(sign):
        return criticality(
            np.zeros(size),
            np.zeros(3),
            np.vstack([sign * multipliers @ rows, rows]),
            limits,
            DenseMetric(np.diag(metric)) if dense else DiagonalMetric(metric),
        )

    assert measure(-1).length < 1e-9 < 1e-3 < measure(1).length
    assert measure(-1).multipliers == pytest.approx(multipliers)


@given(randoms, st.integers(4, 8))
def test_a_convex_step_does_not_depend_on_how_the_operators_are_stored(random, size):
    root, gradients, weights = (
        random.normal(size=(size, size)),
        random.normal(size=(3, size)),
        random.uniform(1, 4, size),
    )
    matrix, metric, x = root @ root.T + np.eye(size), DiagonalMetric(weights), np.zeros(size)
    values = -gradients @ random.uniform(-0.3, 0.3, size)
    limits = Limits(np.full(size, -0.5), np.full(size, 0.5), np.array([0, -np.inf]), np.zeros(2))
    dense = Quadratic(x, values, gradients, DenseHessian(matrix), metric.dense())
    products = Quadratic(x, values, gradients, ProductHessian(matrix.__matmul__), metric)
    subproblem = Subproblem(100.0, 1e-9, metric)
    one, other = (own.hessian.constrained_step(own, limits, np.zeros(2), subproblem) for own in (dense, products))
    assert other.change == pytest.approx(one.change, abs=1e-3)
    merit = AugmentedLagrangian(limits, random.normal(size=2), 10.0)
    one, other = (own.hessian.penalized_step(own, merit, subproblem) for own in (dense, products))
    assert other.change == pytest.approx(one.change, abs=1e-4)
