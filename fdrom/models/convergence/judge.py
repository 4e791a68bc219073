"""What the test of convergence needs of a full model: the point's sizes, and a Hessian that can be believed there."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.base.rounding import EPSILON
from fdrom.models.convergence.point_sizes import THRESHOLDS, Survey
from fdrom.models.convergence.searches import KrylovSearch, Search, WholeSearch
from fdrom.models.convergence.second_order_test import Examination
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.differences import along
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.local import dense_local
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling, for_differences, has_few_controls
from fdrom.models.full.sizes import state_terms
from fdrom.models.full.tangents import KEEPING
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import Norm
from fdrom.optimize.quadratic import Hessian, Quadratic
from fdrom.optimize.subspace import Products
from fdrom.optimize.verdict import Verdict


@dataclass(frozen=True)
class Judge:
    """`limits` are scaled as the point's values are.

    `last` is the last step's quadratic, with its scaling, if its Hessian is a matrix that may serve.
    """

    point: FullPoint
    limits: Limits
    user_limits: Limits
    start: Array
    options: Options
    norm: Norm
    last: tuple[Quadratic, Scaling] | None

    @cached_property
    def _search(self) -> Search:
        if has_few_controls(self.point, self.options):
            return WholeSearch()
        # Over many instants, a sweep's time is Python's, and further columns cost next to nothing.
        columns = KEEPING.columns if self.point.system.count > 1 else 1
        return KrylovSearch(self.norm, columns, self.options.memory_budget)

    def _hessian(self, scaling: Scaling, multipliers: Array) -> Products:
        """The full model's, from differences along the natural steps of this scaling."""
        if self._search.has_a_matrix:
            return _on_rows(dense_local(self.point, multipliers, scaling, Options()).quadratic.hessian)
        hessian = ExactHessian(self.point, multipliers, scaling.step_scales)
        return lambda rows: hessian.sweep(rows.T).products.T

    def _shortened(self, scaling: Scaling, multipliers: Array) -> Scaling:
        """Steps that are too long for what is nonlinear inflate the Hessian, and would hide any gain."""
        found = along(self.point, scaling.typical_step, multipliers)
        if found.is_lost:
            raise SolveError("no difference gives the second derivatives, beside the offsets of the state or controls")
        return scaling.times_as_long(found.share)

    def verdict(self) -> Verdict | None:
        """None far outside a constraint."""
        nearby = self.last and self._verdict_from_nearby(*self.last)
        return nearby if nearby and nearby.has_passed else self._own_verdict()

    def _own_verdict(self) -> Verdict | None:
        scaling, real_shares = for_differences(self.point, self.user_limits, self._search.has_a_matrix)
        survey = self._survey(scaling.diagonal * scaling.length**2, real_shares)
        if survey.is_far_outside:
            return None
        examination = Examination(survey, self.options, self._search)
        scaling = self._shortened(scaling, examination.face.multipliers)
        if self._search.has_a_matrix and (real_shares < THRESHOLDS.least_real).any():
            factors = self._longer_steps(examination, scaling)
            scaling = scaling.stretched(factors)
            survey = self._survey(scaling.diagonal * scaling.length**2, real_shares * factors)
            examination = Examination(survey, self.options, self._search)
        return examination.verdict(partial(self._hessian, scaling))

    def _verdict_from_nearby(self, model: Quadratic, scaling: Scaling) -> Verdict | None:
        """With the last step's Hessian, if that still holds. One of its own would cost the test as much as a step."""
        point = self.point
        step = point.x - model.x
        hessian = model.hessian.times(np.eye(len(step)))
        real_shares = np.sqrt(np.maximum(1 - scaling.floor / model.metric.diagonal, 0.0))
        survey = self._survey(model.metric.diagonal * scaling.length**2, real_shares)
        is_short = survey.length(step) <= THRESHOLDS.nearby * min(survey.length(point.x), survey.state_size)
        if not is_short or survey.is_far_outside:
            return None
        examination = Examination(survey, self.options, self._search)
        change = np.r_[1.0, examination.face.multipliers] @ (point.gradients - model.gradients) / survey.roots
        if np.linalg.norm(hessian @ step / survey.roots - change) >= THRESHOLDS.secant_error * np.linalg.norm(change):
            return None
        curvatures = np.abs(np.diag(hessian)) * (scaling.length / survey.roots) ** 2
        if ((real_shares < THRESHOLDS.least_real) & (curvatures < THRESHOLDS.least_real**2 * examination.terms)).any():
            return None
        return examination.verdict(lambda _: _on_rows(model.hessian))

    def verdict_on_the_violation(self) -> Verdict:
        scaling, real_shares = for_differences(self.point, self.user_limits, self._search.has_a_matrix)
        survey = self._survey(scaling.diagonal * scaling.length**2, real_shares)
        excess = self.limits.excess(self.point.values)
        rows = self.point.gradients[1:][excess != 0]
        dot = self.limits.spread.dot
        weight = 1 / EPSILON**2  # on the multipliers, which leaves nothing of the objective in the Lagrangian

        def hessian_for(_: Array) -> Products:
            products = self._hessian(self._shortened(scaling, weight * excess), weight * excess)
            return lambda steps: products(steps) / weight + dot(rows, steps.T).T @ rows

        return Examination(survey.of_the_violation(), self.options, self._search).verdict(hessian_for)

    @cached_property
    def _state_terms(self) -> Array:
        return state_terms(self.point) / self.point.scales

    def _survey(self, diagonal: Array, real_shares: Array) -> Survey:
        """`diagonal` is the metric's, in units of the state."""
        point = self.point
        whole, centred = self._state_terms
        return Survey(point, self.limits, np.sqrt(diagonal), real_shares, whole, centred, point.state_size, self.start)

    def _longer_steps(self, examination: Examination, scaling: Scaling) -> Array:
        """A control with hardly any effect has a guess for its natural step. Lengthen that until a curvature shows."""
        real_shares = examination.survey.real_shares
        factors = np.ones(len(real_shares))
        found = np.ones(len(real_shares))
        is_open = real_shares < THRESHOLDS.least_real
        while is_open.any():
            own = scaling.stretched(factors)
            matrix = self._hessian(own, examination.face.multipliers)(np.eye(len(real_shares)))
            curvatures = np.abs(np.diag(matrix)) * own.step_scales**2
            shows = curvatures > THRESHOLDS.least_real**2 * examination.terms
            found[is_open & shows] = factors[is_open & shows]
            is_open &= ~shows & (real_shares * factors < THRESHOLDS.least_real) & (factors < 1 / EPSILON)
            with np.errstate(divide="ignore", invalid="ignore"):
                # At most, the next difference is as long as this natural step.
                wanted = np.fmin(np.sqrt(examination.terms / curvatures), 1 / PRECISION.difference)
                factors = np.where(is_open, np.minimum(factors * wanted, 1 / real_shares), found)
        return found


def _on_rows(matrix: Hessian) -> Products:
    return lambda rows: matrix.times(rows.T).T
