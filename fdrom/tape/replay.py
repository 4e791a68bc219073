"""Holds a problem that was read from a tape against that tape.

At the start, the tape has its recorded values. For a second point, its own blocks compute them anew. No solve is
repeated there: the states are chosen, and the residuals are compared, which is cheaper and exact to round-off.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters
from pyadjoint import Block

from fdrom.api.forward import solve
from fdrom.api.problem import Problem
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import Array, MismatchError, SolveError, largest
from fdrom.base.rounding import HALF_PRECISION
from fdrom.pde.parameters import SolverChoice
from fdrom.tape.blocks import is_linear
from fdrom.tape.reading import Recording, copy_values
from fdrom.tape.steps import conditions
from fdrom.tape.tolerances import AGREEMENT

CAUSES = (
    "A tape does not record the form_compiler_parameters of assemble or of a variational problem, so put the"
    " quadrature degree in the measure. Nor does it record the subset of an assign, a function's value before += or"
    " before it is interpolated from itself, a condition's set_value, or a change of the mesh. It misses a later change"
    " of a Constant too, unless each of its values, the first included, was assigned on a tape that is not optimized"
)
Point = dict[BlockVariable, fd.Function]  # values for the controls and for the steps' results


@dataclass(frozen=True)
class _Evaluation:
    """`numbers` are the integrals, then the objective. `rows` has each step's boundary values and its residual."""

    numbers: Array
    rows: list[tuple[Array, Array]]


class _TapedStep:
    """A step of the tape, and the equation that was read from it."""

    def __init__(self, problem: Problem, tape: Recording, block: Block) -> None:
        self.block = block
        self.tape = tape
        self.forms = problem.forms
        (self.result,) = block.get_outputs()
        self.state = tape.states[block]
        self.equation = next(equation for equation in problem.equations if equation.state is self.state)
        compiled = next(equation for equation in self.forms.equations if equation.state is self.state)
        self.layout = compiled.layout
        self.is_fixed = compiled.dirichlet.is_fixed
        self.label = f" of {self.equation.label}" if len(tape.states) > 1 else ""

    def _rows(self, bcs: list[fd.DirichletBC], residual: ufl.Form) -> tuple[Array, Array]:
        data = fd.Function(self.layout.space)
        for condition in bcs:
            condition.apply(data)
        rows = self.layout.read(self.forms.assemble_plainly(residual, self.equation.form_compiler_parameters))
        return self.layout.read(data), rows * ~self.is_fixed

    def ours(self) -> tuple[Array, Array]:
        return self._rows(self.equation.bcs, self.equation.residual)

    def theirs(self) -> tuple[Array, Array]:
        with self.tape.constants_as_at(self.block):
            return self._recomputed()

    def _recomputed(self) -> tuple[Array, Array]:
        block = self.block
        state = self.result.saved_output
        if not isinstance(block, backend.SolveBlock):
            interpolant = self.layout.read(fd.assemble(backend.replayed_assembly(block)))
            return 0 * interpolant, self.layout.read(state) - interpolant
        left, right, unknown = backend.replayed_solve(block)
        if is_linear(block):
            left = fd.action(left, state) - (0 if self.tape.right_side(block) is None else right)
        else:
            copy_values(state, unknown)
        return self._rows(conditions(self.tape, block, lambda variable: variable.saved_output), left)

    def is_solved(self, boundary: Array, residual: Array) -> bool:
        """By its rows at the installed point, beside those of a state that has only its boundary values."""
        layout = self.layout
        state = self.layout.read(self.state)
        layout.write(self.state, boundary)
        reference = self._rows([], self.equation.residual)[1]
        layout.write(self.state, state)
        return bool(layout.part_sizes(residual).max() <= HALF_PRECISION * layout.part_sizes(reference).max())


def allowed_error(step: Block) -> float:
    """What the tape's solver may leave. That of a projection is iterative."""
    settings = backend.solve_of(step).settings if isinstance(step, backend.SolveBlock) else {}
    given = flatten_parameters(dict(settings.get("solver_parameters") or {}))
    if isinstance(step, backend.ProjectBlock) or SolverChoice.of(given, False, False).kind != "direct":
        return AGREEMENT.iterative_error
    return AGREEMENT.direct_error(float(given.get("snes_rtol", 0)))


