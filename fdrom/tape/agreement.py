"""Holds a problem that was read from a tape against that tape.

A loop or a set of scenarios is solved, and its states are compared with the tape's. Otherwise no solve is repeated: the
residuals are compared at the tape's states, and again at a second point, for which the tape's own blocks compute their
values anew. That is cheaper, and exact to round-off.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from pyadjoint import Block

from fdrom.api.forward import solve
from fdrom.api.problem import Problem
from fdrom.assembly.controls.control_map import ControlMap
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import Array, MismatchError, SolveError, largest
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.pde.parameters import SolverChoice
from fdrom.statement.boundary import with_data
from fdrom.statement.saved import copy_values
from fdrom.tape.blocks import conditions_of, expressions, is_linear
from fdrom.tape.graph import TapedStep
from fdrom.tape.reading import Reading
from fdrom.tape.tolerances import AGREEMENT

CAUSES = (
    "A tape does not record the form_compiler_parameters of assemble, so put the quadrature degree in the measure. Nor"
    " does it record the subset of an assign, a function's value before += or before it is interpolated from itself, a"
    " condition's set_value, a change through `dat`, or the boundary values that a solve writes into an unknown which"
    " its right side reads. It misses a later change of a Constant too, unless each of its values, the first included,"
    " was assigned on a tape that is not optimized"
)
Point = dict[BlockVariable, fd.Function]  # values for the controls and for the steps' results


def hold_against_tape(reading: Reading) -> None:
    roles = reading.states.functions
    steps = {
        step: state for role, state in roles.items() for step in role.members.values() if isinstance(step, TapedStep)
    }
    controls = reading.controls
    has_plain_controls = all(
        own is v.output and isinstance(own, fd.Function) for v, own in controls.coefficients.items()
    )
    is_at_hand = not reading.taped.stale and all(reading.taped.is_at_hand(step.results[0].source) for step in steps)
    if (
        reading.flow.count
        or len(steps) < len(roles)
        or controls.moves_a_mesh
        or not (has_plain_controls and is_at_hand and steps)
    ):
        _hold_by_solving(reading, steps)
    else:
        _hold_by_residuals(reading, dict(sorted(steps.items(), key=lambda pair: pair[0].results[0].age)))


def allowed_error(blocks: Iterable[Block]) -> float:
    """What the solvers of these blocks may leave, in all."""
    solves = (block for block in blocks if isinstance(block, backend.SolveBlock))
    return AGREEMENT.growth * max(map(_solver_error, solves), default=AGREEMENT.direct_error())


def _solver_error(step: Block) -> float:
    """That of a projection is iterative."""
    settings = backend.solve_of(step).settings if isinstance(step, backend.SolveBlock) else {}
    given = flatten_parameters(dict(settings.get("solver_parameters") or {}))
    if isinstance(step, backend.ProjectBlock) or SolverChoice.of(given, False, False).kind != "direct":
        return AGREEMENT.iterative_error
    return AGREEMENT.direct_error(float(given.get("snes_rtol", 0)))


def _hold_by_solving(reading: Reading, steps: dict[TapedStep, fd.Function]) -> None:
    """What the tape has not recorded shows in its states and its functional."""
    problem = reading.problem
    allowed = allowed_error(step.block for step in steps)
    by_pass: dict[int, list[tuple[BlockVariable, fd.Function]]] = {}
    for step, state in steps.items():
        variable = step.results[0].source
        if step.counts and variable.checkpoint is not None and variable not in reading.taped.stale:
            by_pass.setdefault(reading.passes.places[step].number, []).append((variable, state))
    apart = problem.scenario_states
    sizes = dict.fromkeys(problem.states, 0.0)
    errors: list[tuple[int, fd.Function, float]] = []

    def compare(n: int, _: float) -> None:
        for variable, state in by_pass.get(n, []):
            layout = problem.forms.layout_of(state)
            taped = layout.read(variable.saved_output)
            sizes[state] = max(sizes[state], layout.part_sizes(taped).max())
            solved = layout.read(apart[state][n - 1] if state in apart else state)
            errors.append((n, state, layout.part_sizes(solved - taped).max()))

    theirs = reading.scale * float(reading.tape.result.saved_output)
    with problem.restoring():
        try:
            ours = solve(problem, cross_check=False, each_step=compare if problem.time else None)[0]
        except SolveError as error:
            raise mismatch("at the start", "the residual", f"only the tape has a solution ({error})") from error
        for n in by_pass if reading.passes.are_scenarios else [0]:
            compare(n, 0.0)
        # A rate or a correction may be mere round-off in every step, as at a steady state.
        layout = problem.forms.layout
        round_off = ROUND_OFF * largest(problem.comm, layout.read())
    for n, state, miss in errors:
        if miss > allowed * sizes[state] + round_off:
            when = f"in step {n}" if n and problem.time else "at the start"
            raise mismatch(when, repr(state.name()), f"by {miss:.3g}, beside {sizes[state]:.3g}")
    miss = abs(ours - theirs)
    if miss > allowed * max(abs(ours), abs(theirs)) and miss > allowed * abs(_objective_nearby(problem)):
        raise mismatch("at the start", "the objective", f"{ours:.10g} or {theirs:.10g}")


def _objective_nearby(problem: Problem) -> float:
    """It gives the size of an objective whose terms cancel at the start."""
    controls = ControlMap(problem.forms, problem.controls)
    x = controls.present
    shares = AGREEMENT.move * np.random.default_rng(0).uniform(0.5, 1, len(x))
    with problem.restoring(), suppress(SolveError):
        controls.install(x + shares * np.where(x != 0, x, AGREEMENT.move))
        return float(solve(problem, cross_check=False)[0])
    return 0.0


@dataclass(frozen=True)
class _Evaluation:
    """`rows` has each step's boundary values and its residual."""

    objective: float
    rows: list[tuple[Array, Array]]


