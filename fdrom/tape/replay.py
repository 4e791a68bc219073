"""Holds a problem that was read from a tape against that tape.

At the start, the tape has its recorded values. For a second point, its own blocks compute them anew. The solve is not
repeated there: the state is chosen, and the residuals are compared, which is cheaper and exact to round-off.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from petsctools import flatten_parameters
from pyadjoint.block_variable import BlockVariable

from fdrom.api.forward import solve
from fdrom.api.problem import Problem
from fdrom.base import Array, MismatchError, SolveError, largest
from fdrom.solvers.parameters import SolverChoice
from fdrom.tape.reading import Recording

TOLERANCE = 1e-8
MOVE = 0.01  # from the start to the second point, as a share of each function
SOLVED = 1e-7  # a residual below this share of that of a zero state needs no further look
DIRECT_ERROR, ITERATIVE_ERROR = 1e-6, 1e-3  # what the tape's solver may leave, with Firedrake's default tolerances
CAUSES = (
    "A tape does not record the form_compiler_parameters of assemble or of a variational problem, so put the"
    " quadrature degree in the measure. Nor does it record the subset of an assign, a function's value before +=, or a"
    " later change of a Constant or of the mesh"
)
CONDITION = 100  # the state's error, over the relative residual at which the tape's solver stops


@dataclass(frozen=True)
class _Values:
    """`numbers` are the integrals, then the objective."""

    numbers: Array
    boundary: Array
    residual: Array


def hold_against_tape(problem: Problem, tape: Recording, scale: float, parameters: Mapping[str, Any] | None) -> None:
    (solved,) = tape.solve.get_outputs()
    start = {variable: variable.saved_output for variable in (*tape.controls, solved)}
    random = np.random.default_rng(0)
    second = {variable: moved(problem, value, random) for variable, value in start.items()}
    layout, is_fixed = problem.forms.layout, problem.dirichlet.is_fixed
    with problem.restoring():
        ours, ours_second = (_of_problem(problem, tape, point) for point in (start, second))
        recorded = _Values(_numbers(tape, scale), layout.read(start[solved]) * is_fixed, ours.residual)
        _compare(problem, "at the start", ours, recorded, ours_second)
        _check_solved(problem, start, ours, parameters)
        with _replayed(tape, second):
            _compare(problem, "at a second point", ours_second, _of_tape(problem, tape, scale, second[solved]), ours)


def moved(problem: Problem, function: fd.Function, random: np.random.Generator) -> fd.Function:
    layout, other = problem.forms.layout_of(function), fd.Function(function.function_space())
    values, own_random = layout.read(function), np.random.default_rng([random.integers(2**32), problem.comm.rank])
    sizes = layout.part_sizes(values)
    shares = MOVE * own_random.uniform(0.5, 1, len(values))
    layout.write(other, values + shares * np.where(values != 0, values, np.where(sizes > 0, sizes, MOVE)[layout.parts]))
    return other


def _install(point: dict[BlockVariable, fd.Function]) -> None:
    for variable, value in point.items():
        _copy(value, variable.output)


def _copy(source: fd.Function, target: fd.Function) -> None:
    if source.function_space() != target.function_space():
        target.assign(source)
        return
    for new, old in zip(source.subfunctions, target.subfunctions, strict=True):
        old.dat.data_wo[...] = new.dat.data_ro


def _boundary_and_residual(problem: Problem, bcs: list[fd.DirichletBC], residual: ufl.Form) -> tuple[Array, Array]:
    layout, data = problem.forms.layout, fd.Function(problem.state.function_space())
    for condition in bcs:
        condition.apply(data)
    rows = layout.read(problem.forms.assemble_plainly(residual, problem.form_compiler_parameters))
    return layout.read(data), rows * ~problem.dirichlet.is_fixed


def _of_problem(problem: Problem, tape: Recording, point: dict[BlockVariable, fd.Function]) -> _Values:
    _install(point)
    integrals = np.zeros(len(problem.outputs.forms))
    integrals[: len(tape.integrals)] = [problem.forms.assemble_plainly(form) for form in tape.integrals.values()]
    numbers = np.r_[integrals[: len(tape.integrals)], problem.outputs.expand(integrals)[0][0]]
    return _Values(numbers, *_boundary_and_residual(problem, problem.bcs, problem.residual))


def _numbers(tape: Recording, scale: float) -> Array:
    return np.array([*(float(v.saved_output) for v in tape.integrals), scale * float(tape.result.saved_output)])


def _of_tape(problem: Problem, tape: Recording, scale: float, state: fd.Function) -> _Values:
    left, right, unknown, _ = tape.solve._replace_recompute_form()
    if tape.solve.linear:
        left = fd.action(left, state) - right
    else:
        _copy(state, unknown)
    conditions = tape.conditions(lambda variable: variable.saved_output)
    return _Values(_numbers(tape, scale), *_boundary_and_residual(problem, conditions, left))


@contextmanager
def _replayed(tape: Recording, point: dict[BlockVariable, fd.Function]) -> Iterator[None]:
    """The tape has the values of this point, and afterwards its own again."""
    touched = [*point, *(variable for block in tape.needed for variable in block.get_outputs())]
    saved = [(variable, variable.checkpoint) for variable in touched]
    try:
        for variable, value in point.items():
            variable.checkpoint = value
        for block in tape.needed:
            if block is not tape.solve and not isinstance(block, blocks.DirichletBCBlock):
                block.recompute()
        yield
    finally:
        for variable, checkpoint in saved:
            variable.checkpoint = checkpoint


def _compare(problem: Problem, when: str, ours: _Values, theirs: _Values, nearby: _Values) -> None:
    """Values at a point `nearby` give the size of those that cancel here."""
    count = len(ours.numbers) - 1
    names = [f"integral {number + 1} of the objective" if count > 1 else "the objective" for number in range(count)]
    for name, a, b, other in zip([*names, "the objective"], ours.numbers, theirs.numbers, nearby.numbers, strict=True):
        if abs(a - b) > TOLERANCE * np.fmax(abs(a), abs(other)) or np.isnan(a) != np.isnan(b):
            raise _mismatch(when, name, f"{a:.10g} or {b:.10g}")
    # An iterative solver may leave its error in the boundary values too.
    layout, state = problem.forms.layout, problem.forms.layout.read(problem.state)
    for what, tolerance, arrays in (
        ("the boundary values", DIRECT_ERROR, [ours.boundary, theirs.boundary, nearby.boundary, state]),
        ("the residual", TOLERANCE, [ours.residual, theirs.residual, nearby.residual]),
    ):
        finite = np.nan_to_num(arrays)
        for at in layout.slices:
            a, b, *others = finite[:, at]
            error, size = largest(problem.comm, a - b), largest(problem.comm, np.array([a, *others]))
            if error > tolerance * size:
                raise _mismatch(when, what, f"by up to {error:.3g}, beside {size:.3g}")


def _mismatch(when: str, what: str, difference: str) -> MismatchError:
    return MismatchError(f"{when}, the tape and the problem read from it disagree on {what}: {difference}. {CAUSES}")


def _check_solved(
    problem: Problem, start: dict[BlockVariable, fd.Function], ours: _Values, parameters: Mapping[str, Any] | None
) -> None:
    """The tape's state must solve the problem's equation, as well as the tape's solver can."""
    layout = problem.forms.layout
    _install(start)
    state = layout.read(problem.state)
    layout.write(problem.state, ours.boundary)
    reference = _boundary_and_residual(problem, [], problem.residual)[1]
    if layout.part_sizes(ours.residual).max() <= SOLVED * layout.part_sizes(reference).max():
        return
    layout.write(problem.state, state)
    try:
        objective = solve(problem, cross_check=False)[0]
    except SolveError as error:
        raise _mismatch("at the start", "the residual", f"only the tape has a solution ({error})") from error
    given = flatten_parameters(dict(parameters or {}))
    allowed = DIRECT_ERROR if SolverChoice.of(given, False, False).kind == "direct" else ITERATIVE_ERROR
    allowed = min(max(allowed, CONDITION * float(given.get("snes_rtol", 0))), ITERATIVE_ERROR)
    has_moved = (layout.part_sizes(layout.read(problem.state) - state) > allowed * layout.part_sizes(state)).any()
    if has_moved and abs(objective - ours.numbers[-1]) > allowed * abs(objective):
        found = f"with its equation solved, the objective is {objective:.10g}, and the tape has {ours.numbers[-1]:.10g}"
        advice = "The tape's solver may have stopped early; then tighten it, or pass cross_check=False"
        raise _mismatch("at the start", "the residual", f"{found}. {advice}")
