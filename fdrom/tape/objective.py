"""A tape's functional, as a function of a few forms. Integrals that are alike in a loop become one sum over time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Division, Product, Sum
from ufl.core.expr import Expr

from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend.tape import BlockVariable
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Functional
from fdrom.statement.time import over_time
from fdrom.tape.blocks import Unreadable
from fdrom.tape.carried import Flow, is_integral
from fdrom.tape.graph import Formula, Value, expanded, with_ancestors
from fdrom.tape.taped_controls import TapedControls
from fdrom.tape.tolerances import LOOPS
from fdrom.tape.writing import Writer


class TapedSummand(NamedTuple):
    """An integral in the pass `number`, or a number that is to be written as one."""

    weight: float
    formula: Formula
    number: int


class Total(NamedTuple):
    """`constant` + the `summands` + the weighted `functions` of further totals + weighted further totals."""

    constant: float
    summands: list[TapedSummand]
    functions: list[tuple[float, Value]]
    parts: list[tuple[float, Value]]


class Objective:
    """`totals` has one for the functional, and for each input of a nonlinear function within it.

    So does a sum that many others hold, as a mean is in each term of a variance.
    """

    def __init__(self, flow: Flow, controls: TapedControls, result: Value) -> None:
        self.flow = flow
        self.controls = controls
        self.result = result
        self.totals: dict[Value, Total] = {}
        self._as_a_formula = cache(lambda number: Formula(flow.graph.tape.templates.of(_NUMBER), [(number,)]))
        readers = Counter(own for value in flow.used for _, own in value.terms or ())
        self._shared = {own for own, count in readers.items() if own.terms and count >= LOOPS.least_passes}
        pending = [result]
        while pending:
            if (value := pending.pop()) not in self.totals:
                self.totals[value] = self._total(value)
                pending += [own for _, function in self.totals[value].functions for own in function.inputs]
                pending += [own for _, own in self.totals[value].parts]
        if sum(bool(total.summands) for total in self.totals.values()) > LOOPS.most_terms and flow.is_loop:
            raise Unreadable("its functional has too many nonlinear functions of integrals")

    def reads(self) -> Iterator[tuple[int, BlockVariable]]:
        """Each control that an integral reads, with its pass."""
        for summand in (summand for total in self.totals.values() for summand in total.summands):
            yield from ((summand.number, control) for control in controls_in(self.flow, summand.formula.values))

    def _total(self, value: Value) -> Total:
        flow = self.flow
        terms = expanded(value, lambda own: own not in flow.homes or (own in self._shared and own is not value))
        constant = sum(
            weight * float(np.ravel(flow.graph.entries(own))[0]) for weight, own in terms if own not in flow.homes
        )
        terms = [(weight, own) for weight, own in terms if own in flow.homes]
        kinds = Counter(
            own.maker.template.kind for _, own in terms if isinstance(own.maker, Formula) and flow.number(own)
        )
        total = Total(constant, [], [], [])
        for weight, own in terms:
            if isinstance(own.maker, Unreadable):
                raise own.maker
            if own.terms:
                total.parts.append((weight, own))
            elif not isinstance(own.maker, Formula):
                formula = self._as_a_formula(own)
                total.summands.append(TapedSummand(weight, formula, flow.count if flow.is_loop else 0))
            elif is_integral(own) or (flow.is_loop and kinds[own.maker.template.kind] >= LOOPS.least_passes):
                total.summands.extend(
                    TapedSummand(weight, part, self._number(part)) for part in self._by_step(own.maker)
                )
            else:
                total.functions.append((weight, own))
        return total

    def _number(self, formula: Formula) -> int:
        """The latest pass whose result or own control it reads, or else the last."""
        turns = [self.controls.turns.get(control, 0) for control in controls_in(self.flow, formula.values)]
        return max([*turns, *map(self.flow.number, formula.values), 0]) or self.flow.count

    def _likeness(self, formula: Formula) -> Hashable:
        """The same for those that one form can stand for."""
        homes = [self.flow.homes.get(value) for value in formula.values]
        return formula.template.kind, *(home and home.role for home in homes)

    def _by_step(self, formula: Formula) -> list[Formula]:
        """Taken apart into its terms, if it reads the controls of many steps."""
        template = formula.template
        inputs = dict(zip(template.leaves, formula.inputs, strict=True))
        turns = self.controls.turns
        timed = {leaf for leaf, own in inputs.items() if any(c in turns for c in controls_in(self.flow, list(own)))}
        if len(timed) <= LOOPS.control_lags + 1 or not isinstance(template.source, ufl.Form):
            return [formula]

        def is_wide(expression: Expr) -> bool:
            return len(timed.intersection(terminals(expression))) > LOOPS.control_lags + 1

        integrals = frozen(template.source).integrals()
        forms = [
            ufl.Form([i.reconstruct(integrand=term)]) for i in integrals for term in _terms(i.integrand(), is_wide)
        ]
        parts = map(self.flow.graph.tape.templates.of, forms)
        return [Formula(part, [inputs[leaf] for leaf in part.leaves]) for part in parts]

    def stated(self, writer: Writer, scale: float, volume: Callable[[], fd.Constant]) -> ufl.Form | Functional:
        whole = self.totals[self.result]
        if whole.summands and not (whole.functions or whole.parts or whole.constant):
            return self._form(whole.summands, scale, writer, volume)
        forms = {
            value: self._form(own.summands, 1.0, writer, volume) for value, own in self.totals.items() if own.summands
        }
        if not forms:
            raise Unreadable("its functional depends on no control")

        def function(*integrals: Expr) -> Expr:
            known: dict[Value, Expr] = {}
            given = dict(zip(forms, integrals, strict=True))
            for value in sorted(self.totals, key=lambda own: own.age):
                total = self.totals[value]
                known[value] = ufl.as_ufl(total.constant) + given.get(value, 0)
                known[value] += sum(weight * known[own] for weight, own in total.parts)
                for weight, own in total.functions:
                    assert isinstance(own.maker, Formula)
                    meanings = zip(own.maker.template.leaves, own.maker.values, strict=True)
                    known[value] += weight * ufl.replace(own.maker.template.source, {a: known[b] for a, b in meanings})
            return scale * known[self.result]

        return Functional(function, *forms.values())

    def _form(
        self, summands: list[TapedSummand], scale: float, writer: Writer, volume: Callable[[], fd.Constant]
    ) -> ufl.Form | Functional:
        groups: dict[Hashable, list[dict[int, TapedSummand]]] = defaultdict(list)
        for summand in reversed(summands):
            alike = groups[self._likeness(summand.formula)]
            group = next((group for group in alike if summand.number not in group), {})
            alike += [] if group else [group]
            group[summand.number] = summand
        listed = [group for alike in groups.values() for group in alike][::-1]
        if self.flow.count and len({summand.formula.template.kind for summand in summands}) > LOOPS.most_terms:
            raise Unreadable("the integrals of its time steps are too unlike each other")
        forms = []
        for group in listed:
            form = as_a_form(writer, {number: summand.formula for number, summand in group.items()}, volume)
            form = frozen(form) if len(listed) > 1 else form  # or else the compiler would choose one rule for all
            weights = {number: scale * summand.weight for number, summand in group.items()}
            if set(group) == {self.flow.count}:
                forms.append(writer.tables.factor(weights) * form)
            else:
                passes = range(1, self.flow.count + 1)
                forms.append(over_time(writer.tables.factor({n: weights.get(n, 0.0) for n in passes}) * form))
        return sum(forms[1:], forms[0])


_NUMBER = fd.Constant(0.0)


def as_a_form(writer: Writer, formulas: dict[int, Formula], volume: Callable[[], fd.Constant]) -> ufl.Form:
    own = writer.expression(formulas)
    return own if isinstance(own, ufl.Form) else own / volume() * fd.dx(domain=writer.states.mesh, degree=0)


def controls_in(flow: Flow, values: list[Value]) -> list[BlockVariable]:
    """Those that these values read without passing through a state."""
    reached = with_ancestors(values, lambda value: not flow.is_root(value))
    return [value.source for value in reached if value.is_control]


def _terms(integrand: Expr, is_wide: Callable[[Expr], bool]) -> Iterator[Expr]:
    pending = [integrand]
    while pending:
        whole = pending.pop()
        if isinstance(whole, Sum):
            pending += whole.ufl_operands
        elif isinstance(whole, Product | Division) and is_wide(whole):
            a, b = whole.ufl_operands
            if is_wide(a) and not is_wide(b):
                yield from (type(whole)(term, b) for term in _terms(a, is_wide))
            elif is_wide(b) and not is_wide(a) and isinstance(whole, Product):
                yield from (a * term for term in _terms(b, is_wide))
            else:
                yield whole
        else:
            yield whole
