"""The methods on algebraic problems, which need no Firedrake."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from fdrom.base.errors import SolveError
from fdrom.base.options import Options
from fdrom.models.convergence.point_sizes import Survey
from fdrom.models.convergence.searches import KrylovSearch, WholeSearch
from fdrom.models.convergence.second_order_test import Examination
from fdrom.optimize import auglag, pqn, sqp
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.finish import Ends, finish
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import DenseMetric, DiagonalMetric
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.progress import Progress, Stop
from fdrom.optimize.protocol import Estimate
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.state import OptimizerState
from fdrom.optimize.verdict import Direction, Verdict

METHODS = pytest.mark.parametrize("method", [sqp, auglag, pqn], ids=["sqp", "auglag", "pqn"])


class Algebraic:
    """The model protocol for a function that gives the objective and the constraints."""

    rescues = 0
    value_error = 0.0

    def __init__(self, function, limits, dense):
        self.function = function
        self.limits = limits
        self.dense = dense
        self.solves = 0
        self.scales = np.ones(1 + len(limits.floor))
        self.norm = DiagonalMetric(np.ones(len(limits.lower)))
        self.metric = DenseMetric(np.eye(len(limits.lower))) if dense else self.norm
        self.surrogate = SimpleNamespace(sketch=lambda _: None, foresee=lambda _: np.full(len(limits.floor), np.nan))

    def gradients(self, x):
        return np.column_stack([np.imag(self.function(x + 1e-30j * unit)) * 1e30 for unit in np.eye(len(x))])

    def hessian(self, x, multipliers):
        changes = [self.gradients(x + h) - self.gradients(x - h) for h in 1e-6 * np.eye(len(x))]
        return np.r_[1, multipliers] @ np.array(changes) / 2e-6

    def evaluate(self, x, local=None):
        self.solves += 1
        return SimpleNamespace(x=x, values=np.array(self.function(x), dtype=float), gradients=self.gradients(x))

    def expand(self, point, accuracy):
        matrix = self.hessian(point.x, accuracy.multipliers)
        hessian = DenseHessian(matrix) if self.dense else ProductHessian(matrix.__matmul__)
        return SimpleNamespace(
            quadratic=Quadratic(point.x, point.values, point.gradients, hessian, self.metric),
            estimate=lambda at: Estimate(np.array(self.function(at + 0j)).real, 0.0),
            reduced=None,
            sampled_fraction=1.0,
        )

    def polished(self, point, multipliers):
        return point

    def judge(self, point, options):
        def hessian(multipliers):
            return self.hessian(point.x, multipliers).__rmatmul__

        survey = Survey(
            point, self.limits, *np.ones((2, len(point.x))), *np.zeros((2, len(point.values))), 0.0, self.start
        )

        def verdict():
            if survey.is_far_outside:
                return None
            search = WholeSearch() if self.dense else KrylovSearch(self.norm, 1, options.memory_budget)
            return Examination(survey, options, search).verdict(hessian)

        return SimpleNamespace(verdict=verdict)


@pytest.mark.parametrize(("growth", "longest"), [(0.2, 1.0), (1.5, 0.125), (30.0, 1.0)])
def test_the_first_step_is_short_if_the_indicator_grows_quickly_and_still_tells(growth, longest):
    class Indicating(Algebraic):
        def expand(self, point, accuracy):
            local = super().expand(point, accuracy)
            local.estimate = lambda at: Estimate(np.array(self.function(at)), growth * abs(at - point.x)[0])
            return local

    none, free = np.zeros(0), np.full(1, np.inf)
    model = Indicating(lambda x: [(x[0] - 1) ** 2], Limits(-free, free, none, none), dense=True)
    progress = Progress(model, model.evaluate(np.zeros(1)), Options(max_iterations=1), OptimizerState(2.0))
    with pytest.raises(Stop):
        progress.begin()
        sqp.run(progress)
    assert progress.point.x[0] == pytest.approx(longest, rel=0.15)


def minimize(method, function, start, floor=(), ceiling=(), bound=np.inf, dense=True):
    start = np.array(start, dtype=float)
    limits = Limits(
        np.full(len(start), -bound), np.full(len(start), bound), np.array(floor, float), np.array(ceiling, float)
    )
    model = Algebraic(function, limits, dense)
    model.start = start
    progress = Progress(model, model.evaluate(start), Options(), OptimizerState(1.0))
    progress.begin()
    with pytest.raises(Stop) as stop:
        method.run(progress)
    return "converged" if finish(progress)[0] else stop.value.status, progress.point.x, model.solves


@METHODS
@pytest.mark.parametrize("dense", [True, False])
def test_rosenbrock(method, dense):
    status, x, _ = minimize(method, lambda x: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2], [-1.2, 1], dense=dense)
    assert (status, x) == ("converged", pytest.approx([1, 1], abs=1e-5))


def test_the_maratos_effect_does_not_slow_sqp():
    status, x, solves = minimize(sqp, lambda x: [2 * (x @ x - 1) - x[0], x @ x], [np.cos(0.5), np.sin(0.5)], [1], [1])
    assert (status, x) == ("converged", pytest.approx([1, 0], abs=1e-6))
    assert solves <= 5


def test_sqp_leaves_a_saddle():
    status, x, _ = minimize(sqp, lambda x: [x[0] ** 2 + (x[1] ** 2 - 1) ** 2], [0, 0])
    assert (status, np.abs(x)) == ("converged", pytest.approx([0, 1], abs=1e-5))


@METHODS
def test_an_infeasible_linearization_is_relaxed(method):
    status, x, _ = minimize(method, lambda x: [x[0] + x[1], x @ x], [1e-3, -2e-3], [2], [2], bound=3)
    assert (status, x) == ("converged", pytest.approx([-1, -1], abs=1e-5))


@METHODS
@pytest.mark.parametrize("dense", [True, False])
def test_contradictory_constraints_are_infeasible(method, dense):
    status, _, solves = minimize(
        method, lambda x: [x @ x, x @ x, x[0]], [0.3, 0.4], [-np.inf, 2], [1, np.inf], dense=dense
    )
    assert status == "infeasible"
    assert solves < 60


@METHODS
def test_steps_back_from_where_solves_fail(method):
    def function(x):
        if np.isrealobj(x) and x[0] < 0.4:
            raise SolveError("no solution")
        return [np.sqrt(1 + 50 * (x[0] - 0.5) ** 2)]

    status, x, _ = minimize(method, function, [5.0])
    assert (status, x) == ("converged", pytest.approx([0.5], abs=1e-5))


@METHODS
@given(seed=st.integers(0, 2**32), dense=st.booleans())
def test_random_convex_problems_match_scipy(method, seed, dense):
    random = np.random.default_rng(seed)
    centre, slope, normal = random.normal(size=(3, 4))

    def function(x):
        return [(x - centre) @ (x - centre) + np.exp(slope @ x / 2), x @ x, normal @ x]

    limits = {"floor": [-np.inf, 0], "ceiling": [1, 0]}
    status, x, _ = minimize(method, function, random.uniform(-0.8, 0.8, 4), **limits, bound=0.8, dense=dense)
    constraints = [{"type": "ineq", "fun": lambda x: 1 - x @ x}, {"type": "eq", "fun": lambda x: normal @ x}]
    other = optimize.minimize(
        lambda x: function(x)[0], np.zeros(4), bounds=[(-0.8, 0.8)] * 4, constraints=constraints, tol=1e-13
    )
    assert (status, x) == ("converged", pytest.approx(other.x, abs=1e-4))


def test_sqp_does_not_run_far_outside_a_constraint_whose_gradient_starts_at_zero():
    limits = Limits(np.full(2, -np.inf), np.full(2, np.inf), np.array([-np.inf]), np.ones(1))
    model, violations = Algebraic(lambda x: [-x[0] - 2 * x[1], x @ x], limits, dense=True), []
    progress = Progress(model, model.evaluate(np.zeros(2)), Options(), OptimizerState(10.0))
    progress.observe = lambda *_: violations.append(progress.violation)
    progress.begin()
    with pytest.raises(Stop, match="stationary"):
        sqp.run(progress)
    assert progress.point.x == pytest.approx(np.array([1, 2]) / np.sqrt(5), abs=1e-6)
    assert max(violations) <= 0.3


@pytest.mark.parametrize(("needed", "expected"), [(2e-7, "converged"), (-1.0, "stalled")])
def test_a_method_goes_below_its_tolerance_before_the_run_is_called_stalled(needed, expected):
    """The test of convergence asks for a smaller gradient than the method does, and has no step to offer."""

    class Strict(Algebraic):
        def judge(self, point, options):
            has_passed = abs(point.x[0]) <= needed
            newton = None if has_passed else Direction(np.zeros(1), 0.0, 0.0)
            verdict = Verdict(0.0, 0.0 if has_passed else 2.0, False, np.zeros(0), worthwhile=1e-6, newton=newton)
            return SimpleNamespace(verdict=lambda: verdict)

    none, free = np.zeros(0), np.full(1, np.inf)
    model = Strict(lambda x: [x[0] ** 2 / 4], Limits(-free, free, none, none), dense=False)
    model.start = np.array([5e-7])
    progress = Progress(model, model.evaluate(model.start), Options(), OptimizerState(1.0))
    progress.begin()
    ends, status = Ends(), None
    while status is None:
        with pytest.raises(Stop) as stop:
            pqn.run(progress)
        status = ends.status(progress, stop.value.status)
        progress.renew(model, progress.state.renewed(1.0))
    assert status == expected and model.solves < (10 if needed > 0 else 20)  # a hopeless run goes on to round-off


def test_inactive_bounds_cost_no_quasi_newton_steps_without_a_proximal_term():
    def fit(x):
        return [np.arange(1, 7) ** 2 @ (x - 0.3) ** 2]

    free = minimize(pqn, fit, np.zeros(6))[2]
    status, x, solves = minimize(pqn, fit, np.zeros(6), bound=3.0)
    assert (status, x) == ("converged", pytest.approx(0.3, abs=1e-5)) and solves <= free