class _StepAndEquation:
    """A step of the tape, and the equation that was read from it."""

    def __init__(self, reading: Reading, block: Block, state: fd.Function) -> None:
        problem = reading.problem
        self.block = block
        self.tape = reading.tape
        self.taped = reading.taped
        self.forms = problem.forms
        (self.result,) = block.get_outputs()
        self.state = state
        self.equation = next(equation for equation in problem.equations if equation.state is self.state)
        self.layout = self.forms.layout_of(state)
        self.is_fixed = self.forms.layout.is_fixed[self.forms.rows_of(state)]
        self.label = f" of {self.equation.label}" if len(problem.equations) > 1 else ""

    def _rows(self, bcs: list[fd.DirichletBC], residual: ufl.Form) -> tuple[Array, Array]:
        data = fd.Function(self.layout.space)
        for condition in bcs:
            condition.apply(data)
        rows = self.layout.read(self.forms.assemble_plainly(residual, self.equation.form_compiler_parameters))
        return self.layout.read(data), rows * ~self.is_fixed

    def ours(self) -> tuple[Array, Array]:
        return self._rows(self.equation.bcs, self.equation.residual)

    def theirs(self) -> tuple[Array, Array]:
        with self.taped.constants_as_at(self.block):
            return self._recomputed()

    def _recomputed(self) -> tuple[Array, Array]:
        block = self.block
        state = self.result.saved_output
        if not isinstance(block, backend.SolveBlock):
            interpolant = self.layout.read(fd.assemble(backend.replayed_assembly(block)))
            return 0 * interpolant, self.layout.read(state) - interpolant
        left, right, unknown = backend.replayed_solve(block)
        if is_linear(block):
            left = fd.action(left, state) - right if len(expressions(block)) > 1 else fd.action(left, state)
        else:
            copy_values(state, unknown)
        return self._rows([self._condition(variable) for variable in conditions_of(block)], left)

    def _condition(self, variable: BlockVariable) -> fd.DirichletBC:
        maker = self.tape.makers[variable]
        (template,) = self.tape.written(maker)
        values = {}
        for leaf in template.leaves:
            if (version := self.tape.version(maker, leaf)) is not None:
                saved = version.saved_output if version in self.tape.varying else self.taped.of(version)
                values[leaf] = saved if version.output is leaf else saved.subfunctions[backend.whole_of(leaf)[1]]
        is_plain = any(template.source is leaf for leaf in values)  # which the tape may keep as a mere number
        return with_data(variable.output, values[template.source] if is_plain else ufl.replace(template.source, values))

    def is_solved(self, boundary: Array, residual: Array) -> bool:
        """By its rows at the installed point, beside those of a state that has only its boundary values."""
        layout = self.layout
        state = self.layout.read(self.state)
        layout.write(self.state, boundary)
        reference = self._rows([], self.equation.residual)[1]
        layout.write(self.state, state)
        return bool(layout.part_sizes(residual).max() <= HALF_PRECISION * layout.part_sizes(reference).max())