def hold_against_tape(problem: Problem, tape: Recording, scale: float) -> None:
    steps = [_TapedStep(problem, tape, block) for block in tape.states]
    # A value that the tape never had to save is the function itself, which is written below.
    start = {v: v.saved_output.copy(deepcopy=True) for v in (*tape.controls, *(step.result for step in steps))}
    random = np.random.default_rng(0)
    second = {variable: moved(problem, value, random) for variable, value in start.items()}
    with problem.restoring():
        ours_second = _of_problem(problem, tape, steps, second)
        ours = _of_problem(problem, tape, steps, start)
        kept = [(s.layout.read(s.state) * s.is_fixed, rows[1]) for s, rows in zip(steps, ours.rows, strict=True)]
        _compare(steps, "at the start", ours, _Evaluation(_numbers(tape, scale), kept), ours_second)
        if not all(step.is_solved(*rows) for step, rows in zip(steps, ours.rows, strict=True)):
            _compare_solutions(problem, steps, ours.numbers[-1])
        with _replayed(tape, second):
            theirs = _Evaluation(_numbers(tape, scale), [step.theirs() for step in steps])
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


def _of_problem(problem: Problem, tape: Recording, steps: list[_TapedStep], point: Point) -> _Evaluation:
    """Leaves the point installed."""
    for variable, value in point.items():
        copy_values(value, tape.function(variable))
    integrals = np.zeros(len(problem.outputs.forms))
    integrals[: len(tape.integrals)] = [problem.forms.assemble_plainly(form) for form in tape.integrals.values()]
    numbers = np.r_[integrals[: len(tape.integrals)], problem.outputs.expand(integrals)[0][0]]
    return _Evaluation(numbers, [step.ours() for step in steps])


def _numbers(tape: Recording, scale: float) -> Array:
    return np.array([*(float(v.saved_output) for v in tape.integrals), scale * float(tape.result.saved_output)])


@contextmanager
def _replayed(tape: Recording, point: Point) -> Iterator[None]:
    """The tape has the values of this point, and afterwards its own again."""
    touched = [*point, *(variable for block in tape.needed for variable in block.get_outputs())]
    saved = [(variable, variable.checkpoint) for variable in touched]
    try:
        for variable, value in point.items():
            variable.checkpoint = value
        for block in tape.needed:
            if block not in tape.states and not isinstance(block, backend.ConditionBlock):
                with tape.constants_as_at(block):
                    block.recompute()
        yield
    finally:
        for variable, checkpoint in saved:
            variable.checkpoint = checkpoint


def _compare(steps: list[_TapedStep], when: str, ours: _Evaluation, theirs: _Evaluation, nearby: _Evaluation) -> None:
    """Values at a point `nearby` give the size of those that cancel here."""
    count = len(ours.numbers) - 1
    names = [f"integral {number + 1} of the objective" if count > 1 else "the objective" for number in range(count)]
    for name, a, b, other in zip([*names, "the objective"], ours.numbers, theirs.numbers, nearby.numbers, strict=True):
        if abs(a - b) > HALF_PRECISION * np.fmax(abs(a), abs(other)) or np.isnan(a) != np.isnan(b):
            raise mismatch(when, name, f"{a:.10g} or {b:.10g}")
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
                a, b, *others = finite[:, at]
                error = largest(layout.comm, a - b)
                size = largest(layout.comm, np.array([a, *others]))
                if error > tolerance * size:
                    raise mismatch(when, what + step.label, f"by up to {error:.3g}, beside {size:.3g}")


def mismatch(when: str, what: str, difference: str) -> MismatchError:
    return MismatchError(f"{when}, the tape and the problem read from it disagree on {what}: {difference}. {CAUSES}")


def _compare_solutions(problem: Problem, steps: list[_TapedStep], recorded: float) -> None:
    """The tape's states, which are installed, must solve the problem's equations as well as its solvers can."""
    states = [step.layout.read(step.state) for step in steps]
    try:
        objective = solve(problem, cross_check=False)[0]
    except SolveError as error:
        raise mismatch("at the start", "the residual", f"only the tape has a solution ({error})") from error
    allowed = 0.0
    for step, state in zip(steps, states, strict=True):
        layout = step.layout
        allowed = max(allowed, allowed_error(step.block))  # an error passes on to the later steps
        has_moved = (layout.part_sizes(layout.read(step.state) - state) > allowed * layout.part_sizes(state)).any()
        if has_moved and abs(objective - recorded) > allowed * abs(objective):
            found = f"with the equation solved, the objective is {objective:.10g}, and the tape has {recorded:.10g}"
            advice = "The tape's solver may have stopped early; then tighten it, or pass cross_check=False"
            raise mismatch("at the start", f"the residual{step.label}", f"{found}. {advice}")
