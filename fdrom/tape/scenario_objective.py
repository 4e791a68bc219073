"""The functional of a tape that is read as scenarios. Integrals that are alike in them become one form."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import count

import firedrake as fd
import ufl

from fdrom.statement.functionals import Functional
from fdrom.statement.risk_measures import WeightedSum
from fdrom.statement.scenarios import mean, measured
from fdrom.tape.blocks import Unreadable
from fdrom.tape.graph import Formula
from fdrom.tape.objective import Objective, TapedSummand, as_a_form
from fdrom.tape.tolerances import LOOPS
from fdrom.tape.writing import Writer


class ScenarioObjective(Objective):
    """Each total is a weighted sum over the scenarios, so the functional may be any function of their integrals."""

    def _number(self, formula: Formula) -> int:
        """Zero for one that reads no scenario's states."""
        return max(map(self.flow.number, formula.values), default=0)

    def stated(self, writer: Writer, scale: float, volume: Callable[[], fd.Constant]) -> ufl.Form | Functional:
        formulas = {own.formula: own.number for total in self.totals.values() for own in total.summands}
        groups: dict[Hashable, dict[int, Formula]] = defaultdict(dict)
        ordinals: dict[Hashable, count] = defaultdict(count)
        for formula, number in formulas.items():
            likeness = self._likeness(formula)
            groups[likeness, next(ordinals[likeness, number])][number] = formula
        if len(groups) > LOOPS.most_terms:
            raise Unreadable("the integrals of its scenarios are too unlike each other")
        self._forms: dict[Formula, ufl.Form] = {}
        for group in groups.values():
            self._forms |= dict.fromkeys(group.values(), as_a_form(writer, group, volume))
        return super().stated(writer, scale, volume)

    def _form(
        self, summands: list[TapedSummand], scale: float, writer: Writer, volume: Callable[[], fd.Constant]
    ) -> Functional:
        by_form: dict[int, list[TapedSummand]] = defaultdict(list)
        for summand in summands:
            by_form[id(self._forms[summand.formula])].append(summand)
        terms = []
        for alike in by_form.values():
            form = self._forms[alike[0].formula]
            if alike[0].number:
                weights = tuple((summand.number - 1, scale * summand.weight) for summand in alike)
                terms.append(measured(WeightedSum(weights), form, "a sum"))
            else:
                terms.append(scale * sum(summand.weight for summand in alike) * mean(form))
        return sum(terms[1:], terms[0])
