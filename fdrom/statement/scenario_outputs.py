"""The objective and the constraints of a problem with scenarios, as functions of each scenario's integrals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl

from fdrom.base import Array
from fdrom.statement.functionals import EveryScenario, Functional, HessianProduct, Measured, Outputs
from fdrom.statement.risk_measures import Expanded, Mean, Smoothing, WeightedSum


class ScenarioOutputs(Outputs):
    """The integrals are those of one scenario after another. From them come the *quantities* of each scenario, from
    those the `measured` numbers, and from those the outputs. An `EveryScenario` is an output for each scenario.

    Each measured number reads one of the first `measured_count` quantities, whose place is in `places`. A run gives its
    own copy `smoothings`, one for each measured number.
    """

    def __init__(
        self, outputs: Sequence[ufl.Form | Functional | EveryScenario], surcharge: ufl.Form | None, weights: Array
    ) -> None:
        self.scenario_weights = weights
        self._outer = Outputs([own for own in outputs if not isinstance(own, EveryScenario)], surcharge)
        # A plain form is the same in all scenarios, and so is its own mean.
        self.measured = [own if isinstance(own, Measured) else Measured(Mean(), own, "") for own in self._outer.forms]
        each = [own.quantity for own in outputs if isinstance(own, EveryScenario)]
        distinct = {id(own.quantity): own.quantity for own in self.measured}
        places = {key: place for place, key in enumerate(distinct)}
        self.places = [places[id(own.quantity)] for own in self.measured]
        self.measured_count = len(distinct)
        self._inner = Outputs([*distinct.values(), *each])
        self._is_each = np.concatenate(
            [np.ones(len(weights), bool) if isinstance(own, EveryScenario) else [False] for own in outputs]
        )
        self.forms = self._inner.forms
        self.smoothings: list[Smoothing | None] = [None] * len(self.measured)
        self.has_kinks = any(own.measure.first_smoothing(1.0, weights) for own in self.measured)
        self.weight = 0.0
        is_linear = all(isinstance(own.measure, Mean | WeightedSum) for own in self.measured)
        self.are_plain = self._inner.are_plain and is_linear and all(map(_is_linear, self._outer.functionals))
        self._charged = [number for number, own in enumerate(self.forms) if own is surcharge]

    def quantities(self, integrals: Array) -> Array:
        """As (quantity, scenario). Those of the measured numbers come first."""
        return self._by_scenario(integrals)[0].T

    def _by_scenario(self, integrals: Array) -> tuple[Array, Array, list[HessianProduct]]:
        """`Outputs.expand` of the quantities, with the scenario as a first axis."""
        integrals = integrals.reshape(len(self.scenario_weights), -1)
        if self._inner.are_plain:
            chosen = self._inner.expand(integrals[0])[1]
            return integrals[:, chosen.argmax(axis=1)], np.broadcast_to(chosen, (len(integrals), *chosen.shape)), []
        values, gradients, products = zip(*map(self._inner.expand, integrals), strict=True)
        return np.array(values), np.array(gradients), list(products)

    def _measures(self, quantities: Array, smoothings: Sequence[Smoothing | None]) -> list[Expanded]:
        columns = quantities.T[self.places]
        with np.errstate(all="ignore"):
            return [
                own.measure.expand(values, self.scenario_weights, smoothing)
                for own, values, smoothing in zip(self.measured, columns, smoothings, strict=True)
            ]

    def _by_measures(self, quantities: Array, measures: list[Expanded]) -> tuple[Array, Array, HessianProduct]:
        """All outputs' values; and for those that are functions of the measures, their derivatives by these."""
        self._outer.weight = self.weight
        whole, by_measures, outer_product = self._outer.expand(np.array([own.value for own in measures]))
        values = np.zeros(len(self._is_each))
        values[~self._is_each] = whole
        values[self._is_each] = quantities[:, self.measured_count :].T.ravel()
        return values, by_measures, outer_product

    def exact(self, integrals: Array) -> Array:
        quantities = self._by_scenario(integrals)[0]
        return self._by_measures(quantities, self._measures(quantities, [None] * len(self.measured)))[0]

    def expand(self, integrals: Array) -> tuple[Array, Array, HessianProduct]:
        quantities, by_integrals, inner_products = self._by_scenario(integrals)
        count = self.measured_count
        scenarios = np.arange(len(quantities))
        measures = self._measures(quantities, self.smoothings)
        values, by_measures, outer_product = self._by_measures(quantities, measures)
        gradients = np.zeros((len(values), len(scenarios), len(self.forms)))
        by_quantities = np.zeros((len(by_measures), count, len(scenarios)))
        for place, factors, own in zip(self.places, by_measures.T, measures, strict=True):
            by_quantities[:, place] += np.outer(factors, own.gradient)
        gradients[~self._is_each] = np.einsum("oqs,sqk->osk", by_quantities, by_integrals[:, :count])
        each = np.flatnonzero(self._is_each).reshape(-1, len(scenarios))
        gradients[each, scenarios] = by_integrals[:, count:].swapaxes(0, 1)
        product = partial(self._chained, by_integrals, inner_products, measures, by_measures, outer_product)
        return values, gradients.reshape(len(values), -1), product

    def _chained(
        self,
        by_integrals: Array,
        inner_products: list[HessianProduct],
        measures: list[Expanded],
        by_measures: Array,
        outer_product: HessianProduct,
        weights: Array,
        changes: Array,
    ) -> Array:
        """The chain rule for a product with the Hessian: forward through the three maps, and back."""
        columns = changes.reshape(len(by_integrals), len(self.forms), -1)
        moved = (by_integrals @ columns).swapaxes(0, 1)
        factors = weights[~self._is_each] @ by_measures
        moved_measures = np.array(
            [own.gradient @ moved[place] for own, place in zip(measures, self.places, strict=True)]
        )
        outer = outer_product(weights[~self._is_each], moved_measures)
        back = np.zeros(moved.shape)
        on_quantities = np.zeros(moved.shape[:2])
        on_quantities[self.measured_count :] = weights[self._is_each].reshape(-1, len(columns))
        for own, place, factor, change in zip(measures, self.places, factors, outer, strict=True):
            back[place] += np.outer(own.gradient, change) + factor * own.hessian_times(moved[place])
            on_quantities[place] += factor * own.gradient
        products = by_integrals.swapaxes(1, 2) @ back.swapaxes(0, 1)
        for scenario, product in enumerate(inner_products):
            products[scenario] += product(on_quantities[:, scenario], columns[scenario])
        return products.reshape(changes.shape)


def _is_linear(output: ufl.Form | Functional) -> bool:
    return not isinstance(output, Functional) or output.is_linear
