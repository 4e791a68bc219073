"""The equation of each role: a solve, a projection or an interpolation, or one that carries a value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fdrom.assembly.lowering.interpolation import interpolation
from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend import tape as backend
from fdrom.statement.assignment import assignment, solver_beside
from fdrom.statement.boundary import with_data
from fdrom.statement.dependence import is_nonlinear
from fdrom.statement.equations import NULL_SPACES, Equation
from fdrom.statement.nodal import is_nodal
from fdrom.statement.points import is_points, tested_at_points
from fdrom.statement.validate import takes_one_step
from fdrom.tape.blocks import Unreadable, conditions_of, expressions, is_linear
from fdrom.tape.carried import is_integral
from fdrom.tape.graph import Formula, TapedStep, Terms, Value
from fdrom.tape.passes import Role
from fdrom.tape.states import Field
from fdrom.tape.taped_values import as_saved
from fdrom.tape.writing import Holder, Writer, Written, finished

PASSED_ON = ("solver_parameters", "form_compiler_parameters", "appctx", *NULL_SPACES, "J", "Jp")
SAME_SOLUTION = ("options_prefix", "restrict", "pre_apply_bcs", "objective", "annotate")


class StepEquations:
    """`solver_parameters` take the place of each solve's own. A projection keeps fdrom's default."""

    def __init__(self, writer: Writer, solver_parameters: dict[str, Any] | None) -> None:
        self.writer = writer
        self.states = writer.states
        self.flow = writer.flow
        self.solver_parameters = solver_parameters
        solves = [s.block for s in self.flow.graph.steps if s.counts and isinstance(s.block, backend.SolveBlock)]
        given = [solver_parameters or backend.solve_of(solve).settings.get("solver_parameters") for solve in solves]
        self._simple_solver = solver_beside({id(own): own for own in given}.values())

    def all(self) -> list[Equation]:
        """Those of the states that have been read, and of all that they read in turn. In the order of the tape."""
        found: dict[Role, Equation] = {}
        while self.states.pending:
            role = self.states.pending.pop()
            found[role] = self._of(role)
        ordered = sorted(found, key=lambda role: (not role.is_static, _age(role)))
        return [found[role] for role in ordered] + [self._holding(own) for own in self.writer.holders.values()]

    def _of(self, role: Role) -> Equation:
        state = self.states.of(role)
        steps = {number: member for number, member in role.members.items() if isinstance(member, TapedStep)}
        values = {number: member for number, member in role.members.items() if isinstance(member, Value)}
        if steps:
            return self._of_steps(steps, state)
        if is_integral(values[max(values)]):
            formulas = {number: value.maker for number, value in values.items() if isinstance(value.maker, Formula)}
            return _of_an_integral(self.writer.expression(self._also_idle(formulas)), state, self.volume())
        space = state.function_space()
        sums: dict[int, Terms] = {number: [] for number in range(1, self.flow.count + 1)}
        sums |= {number: self.flow.definition(value) for number, value in values.items()}
        own = self.writer.field(space, space.value_shape, sums)
        return assignment(state, own.expression if isinstance(own, Field) else own, self._simple_solver)

    def volume(self) -> fd.Constant:
        """That of the mesh, by which a number becomes an integral."""
        if self.writer.controls.moves_a_mesh:
            raise Unreadable(
                "its mesh moves, and an assembled number goes into a form or into each step's own function"
            )
        return fd.Constant(fd.assemble(1 * fd.dx(domain=self.states.mesh)))

    def _holding(self, holder: Holder) -> Equation:
        passes = range(1, self.flow.count + 1)
        takes, keeps = (
            self.writer.tables.factor({n: float((n in holder.passes) == on) for n in passes}) for on in (True, False)
        )
        result = Field(self.states.of(holder.role), holder.field).expression
        return assignment(
            holder.state, takes * result + keeps * self.states.lagged(holder.state, 1), self._simple_solver
        )

    def _also_idle(self, formulas: Mapping[int, Formula]) -> Mapping[int, Formula]:
        """In a pass that lacks the step, its equation gets the inputs of a taped solve, and so has a solution."""
        if 0 in formulas or len(formulas) == self.flow.count:
            return formulas
        first = formulas[min(formulas)]
        idle = replace(first, inputs=[tuple(map(self._as_taped, fields)) for fields in first.inputs])
        return {number: formulas.get(number, idle) for number in range(1, self.flow.count + 1)}

    def _as_taped(self, value: Value) -> Value:
        roots = [root for _, root in self.flow.terms(value) if root in self.flow.homes]
        if all(root.is_control and root.source not in self.writer.controls.signals for root in roots):
            return value
        saved = as_saved(value.source)
        if not isinstance(saved, fd.Function | fd.Cofunction):
            return Value(np.array(saved.dat.data_ro if isinstance(saved, fd.Constant) else saved), 0, value.space)
        return Value(saved.copy(deepcopy=True), value.field, value.space)

    def _of_steps(self, steps: dict[int, TapedStep], state: fd.Function) -> Equation:
        block = steps[max(steps)].block
        count = len(steps[max(steps)].formulas)
        formulas = [self._also_idle({n: step.formulas[place] for n, step in steps.items()}) for place in range(count)]
        if not isinstance(block, backend.SolveBlock):
            if not is_nodal(state.function_space()):
                raise Unreadable(
                    f"it interpolates into {state.name()!r}, whose entries are not values at nodes, or whose space is"
                    " mixed; use project, or write its expression into the form instead"
                )
            return interpolation(self.writer.expression(formulas[0]).ufl_operands[0], state)
        sides = len(expressions(block))
        left, *right = (self.writer.written(own, state) for own in formulas[:sides])
        residual = fd.action(left.source, state) if is_linear(block) else left.source
        residual = residual - right[0].source if right else residual
        settings = self._settings(block, left, residual, state)
        pending = left.pending | (right[0].pending if right else {})
        residual = finished(residual, pending, settings.get("form_compiler_parameters"))
        data = map(self.writer.expression, formulas[sides:])
        conditions = [with_data(variable.output, own) for variable, own in zip(conditions_of(block), data, strict=True)]
        others = [own for own in backend.solve_of(block).conditions if not isinstance(own, fd.DirichletBC)]
        return Equation(residual, state, bcs=conditions + others, **settings)

    def _settings(self, solve: Any, left: Written, residual: ufl.Form, state: fd.Function) -> dict[str, Any]:
        """The solve's further arguments."""
        recorded = backend.solve_of(solve)
        given = {key: value for key, value in recorded.settings.items() if value is not None}
        if others := [key for key in given if key not in PASSED_ON + SAME_SOLUTION]:
            raise Unreadable(f"its solver has a {others[0]}, whose effect on the solution fdrom cannot follow")
        if is_nonlinear(residual, state):
            if option := takes_one_step(given.get("solver_parameters")):
                raise Unreadable(f"with {option}, its solver stops before the nonlinear equation is solved")
            jacobian = recorded.jacobian
            exact = fd.derivative(recorded.left, recorded.unknown)
            if (
                isinstance(jacobian, ufl.Form)
                and isinstance(exact, ufl.Form)
                and jacobian.signature() != exact.signature()
            ):
                given["J"] = jacobian
        if self.solver_parameters and not isinstance(solve, backend.ProjectBlock):
            given["solver_parameters"] = self.solver_parameters
        meanings = {leaf: own for leaf, own in left.meanings.items() if not isinstance(leaf, fd.Cofunction)}
        forms = {key: ufl.replace(given[key], meanings) for key in ("J", "Jp") if isinstance(given.get(key), ufl.Form)}
        return {key: given[key] for key in PASSED_ON if key in given} | forms


def _age(role: Role) -> int:
    member = role.members[max(role.members)]
    return (member.results[0] if isinstance(member, TapedStep) else member).age


def _of_an_integral(form: ufl.Form, state: fd.Function, volume: fd.Constant) -> Equation:
    test = fd.TestFunction(state.function_space())
    tested = []
    for integral in frozen(form).integrals():
        own = test("+") if integral.integral_type().startswith("interior") else test
        own = tested_at_points(own) if is_points(integral.ufl_domain()) else own
        tested.append(integral.reconstruct(integrand=integral.integrand() * own))
    return Equation(state / volume * test * fd.dx - ufl.Form(tested), state)
