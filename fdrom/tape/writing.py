"""Writes one expression for what a formula reads in all passes of a loop.

Each input is a weighted sum of states, previous values, controls, data and other formulas. Where the passes differ,
the weights change from step to step, and are zero for what a pass does not read.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from itertools import count
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend import tape as backend
from fdrom.base.rounding import ROUND_OFF
from fdrom.statement.assignment import mass_form
from fdrom.statement.nodal import entry_by_entry, is_nodal
from fdrom.statement.points import is_points, tested_at_points
from fdrom.statement.spaces import Space, by_field, is_real, joined
from fdrom.tape.blocks import Unreadable, interpolated
from fdrom.tape.carried import Flow
from fdrom.tape.graph import Fields, Formula, TapedStep, Terms, Value
from fdrom.tape.passes import Role
from fdrom.tape.states import Field, TapedStates
from fdrom.tape.step_tables import StepTables
from fdrom.tape.taped_controls import TapedControls
from fdrom.tape.templates import Leaf
from fdrom.tape.tolerances import LOOPS


class Written(NamedTuple):
    """The `source` has a stand-in for each input that is no plain function, as that would change its quadrature.

    `pending` has what those stand for, and `meanings` the same for each of the template's leaves.
    """

    source: Any
    pending: dict[fd.Function, Expr]
    meanings: dict[Leaf, Any]


class Holder(NamedTuple):
    """`state` keeps one `field` of a role's result, from each of some passes until the next of them."""

    state: fd.Function
    role: Role
    field: int
    passes: frozenset[int]


class _Sorted(NamedTuple):
    """By pass: the `weights` of each field or formula, those `formulas`, and the terms that are `data`."""

    weights: dict[Any, dict[int, float]]
    formulas: dict[Any, dict[int, Formula]]
    data: dict[int, Terms]


def finished(form: ufl.Form, pending: Mapping[fd.Function, Expr], parameters: Any = None) -> ufl.Form:
    return ufl.replace(frozen(form, parameters), pending) if pending else form


