"""Reads a tape as a `Problem`: its solves as equations, and its loop as `TimeSteps`, with step n at the time n.

Many like solves that do not read each other become `Scenarios`.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fdrom.api.problem import Problem
from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend.tape import BlockVariable
from fdrom.statement.constraints import Constraint
from fdrom.statement.functionals import integrals_of
from fdrom.statement.names import given_name
from fdrom.statement.scenarios import Scenarios, mean
from fdrom.statement.spaces import joined, name_of
from fdrom.statement.time import TimeSteps, kinds
from fdrom.tape.blocks import Unreadable
from fdrom.tape.carried import Flow
from fdrom.tape.graph import Fields, TapedStep, Value
from fdrom.tape.mirrors import main_mesh, mirrors
from fdrom.tape.objective import Objective, controls_in
from fdrom.tape.passes import Passes
from fdrom.tape.scenario_objective import ScenarioObjective
from fdrom.tape.states import Field, TapedStates
from fdrom.tape.step_equations import StepEquations
from fdrom.tape.step_tables import StepTables
from fdrom.tape.taped_controls import Bounds, TapedControls
from fdrom.tape.taped_values import as_saved, copier
from fdrom.tape.templates import Leaf
from fdrom.tape.tolerances import LOOPS
from fdrom.tape.writing import Writer


class Reading:
    """`problem` is the result. Raises `Unreadable`, or whatever a `Problem` does for what fdrom does not support."""

    def __init__(
        self,
        passes: Passes,
        bounds: Bounds,
        constraints: list[Constraint],
        solver_parameters: dict[str, Any] | None,
        scale: float,
    ) -> None:
        self.passes = passes
        self.graph = graph = passes.graph
        self.tape = tape = graph.tape
        self.taped = taped = graph.taped
        self.scale = scale
        self.controls = TapedControls(bounds, taped.of)
        limited = {
            leaf: self._last(leaf)
            for c in constraints
            for form in integrals_of(c.form)
            for leaf in tape.templates.of(form).leaves
        }
        (result,) = graph.of(tape.result)
        self.flow = flow = Flow(graph, self.passes, [result, *(value for own in limited.values() for value in own)])
        self._read_the_mesh()
        reads = list(self._controls_in_equations())
        if flow.is_loop:
            self.controls.find_signals(reads, flow.count)
        objective = (ScenarioObjective if passes.are_scenarios else Objective)(flow, self.controls, result)
        last = [(flow.count, control) for own in limited.values() for control in controls_in(flow, list(own))]
        self.controls.drop_untimely([*(read[1:] for read in reads), *objective.reads(), *last])

        coefficients = list(self.controls.coefficients.values())
        results = [step.block.get_outputs()[0].output for step in self.passes.places]
        data = [leaf for leaf, own in limited.items() if not any(value in flow.homes for value in own)]
        self.states = TapedStates(
            flow,
            main_mesh([*results, *coefficients, *(v.output for v in tape.latest.values())]),
            [*coefficients, *data],
        )
        self.writer = Writer(flow, self.states, self.controls, StepTables(graph, flow.count))
        roles = StepEquations(self.writer, solver_parameters)
        stated = objective.stated(self.writer, scale, roles.volume)
        restated = [self._restated(constraint) for constraint in constraints]
        meanings = {self.controls.coefficients[own]: meaning for own, meaning in self.controls.meanings.items()}
        equations = roles.all() or mirrors(coefficients, self.states.mesh, meanings)[0]
        time = self._time_steps() if flow.is_loop else None
        scenarios = self._scenarios() if passes.are_scenarios else None
        self.problem = Problem(
            equations,
            objective=stated,
            controls=self.controls.stated(flow.count),
            constraints=restated,
            time=time,
            scenarios=scenarios,
        )
        if len(equations) == 1:  # as in Problem(F, u)
            self.problem.shown_states = [(given_name(equations[0].state) or "state", equations[0].state)]
        self.controls.follow(self.problem)
        self.problem.watchers += [copier(*pair) for pair in self.states.copies(self.problem.scenario_states)]

    def _last(self, leaf: Leaf) -> Fields:
        return self.graph.of_leaf(leaf, self.tape.last(leaf))

    def _controls_in_equations(self) -> Iterator[tuple[Hashable, int, BlockVariable]]:
        """Each with the input of a role that reads it, and the pass."""
        for value, (role, number) in self.flow.places.items():
            if value.space is not None and (value.field == 0 or not isinstance(value.maker, TapedStep)):
                for place, own in enumerate(value.inputs):
                    spot = (role, place if isinstance(value.maker, TapedStep) else 0)
                    yield from ((spot, number, control) for control in controls_in(self.flow, [own]))

    def _read_the_mesh(self) -> None:
        """All that depends on a control must see it in one place: the last. A control may be its displacement."""
        tape = self.tape
        seen = {
            v
            for block in tape.needed
            if tape.written(block)
            for v in tape.inputs(block)
            if isinstance(v.output, fd.MeshGeometry)
        }
        for variable in seen:
            (place,) = self.graph.of(variable)
            last = tape.latest[id(variable.output)]
            if place is not self.graph.of(last)[0] and (
                variable in tape.varying or last in tape.varying or not _are_equal(as_saved(variable), as_saved(last))
            ):
                raise Unreadable("its mesh moves between its solves or its integrals")
        for variable in {tape.latest[id(v.output)] for v in seen} & tape.varying:
            (place,) = self.graph.of(variable)
            terms = self.flow.terms(place)
            (factor, control), *others = [term for term in terms if term[1] in self.flow.homes]
            if others or not control.is_control or control.space != place.space or not factor:
                raise Unreadable("its mesh moves by something other than a control, such as the result of a solve")
            if control.source is not variable:
                assert place.space is not None
                data = {0: [term for term in terms if term[1] is not control]}
                at_rest = StepTables(self.graph, 0).datum(place.space, place.space.value_shape, data).function
                self.controls.move_the_mesh(control.source, at_rest.copy(deepcopy=True), factor)

    def _restated(self, constraint: Constraint) -> Constraint:
        """It reads each function as it is at the end of the tape, or of a step."""
        forms = [self._at_the_end(form) for form in integrals_of(constraint.form)]
        if self.passes.are_scenarios:
            restated = constraint.with_forms(forms)
            restated.form = mean(restated.form)  # it may read a state that all of them share
            return restated
        if all(a is b for a, b in zip(forms, integrals_of(constraint.form), strict=True)):
            return constraint
        return constraint.with_forms(forms)

    def _at_the_end(self, form: ufl.Form) -> ufl.Form:
        flow = self.flow
        leaves = self.tape.templates.of(form).leaves
        read = {leaf: self._last(leaf) for leaf in leaves if any(value.varies for value in self._last(leaf))}
        if self.passes.are_scenarios and any(flow.number(value) for own in read.values() for value in own):
            raise Unreadable("a constraint reads the state of one of its scenarios")
        if kinds(form) - {"last"} and flow.is_loop:
            self._check_over_time(
                [leaf for leaf in leaves if leaf not in read], [v for own in read.values() for v in own]
            )
        meanings = {leaf: self.writer.input(leaf, {flow.count: own}) for leaf, own in read.items()}
        changes = {leaf: own for leaf, own in meanings.items() if own is not leaf}
        return ufl.replace(frozen(form), changes) if changes else form

    def _check_over_time(self, data: list[Leaf], values: list[Value]) -> None:
        flow = self.flow
        writes = Counter(id(variable.output) for variable in self.tape.makers)
        for leaf in (leaf for leaf in data if writes[id(leaf)] >= LOOPS.least_passes):
            raise Unreadable(
                f"a constraint over its time loop reads {name_of(leaf)!r}, which changes from step to step; state the"
                " problem with fdrom.TimeSteps and its `update`"
            )
        roles = [flow.places[root].role for value in values for _, root in flow.terms(value) if root in flow.places]
        if any(not role.is_static and len(role.members) < flow.count for role in roles):
            raise Unreadable("a constraint over its time loop reads a function that some of the steps do not solve for")

    def _scenarios(self) -> Scenarios:
        """Comes last, as the forms say which data vary."""
        if self.states.previous:
            raise Unreadable("one of its scenarios reads another")
        return Scenarios(self.writer.tables.by_scenario(), states=self.states.by_scenario())

    def _time_steps(self) -> TimeSteps:
        """Comes last, as the forms say which previous values and which data are needed."""
        states = self.states
        initial = {}
        for state, starts in list(states.starts.items()):
            if any(value in self.flow.homes for value in starts.values()):
                given = {field: self.writer.start(value) for (field, _), value in starts.items()}
                first = states.previous[state][0].copy(deepcopy=True)
                initial[state] = joined(
                    [given.get(n, Field(first, n).expression) for n in range(len(state.subfunctions))]
                )
                continue
            for (field, steps), value in starts.items():
                states.lagged(state, steps).subfunctions[field].dat.data_wo[...] = self.graph.entries(value)
        times = np.arange(self.flow.count + 1)
        return TimeSteps(times, previous=states.previous, initial=initial, update=self.writer.tables.update)


def _are_equal(one: fd.Function, other: fd.Function) -> bool:
    return all(one.comm.allgather(np.array_equal(one.dat.data_ro, other.dat.data_ro)))