def _hold_by_residuals(reading: Reading, states: dict[TapedStep, fd.Function]) -> None:
    problem = reading.problem
    steps = [_StepAndEquation(reading, step.block, state) for step, state in states.items()]
    functions = reading.controls.coefficients | {step.result: step.state for step in steps}
    # A value that the tape never had to save is the function itself, which is written below.
    start = {variable: variable.saved_output.copy(deepcopy=True) for variable in functions}
    random = np.random.default_rng(0)
    second = {variable: moved(problem, value, random) for variable, value in start.items()}

    def of_the_problem(point: Point) -> _Evaluation:
        for variable, value in point.items():
            copy_values(value, functions[variable])
        outputs = problem.outputs
        integrals = [
            problem.forms.assemble_plainly(f) if is_read else 1.0
            for f, is_read in zip(outputs.forms, outputs.masks[0], strict=True)
        ]
        return _Evaluation(outputs.expand(np.array(integrals))[0][0], [step.ours() for step in steps])

    def objective() -> float:
        return reading.scale * float(reading.tape.result.saved_output)

    with problem.restoring():
        ours_second = of_the_problem(second)
        ours = of_the_problem(start)
        kept = [(s.layout.read(s.state) * s.is_fixed, rows[1]) for s, rows in zip(steps, ours.rows, strict=True)]
        _compare(steps, "at the start", ours, _Evaluation(objective(), kept), ours_second)
        if not all(step.is_solved(*rows) for step, rows in zip(steps, ours.rows, strict=True)):
            _compare_solutions(problem, steps, ours.objective)
        with _replayed(reading, second):
            theirs = _Evaluation(objective(), [step.theirs() for step in steps])
            _compare(steps, "at a second point", ours_second, theirs, ours)


def moved(problem: Problem, function: fd.Function, random: np.random.Generator) -> fd.Function:
    layout = problem.forms.layout_of(function)
    other = fd.Function(function.function_space())
    values = layout.read(function)
    own_random = np.random.default_rng([random.integers(2**32), problem.comm.rank])
    sizes = layout.part_sizes(values)
    shares = AGREEMENT.move * own_random.uniform(0.5, 1, len(values))
    for_zeros = np.where(sizes > 0, sizes, AGREEMENT.move)[layout.parts]
    layout.write(other, values + shares * np.where(values != 0, values, for_zeros))
    return other


@contextmanager
def _replayed(reading: Reading, point: Point) -> Iterator[None]:
    """The tape has the values of this point, and afterwards its own again."""
    needed = [block for block in reading.tape.blocks if block in reading.tape.needed]
    touched = [*point, *(variable for block in needed for variable in block.get_outputs())]
    saved = [(variable, variable.checkpoint) for variable in touched]
    try:
        for variable, value in point.items():
            variable.checkpoint = value
        for block in needed:
            if not isinstance(block, backend.ConditionBlock) and block.get_outputs()[0] not in point:
                with reading.taped.constants_as_at(block):
                    block.recompute()
        yield
    finally:
        for variable, checkpoint in saved:
            variable.checkpoint = checkpoint


def _compare(
    steps: list[_StepAndEquation], when: str, ours: _Evaluation, theirs: _Evaluation, nearby: _Evaluation
) -> None:
    """Values at a point `nearby` give the size of those that cancel here."""
    a = ours.objective
    b = theirs.objective
    if abs(a - b) > HALF_PRECISION * np.fmax(abs(a), abs(nearby.objective)) or np.isnan(a) != np.isnan(b):
        raise mismatch(when, "the objective", f"{a:.10g} or {b:.10g}")
    for step, *rows in zip(steps, ours.rows, theirs.rows, nearby.rows, strict=True):
        layout = step.layout
        boundaries, residuals = zip(*rows, strict=True)
        # An iterative solver may leave its error in the boundary values too.
        for what, tolerance, arrays in (
            ("the boundary values", AGREEMENT.direct_error(), [*boundaries, layout.read(step.state)]),
            ("the residual", HALF_PRECISION, residuals),
        ):
            finite = np.nan_to_num(arrays)
            for at in layout.slices:
                first, second, *others = finite[:, at]
                error = largest(layout.comm, first - second)
                size = largest(layout.comm, np.array([first, *others]))
                if error > tolerance * size:
                    raise mismatch(when, what + step.label, f"by up to {error:.3g}, beside {size:.3g}")


def mismatch(when: str, what: str, difference: str) -> MismatchError:
    return MismatchError(f"{when}, the tape and the problem read from it disagree on {what}: {difference}. {CAUSES}")


def _compare_solutions(problem: Problem, steps: list[_StepAndEquation], recorded: float) -> None:
    """The tape's states, which are installed, must solve the problem's equations as well as its solvers can."""
    states = [step.layout.read(step.state) for step in steps]
    try:
        objective = solve(problem, cross_check=False)[0]
    except SolveError as error:
        raise mismatch("at the start", "the residual", f"only the tape has a solution ({error})") from error
    allowed = 0.0
    for step, state in zip(steps, states, strict=True):
        layout = step.layout
        allowed = max(allowed, _solver_error(step.block))  # an error passes on to the later steps
        has_moved = (layout.part_sizes(layout.read(step.state) - state) > allowed * layout.part_sizes(state)).any()
        if has_moved and abs(objective - recorded) > allowed * abs(objective):
            found = f"with the equation solved, the objective is {objective:.10g}, and the tape has {recorded:.10g}"
            advice = "The tape's solver may have stopped early; then tighten it, or pass cross_check=False"
            raise mismatch("at the start", f"the residual{step.label}", f"{found}. {advice}")