class Writer:
    """`holders` carry the results that are read long after their pass."""

    def __init__(self, flow: Flow, states: TapedStates, controls: TapedControls, tables: StepTables) -> None:
        self.flow = flow
        self.states = states
        self.controls = controls
        self.tables = tables
        self.holders: dict[Hashable, Holder] = {}
        self._depth = 0

    def written(self, formulas: Mapping[int, Formula], unknown: fd.Function | None = None) -> Written:
        """The formulas, by their pass, are of one kind."""
        template = formulas[max(formulas)].template
        known = {own: template.numbers_like(own) for own in {formula.template for formula in formulas.values()}}
        changing = [spot for spot, last in known[template].items() if any(own[spot] != last for own in known.values())]
        numbers = {
            spot: self.tables.factor({n: known[f.template][spot] for n, f in formulas.items()}) for spot in changing
        }
        meanings: dict[Leaf, Any] = {} if template.unknown is None else {template.unknown: unknown}
        changes = meanings.copy()
        pending = {}
        for place, leaf in enumerate(template.leaves):
            meanings[leaf] = changes[leaf] = own = self.input(leaf, {n: f.inputs[place] for n, f in formulas.items()})
            if isinstance(leaf, fd.Function) and not (
                isinstance(own, fd.Function) and own.function_space() == leaf.function_space()
            ):
                changes[leaf] = fd.Function(leaf.function_space().collapse())
                pending[changes[leaf]] = own
        return Written(_filled(template.with_numbers(numbers), changes, pending), pending, meanings)

    def expression(self, formulas: Mapping[int, Formula]) -> Any:
        """With nothing pending."""
        self._depth += 1
        if self._depth > LOOPS.longest_pass:
            raise Unreadable("a value is assigned again and again from its own earlier one, and not linearly")
        source, pending, _ = self.written(formulas)
        self._depth -= 1
        return finished(source, pending) if isinstance(source, ufl.Form) else ufl.replace(source, pending)

    def input(self, leaf: Leaf, inputs: Mapping[int, Fields]) -> Any:
        """For a leaf, from its fields in each pass. That of a cofunction is a form."""
        if isinstance(leaf, fd.Cofunction):
            return self._load(leaf.function_space(), {n: self.flow.terms(own[0]) for n, own in inputs.items()})
        spaces = [None] if isinstance(leaf, fd.Constant) else leaf.function_space().subspaces
        fields = []
        for number, space in enumerate(spaces):
            shape = leaf.ufl_shape if space is None else space.value_shape
            fields.append(self.field(space, shape, {n: self.flow.terms(own[number]) for n, own in inputs.items()}))
        wholes = {
            id(own.function) if isinstance(own, Field) and own.number == n else None for n, own in enumerate(fields)
        }
        if None not in wholes and len(wholes) == 1 and len(fields[0].function.subfunctions) == len(fields):
            return fields[0].function
        return joined([own.expression if isinstance(own, Field) else own for own in fields])

    def field(self, space: Space | None, shape: tuple[int, ...], sums: Mapping[int, Terms]) -> Field | Expr:
        weights, formulas, data = self._sorted(space, sums)
        parts: list[tuple[Expr, Field | Expr]] = []
        for key, own in weights.items():
            term = key if isinstance(key, Field) else self._other(key, formulas.get(key))
            parts.append((self.tables.factor({n: own.get(n, 0.0) for n in sums}), term))
        if any(data.values()) or not parts:
            parts.append((ufl.as_ufl(1), self.tables.datum(space, shape, data)))
        if len(parts) == 1 and isinstance(parts[0][0], ufl.classes.IntValue) and _space_of(parts[0][1]) == space:
            return parts[0][1]
        summed = sum(factor * _broadcast(term, space, shape) for factor, term in parts)
        # Without a function in its space, UFL would not know the expression's mesh, nor a gradient its shape.
        is_uniform = all(_is_uniform(term) for _, term in parts)
        return summed + fd.Function(space.collapse()) if is_uniform and space is not None else summed

    def _other(self, key: Any, formulas: dict[int, Formula] | None) -> Expr:
        """A formula's field, or a control that the forms do not read as it is."""
        if formulas is None:
            return self.controls.meanings[key]
        _, field, space, _ = key
        whole = self.expression(formulas)
        return whole if space is None else by_field(whole, space)[field]

    def _load(self, space: Space, sums: Mapping[int, Terms]) -> ufl.Form:
        weights, formulas, data = self._sorted(space, sums)
        if weights.keys() - formulas.keys():
            raise Unreadable("a cofunction is a control, or comes from a solve")
        forms = [
            self.tables.factor({n: own.get(n, 0.0) for n in sums}) * self.expression(formulas[key])
            for key, own in weights.items()
        ]
        primal = space.dual()
        mesh = primal.subspaces[0].mesh()
        if any(data.values()) and (is_points(mesh) or not all(map(is_nodal, primal.subspaces))):
            function = self.tables.load(
                space,
                data,
                lambda load: load.riesz_representation(solver_options={"ksp_type": "preonly", "pc_type": "lu"}),
            )
            forms.append(frozen(mass_form(function, fd.TestFunction(primal), mesh)))
        elif any(data.values()):
            forms.append(entry_by_entry(self.tables.load(space, data, lambda load: load)))
        return sum(forms[1:], forms[0])

    def _sorted(self, space: Space | None, sums: Mapping[int, Terms]) -> _Sorted:
        flow = self.flow
        found = _Sorted(defaultdict(dict), defaultdict(dict), {})
        weights = found.weights
        held = self._held(sums)
        usual = set(sums[max(sums)])
        for place, number in enumerate(sorted(sums, reverse=True), start=1):
            found.data[number] = []
            ordinals: dict[Hashable, count] = defaultdict(count)
            for weight, value in sums[number]:
                if (weight, value) not in usual and self._take_as_a_start(weights, number, weight, value, space):
                    continue
                if value not in flow.homes:
                    found.data[number].append((weight, value))
                    continue
                if value.is_control:
                    key = self._control(value, number)
                elif value in flow.places:
                    key = self._result(value, number, held)
                elif isinstance(value.maker, Formula):
                    kind = (value.maker.template.kind, value.field, _mixed_space(value))
                    key = (*kind, next(ordinals[kind]))
                    found.formulas[key][number] = value.maker
                else:
                    raise Unreadable(str(value.maker))
                weights[key][number] = weights[key].get(number, 0.0) + weight
            if len(weights) > LOOPS.most_terms and sum(len(own) < place for own in weights.values()) > LOOPS.most_terms:
                raise Unreadable("its time loop reads too many different controls or results in one place")
        return found

    def _take_as_a_start(
        self, weights: dict[Any, dict[int, float]], number: int, weight: float, value: Value, space: Space | None
    ) -> bool:
        """In an early pass, a term may stand where later ones have previous values. It then is what those start at."""
        if number > LOOPS.lags or value.space != space or not self._may_be_a_start(value):
            return False
        states = self.states
        lagged = [key for key in weights if isinstance(key, Field) and key.function in states.lags]
        missing = {key: weights[key][min(weights[key])] for key in lagged if number not in weights[key]}
        missing = {key: own for key, own in missing.items() if states.lags[key.function][1] >= number}
        for keys in (*([key] for key in missing), list(missing)):
            is_alike = keys and math.isclose(sum(missing[key] for key in keys), weight, rel_tol=ROUND_OFF)
            if is_alike and all(_space_of(key) == space for key in keys) and states.start_at(keys, number, value):
                for key in keys:
                    weights[key][number] = missing[key]
                return True
        return False

    def _may_be_a_start(self, value: Value) -> bool:
        """A datum, a control, or an interpolation of those."""
        flow = self.flow
        if isinstance(value.maker, TapedStep) and value in flow.homes:
            is_interpolated = interpolated(value.maker.block) is not None and flow.places[value].role.is_static
            roots = [root for own in value.inputs for _, root in flow.terms(own)]
            return (
                is_interpolated
                and all(root.maker is None or root not in flow.homes for root in roots)
                and all(map(self._may_be_a_start, roots))
            )
        is_plain = value.is_control and value.source not in self.controls.signals.keys() | self.controls.meanings.keys()
        return value not in flow.homes or is_plain

    def start(self, value: Value) -> Expr:
        """The expression for one that `_may_be_a_start`."""
        if isinstance(value.maker, TapedStep) and value in self.flow.homes:
            return self.expression({0: value.maker.formulas[0]}).ufl_operands[0]
        assert value.space is not None
        own = self.field(value.space, value.space.value_shape, {0: [(1.0, value)]})
        return own.expression if isinstance(own, Field) else own

    def _control(self, value: Value, number: int) -> Any:
        controls = self.controls
        if (signal := controls.signals.get(value.source)) is None:
            return (
                value.source
                if value.source in controls.meanings
                else Field(controls.coefficients[value.source], value.field)
            )
        if (lag := signal.lag(value.source, number)) is None:
            raise Unreadable("it reads the control of one time step in another that is far from it")
        return Field(self.states.lagged(signal.function, lag), value.field)

    def _result(self, value: Value, number: int, held: dict[Value, Holder]) -> Field:
        role, own = self.flow.places[value]
        lag = 0 if role.is_static else number - own
        if lag < 0:
            raise Unreadable("one of its time loops reads a later step of another")
        if lag and value in held:
            return Field(self.states.lagged(held[value].state, 1))
        return Field(
            self.states.lagged(self.states.of(role), lag), value.field if isinstance(value.maker, TapedStep) else 0
        )

    def _held(self, sums: Mapping[int, Terms]) -> dict[Value, Holder]:
        """The results that these sums read long after their pass, each with a holder that has it then."""
        places = self.flow.places
        reads = [
            (n, value) for n, terms in sums.items() for _, value in terms if value in places and places[value].number
        ]
        far = {value for number, value in reads if number - places[value].number > LOOPS.lags}
        by_role = defaultdict(list)
        for value in sorted(far, key=lambda own: own.age):
            by_role[places[value].role, value.field].append(value)
        last_reads = {value: number for number, value in sorted(reads, key=lambda read: read[0])}
        held: dict[Value, Holder] = {}
        for (role, field), values in by_role.items():
            lines: list[list[Value]] = []
            for value in values:  # one holder serves those of which each is done with when the next comes
                line = next((line for line in lines if last_reads[line[-1]] <= places[value].number), [])
                lines += [] if line else [line]
                line.append(value)
            if len(lines) > LOOPS.lags:
                raise Unreadable("its time loop reads the results of many steps long after them, as a delay does")
            for line in lines:
                key = (role, field, frozenset(places[value].number for value in line))
                if key not in self.holders:
                    state = self.states.of(role)
                    number = field if isinstance(line[0].maker, TapedStep) else 0
                    self.holders[key] = Holder(
                        fd.Function(state.subfunctions[number].function_space().collapse()), role, number, key[2]
                    )
                held |= dict.fromkeys(line, self.holders[key])
        return held


