"""The `Statement`: a problem's equations, controls, objective and constraints, as its user gave them."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.backend.meshes import coarser_meshes
from fdrom.base import Comm, InputError, split
from fdrom.base.hints import called_as
from fdrom.base.members import ALONE, Members
from fdrom.base.text import distinct
from fdrom.statement.constraints import Constraint
from fdrom.statement.continuation import Continuation, Stages
from fdrom.statement.controls import Control
from fdrom.statement.dependence import terminals
from fdrom.statement.equations import Equation, in_solving_order
from fdrom.statement.functionals import (
    EveryScenario,
    Functional,
    Measured,
    Outputs,
    expressions_of,
    inputs_of,
    scalar_form,
)
from fdrom.statement.names import control_name, given_name, state_names
from fdrom.statement.priors import Gaussian, StatedField
from fdrom.statement.replay import Replay
from fdrom.statement.reset_coefficients import Standing
from fdrom.statement.runge_kutta import RungeKutta
from fdrom.statement.saved import Saved
from fdrom.statement.scenario_outputs import ScenarioOutputs
from fdrom.statement.scenarios import Scenarios
from fdrom.statement.shape.mesh_quality import Quality
from fdrom.statement.spaces import NullBasis, Terminal
from fdrom.statement.time import TimeSteps, summands
from fdrom.statement.updates import named_by

logger = logging.getLogger("fdrom")

SCENARIOS = "scenarios=fdrom.Scenarios({k: list_of_values})"
WRAPPED = {
    "controls": "[fdrom.Control(k, lower=0)]",
    "constraints": "[fdrom.Constraint(u * dx, upper=1)]",
    "equations": "[fdrom.Equation(F, u, bcs=bcs)]",
}


def _of_the_only_equation(name: str) -> Any:
    def only(problem: "Statement") -> Equation:
        if len(problem.stated_equations) > 1:
            raise AttributeError(f"this problem has several equations, each with its own {name}; see `equations`")
        return problem.stated_equations[0]

    return property(lambda self: getattr(only(self), name), lambda self, value: setattr(only(self), name, value))


class Statement:
    """A problem as its user gave it. `fdrom.Problem` adds the checks and the compilation.

    `equations` are in the order in which they are solved. They are the `stated_equations`, but for a scheme's stages.
    `shown_states` are the named functions that go into pictures and files. A `replay` adds to some of the integrals.
    """

    replay: Replay | None = None

    residual, state, bcs = map(_of_the_only_equation, ("residual", "state", "bcs"))
    solver_parameters, J, Jp = map(_of_the_only_equation, ("solver_parameters", "J", "Jp"))
    nullspace, near_nullspace = map(_of_the_only_equation, ("nullspace", "near_nullspace"))
    transpose_nullspace, appctx = map(_of_the_only_equation, ("transpose_nullspace", "appctx"))
    form_compiler_parameters = _of_the_only_equation("form_compiler_parameters")

    @called_as("fdrom.Problem(F, u, bcs=bcs, objective=form, controls=[...], constraints=[...])")
    def __init__(
        self,
        residual: ufl.Form | Sequence[Equation] | Equation,
        state: fd.Function | None = None,
        *,
        objective: ufl.Form | Functional,
        controls: Iterable[Control] | Control,
        constraints: Iterable[Constraint] | Constraint = (),
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        solver_parameters: Mapping[str, Any] | None = None,
        nullspace: NullBasis | None = None,
        near_nullspace: NullBasis | None = None,
        transpose_nullspace: NullBasis | None = None,
        J: ufl.BaseForm | None = None,
        Jp: ufl.BaseForm | None = None,
        appctx: Mapping[str, Any] | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
        time: TimeSteps | None = None,
        continuation: Continuation | None = None,
        scenarios: Scenarios | None = None,
    ) -> None:
        if not isinstance(time, TimeSteps | None):
            advice = "time=fdrom.TimeSteps(times, previous={u: u_old})"
            raise InputError(f"`time` must be an fdrom.TimeSteps, not {type(time).__name__}; write {advice}")
        if not isinstance(scenarios, Scenarios | None):
            raise InputError(
                f"`scenarios` must be an fdrom.Scenarios, not {type(scenarios).__name__}; write {SCENARIOS}"
            )
        self.time = time
        self.scenarios = scenarios
        self.stages = Stages(continuation)
        own: dict[str, Any] = {"state": state, "bcs": bcs or None, "solver_parameters": solver_parameters}
        own |= {"nullspace": nullspace, "near_nullspace": near_nullspace, "transpose_nullspace": transpose_nullspace}
        own |= {"J": J, "Jp": Jp, "appctx": appctx, "form_compiler_parameters": form_compiler_parameters}
        if isinstance(residual, Equation | list | tuple):
            stated = in_solving_order(_listed_equations(residual, own))
            names = state_names(stated)
        else:
            stated = [Equation(residual, **own)]
            names = [given_name(state) or "state"]
        self.objective = objective if isinstance(objective, Functional) else scalar_form(objective, "the objective")
        self.controls = _list_of(Control, controls, "controls")
        self.constraints = _list_of(Constraint, constraints, "constraints")
        if not self.controls:
            raise InputError("a problem needs at least one control")
        self._take_equations(stated, names)
        self.quality = Quality(self.controls, self.mesh)
        # Each gets the objective of every accepted point, with that point in the state and the controls.
        self.watchers: list[Callable[[float], None]] = []
        self.warnings: list[str] = []
        self._take_outputs()
        self._prepare()

    def _take_outputs(self) -> None:
        self.constraint_names = [str(c.name or f"constraint {i}") for i, c in enumerate(self.constraints)]
        self.stated_outputs = [self.objective, *(constraint.form for constraint in self.constraints)]
        stepwise = [constraint.form for constraint in self.constraints if constraint.is_at_every_step]
        whole = [limit for limit in self.limits if not limit.is_at_every_step]
        if self.scenarios is None:
            self._refuse_measures()
            self.outputs = Outputs([self.objective, *(limit.form for limit in whole)], self.quality.mean)
        else:
            limited = [EveryScenario(limit.form) if limit.is_in_every_scenario else limit.form for limit in whole]
            self.outputs = ScenarioOutputs([self.objective, *limited], self.quality.mean, self.scenarios.weights)
        self.summands = [summand for form in (*self.outputs.forms, *stepwise) for summand in summands(form)]
        counts = list(map(self._row_count, self.limits))
        self.limit_rows = split(np.arange(sum(counts)), counts)
        self.constraint_rows = self.limit_rows[: len(self.constraints)]

    def _refuse_measures(self) -> None:
        names = [own.name for output in self.stated_outputs for own in inputs_of(output) if isinstance(own, Measured)]
        names += ["in_every_scenario" for constraint in self.constraints if constraint.is_in_every_scenario]
        if names:
            raise InputError(f"{names[0]} needs scenarios; give the Problem {SCENARIOS}")

    def restated(
        self, objective: ufl.Form | Functional, scenarios: Scenarios | None, constraints: Sequence[Constraint] = ()
    ) -> Self:
        """The same equations and controls, with other outputs. It is not validated."""
        other = copy(self)
        other.objective = objective
        other.constraints = list(constraints)
        other.scenarios = scenarios
        other._take_outputs()
        return other

    def _row_count(self, limit: Constraint) -> int:
        """It has a row for each step and each scenario in which it holds."""
        if self.time and limit.is_at_every_step:
            return self.scenario_count * self.time.count
        return self.scenario_count if limit.is_in_every_scenario else 1

    @property
    def scenario_count(self) -> int:
        return 1 if self.scenarios is None else len(self.scenarios)

    @property
    def members(self) -> Members:
        return ALONE if self.scenarios is None else self.scenarios.members

    @property
    def is_root(self) -> bool:
        """Whether this is the one rank that prints."""
        return self.comm.rank == 0 and self.members.is_first

    @property
    def varied(self) -> list[Terminal]:
        """The coefficients that vary between the scenarios."""
        return [] if self.scenarios is None else list(self.scenarios.values)

    @property
    def scenario_states(self) -> dict[fd.Function, list[fd.Function]]:
        """The states that have a function for each scenario, with those."""
        return {} if self.scenarios is None else self.scenarios.states

    def _take_equations(self, stated: list[Equation], names: list[str]) -> None:
        self.stated_equations = stated
        self.equations = stated
        self.shown_states = [(name, equation.state) for name, equation in zip(names, stated, strict=True)]
        if self.time is not None and self.time.scheme is not None:
            scheme = RungeKutta(stated, self.controls, self.time)
            self.equations = in_solving_order(scheme.equations)
            self.time = scheme.time

    @property
    def state_names(self) -> list[str]:
        """One for each of the `equations`."""
        shown = {state: name for name, state in self.shown_states}
        names = zip(self.states, state_names(self.equations), strict=True)
        return distinct(shown.get(state, name) for state, name in names)

    def _prepare(self) -> None:
        """Runs once the statement stands."""

    @property
    def limits(self) -> list[Constraint]:
        """The user's constraints, and then those that fdrom adds."""
        return self.constraints + self.quality.limits

    @property
    def control_names(self) -> list[str]:
        return distinct(control_name(c, self.mesh) or f"control {i}" for i, c in enumerate(self.controls))

    @property
    def limit_names(self) -> list[str]:
        return self.constraint_names + [limit.name or "" for limit in self.quality.limits]

    @property
    def states(self) -> list[fd.Function]:
        return [equation.state for equation in self.equations]

    @property
    def previous(self) -> dict[fd.Function, list[fd.Function]]:
        """The states' previous values, last first."""
        given = self.time.previous if self.time else {}
        return {state: given[state] for state in self.states if state in given}

    @property
    def lagged_controls(self) -> list[tuple[Terminal, int, int]]:
        """Each previous value of a control, with that control's number, and how many steps ago it is."""
        given = self.time.previous if self.time else {}
        lists = [given.get(control.coefficient, []) for control in self.controls]
        return [(value, number, ago) for number, own in enumerate(lists) for ago, value in enumerate(own, start=1)]

    @property
    def integrals(self) -> list[ufl.Form]:
        """The forms that the objective and the constraints need of each solve."""
        return [summand.form for summand in self.summands]

    @property
    def all_forms(self) -> list[ufl.Form]:
        """Those and the residuals."""
        return [*self.integrals, *(equation.residual for equation in self.equations)]

    @property
    def reads(self) -> list[Terminal]:
        """The functions and constants in all forms, boundary data and initial values."""
        expressions = [*self.integrals, *(e for equation in self.equations for e in equation.expressions)]
        expressions += [form for e in self.equations for form in (e.J, e.Jp) if isinstance(form, ufl.Form)]
        expressions += self.time.initial.values() if self.time else []
        return list(dict.fromkeys(terminal for expression in expressions for terminal in terminals(expression)))

    @property
    def bound_reads(self) -> list[Terminal]:
        """The functions and constants in the bounds of the controls and the constraints."""
        bounded: list[Control | Constraint] = [*self.controls, *self.constraints]
        return [terminal for own in bounded for bound in own.bound_expressions for terminal in terminals(bound)]

    @property
    def unknowns(self) -> list[Terminal]:
        """The states, their previous values and the controls."""
        earlier = self.time.earlier if self.time else []
        return [*self.states, *(control.coefficient for control in self.controls), *earlier]

    @property
    def prior_reads(self) -> list[Terminal]:
        priors = [control.prior for control in self.controls]
        given = [own for prior in priors if isinstance(prior, Gaussian | StatedField) for own in vars(prior).values()]
        return [read for own in (*priors, *given) if isinstance(own, Expr | ufl.Form) for read in terminals(own)]

    @property
    def function_reads(self) -> list[Terminal]:
        """The constants in the functions of `Functional`s."""
        expressions = [expression for output in self.stated_outputs for expression in expressions_of(output)]
        return [terminal for expression in expressions for terminal in terminals(expression)]

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.equations[0].mesh

    @property
    def moves_its_mesh(self) -> bool:
        return any(control.coefficient is self.mesh.coordinates for control in self.controls)

    def warn(self, text: str) -> None:
        """Say something once, and keep it for the report."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self.is_root:
                logger.warning("%s", text)

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """After the block, the states, the controls and the data that time steps change are as they are now."""
        coarser = [mesh.coordinates for mesh in coarser_meshes(self.mesh)]
        earlier = self.time.earlier if self.time else []
        controls = [terminal for control in self.controls for terminal in control.written]
        apart = [function for functions in self.scenario_states.values() for function in functions]
        saved = Saved([*self.states, *controls, *coarser, *earlier, *self.stages.values, *self.varied, *apart])
        stepped = [*self.time.clocks, *self.reads, *named_by(self.time.update)] if self.time else []
        standing = Standing(stepped)
        signals = [(None if c.signal is None else c.signal.copy(), c.left) for c in self.controls]
        try:
            yield
        finally:
            saved.restore()
            standing.restore_leftovers()
            for control, (signal, left) in zip(self.controls, signals, strict=True):
                control.signal = signal
                control.left = left


def _list_of(kind: type, members: Any, name: str) -> list[Any]:
    if members is None:
        return []
    listed = list(members) if isinstance(members, Iterable) and not hasattr(members, "ufl_shape") else [members]
    for member in listed:
        if not isinstance(member, kind):
            found = f"{type(member).__module__}.{type(member).__name__}"
            advice = f"write {WRAPPED[name]}"
            if found.startswith("pyadjoint"):
                advice += "; pyadjoint's Control is another class"
            raise InputError(
                f"each of the {name} must be wrapped in fdrom.{kind.__name__}, but one is a {found}; {advice}"
            )
    return listed


def _listed_equations(equations: Sequence[Equation] | Equation, arguments: Mapping[str, Any]) -> list[Equation]:
    listed = _list_of(Equation, equations, "equations")
    if not listed:
        raise InputError("a problem needs at least one equation")
    if misplaced := [name for name, value in arguments.items() if value is not None]:
        raise InputError(f"with a list of equations, give `{misplaced[0]}` to each Equation, and not to the Problem")
    return listed
