"""What the test of convergence needs of a full model: the point's sizes, and a Hessian that can be believed there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, Options
from fdrom.models.convergence.examination import Examination, HessianProducts
from fdrom.models.convergence.survey import THRESHOLDS, Survey
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling, for_differences
from fdrom.models.full.sizes import SHORTEST, state_terms, varying_size
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import Norm
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.verdict import Verdict

OUTWEIGHING = 1e30  # a factor on the multipliers that leaves nothing of the objective in the Lagrangian


@dataclass(frozen=True)
class Judge:
    """`limits` are scaled as the point's values are. `norm` is None with few controls.

    `hessian` is the full model's, for the differences of a scaling and for multipliers. `last` is the last step's
    quadratic, with its scaling, if its Hessian may serve.
    """

    point: FullPoint
    limits: Limits
    user_limits: Limits
    start: Array
    options: Options
    norm: Norm | None
    hessian: Callable[[Scaling, Array], HessianProducts]
    last: tuple[Quadratic, Scaling] | None

    def verdict(self) -> Verdict | None:
        """None far outside a constraint."""
        nearby = self.last and self._verdict_from_nearby(*self.last)
        return nearby if nearby and nearby.has_passed else self._own_verdict()

    def _own_verdict(self) -> Verdict | None:
        scaling, real_shares = for_differences(self.point, self.user_limits, self.norm is None)
        survey = self._survey(scaling.metric * scaling.length**2, real_shares)
        if survey.is_far_outside:
            return None
        if self._has_an_offset(survey):
            scaling = self._shorter_steps(scaling)
        if self.norm is None and (real_shares < THRESHOLDS.least_real).any():
            factors = self._longer_steps(survey, scaling)
            scaling = scaling.stretched(factors)
            survey = self._survey(scaling.metric * scaling.length**2, real_shares * factors)
        return Examination(survey, self.options, self.norm).verdict(partial(self.hessian, scaling))

    def _verdict_from_nearby(self, model: Quadratic, scaling: Scaling) -> Verdict | None:
        """With the last step's Hessian, if that still holds. One of its own would cost the test as much as a step."""
        point = self.point
        step = point.x - model.x
        hessian = model.hessian.times(np.eye(len(step)))
        real_shares = np.sqrt(np.maximum(1 - scaling.floor / model.metric.diagonal, 0.0))
        survey = self._survey(model.metric.dense().matrix * scaling.length**2, real_shares)
        is_short = survey.length(step) <= THRESHOLDS.nearby * min(survey.length(point.x), survey.state_size)
        if not is_short or survey.is_far_outside:
            return None
        examination = Examination(survey, self.options, None)
        change = np.r_[1.0, examination.face.multipliers] @ (point.gradients - model.gradients) / survey.roots
        if np.linalg.norm(hessian @ step / survey.roots - change) >= THRESHOLDS.foretold * np.linalg.norm(change):
            return None
        curvatures = np.abs(np.diag(hessian)) * (scaling.length / survey.roots) ** 2
        if ((real_shares < THRESHOLDS.least_real) & (curvatures < THRESHOLDS.least_real**2 * examination.terms)).any():
            return None
        return examination.verdict(lambda _: HessianProducts.of(model.hessian))

    def verdict_on_the_violation(self) -> Verdict:
        scaling, real_shares = for_differences(self.point, self.user_limits, self.norm is None)
        survey = self._survey(scaling.metric * scaling.length**2, real_shares)
        excess = self.limits.excess(self.point.values)
        rows = self.point.gradients[1:][excess != 0]
        dot = self.limits.spread.dot

        def hessian_for(_: Array) -> HessianProducts:
            products, columns = self.hessian(scaling, OUTWEIGHING * excess)
            return HessianProducts(lambda steps: products(steps) / OUTWEIGHING + dot(rows, steps.T).T @ rows, columns)

        return Examination(survey.of_the_violation(), self.options, self.norm).verdict(hessian_for)

    @cached_property
    def _state_terms(self) -> Array:
        return state_terms(self.point) / self.point.scales

    def _survey(self, metric: Array, real_shares: Array) -> Survey:
        point = self.point
        roots = np.sqrt(np.diag(metric) if self.norm is None else metric)
        whole, centred = self._state_terms
        return Survey(point, self.limits, roots, real_shares, whole, centred, point.state_size, self.start)

    def _has_an_offset(self, survey: Survey) -> bool:
        """Whether the steps of differences follow the controls' size, and no longer what varies in the state."""
        return SHORTEST * survey.length(self.point.x) > varying_size(self.point)

    def _shorter_steps(self, scaling: Scaling) -> Scaling:
        """Steps that are too long for what is nonlinear inflate the Hessian, and would hide any gain.

        Round-off inflates it too, but grows as the steps shrink.
        """
        spread, no_multipliers = self.limits.spread, np.zeros(len(self.limits.floor))
        steps = np.diag(scaling.step_scales) if self.norm is None else np.outer([1, -1], scaling.step_scales)

        def size(own: Scaling) -> float:
            products = self.hessian(own, no_multipliers).products(steps) * scaling.step_scales
            return spread.largest(np.nan_to_num(np.abs(products), nan=np.inf, posinf=np.inf))

        before = size(scaling)
        for _ in range(THRESHOLDS.shortenings):
            shorter = scaling.shortened(THRESHOLDS.shorter)
            after = size(shorter)
            if not 0 < 2 * after <= before:
                break
            scaling = shorter
            before = after
        return scaling

    def _longer_steps(self, survey: Survey, scaling: Scaling) -> Array:
        """The natural step of a control that the state hardly feels is a guess. Lengthen it until a curvature shows."""
        examination = Examination(survey, self.options, None)
        real_shares = survey.real_shares
        factors = np.ones(len(real_shares))
        found = np.ones(len(real_shares))
        rules = THRESHOLDS
        is_open = real_shares < rules.least_real
        for _ in range(rules.stretches):
            own = scaling.stretched(factors)
            matrix = self.hessian(own, examination.face.multipliers).products(np.eye(len(real_shares)))
            curvatures = np.abs(np.diag(matrix)) * own.step_scales**2
            shows = curvatures > rules.least_real**2 * examination.terms
            found[is_open & shows] = factors[is_open & shows]
            is_open &= ~shows & (real_shares * factors < rules.least_real)
            if not is_open.any():
                break
            with np.errstate(divide="ignore", invalid="ignore"):
                wanted = np.fmin(np.sqrt(examination.terms / curvatures), rules.stretch)
                factors = np.where(is_open, np.minimum(factors * wanted, 1 / real_shares), found)
        return found