def _mixed_space(value: Value) -> Space | None:
    """That of the whole, if the value is one of several fields."""
    whole = value.source.output
    return whole.function_space() if isinstance(whole, fd.Function) and len(whole.subfunctions) > 1 else None


def _space_of(term: Field | Expr) -> Any:
    if not isinstance(term, Field):
        return NotImplemented
    return None if isinstance(term.function, fd.Constant) else term.function.function_space().subspaces[term.number]


def _is_uniform(term: Field | Expr) -> bool:
    if isinstance(term, Field):
        return (space := _space_of(term)) is None or is_real(space)
    return all(is_real(own.function_space()) for own in ufl.algorithms.extract_coefficients(term)) and not isinstance(
        term, ufl.Interpolate
    )


def _broadcast(term: Field | Expr, space: Space | None, shape: tuple[int, ...]) -> Expr:
    """What `assign` makes of a number."""
    if space is not None and _is_uniform(term) and not (is_real(space) or is_nodal(space) or is_points(space.mesh())):
        raise Unreadable(
            "a number that depends on a control is assigned to a function whose entries are not its values"
        )
    expression = term.expression if isinstance(term, Field) else term
    return ufl.as_tensor(np.ones(shape).tolist()) * expression if shape and not expression.ufl_shape else expression


def _filled(source: Any, changes: dict[Leaf, Any], pending: dict[fd.Function, Expr]) -> Any:
    """With these in the place of its leaves. A cofunction has become a form."""
    plain = {leaf: own for leaf, own in changes.items() if not isinstance(leaf, fd.Cofunction)}
    if isinstance(source, fd.Cofunction):
        return changes[source]
    if isinstance(source, ufl.FormSum):
        pairs = zip(source.weights(), source.components(), strict=True)
        return sum(ufl.replace(ufl.as_ufl(weight), plain) * _filled(own, changes, pending) for weight, own in pairs)
    if isinstance(source, ufl.Interpolate):
        return _interpolation(source, changes, plain, pending)
    if not isinstance(source, ufl.Form | Expr):
        raise Unreadable(f"it solves with or assembles a {type(source).__name__}, which is not made of integrals")
    return ufl.replace(source, plain)


def _interpolation(
    source: ufl.Interpolate, changes: dict[Leaf, Any], plain: dict[Leaf, Any], pending: dict[fd.Function, Expr]
) -> Any:
    if backend.is_partial(source):
        raise Unreadable("an interpolation that depends on a control has a subset or an access mode; use a conditional")
    dual, operand = source.argument_slots()
    mesh = source.target_space.subspaces[0].mesh()
    own = ufl.replace(operand, plain)
    if isinstance(dual, ufl.Coargument):
        return (
            own
            if is_points(mesh) and extract_domains(operand) in ((), (mesh,))
            else fd.interpolate(own, source.target_space)
        )
    if not is_points(mesh) or not ufl.algorithms.extract_arguments(own):
        raise Unreadable("a cofunction that depends on a control is interpolated, and not from points")
    strengths = _filled(dual, changes, pending)
    return ufl.replace(strengths, {strengths.arguments()[0]: tested_at_points(own)})
