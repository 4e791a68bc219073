"""`from_pyadjoint`: the problem that a tape describes, read as forms or else replayed."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from pyadjoint import no_annotations
from ufl.algorithms.check_arities import ArityMismatch

from fdrom.api.problem import Problem
from fdrom.backend import tape as backend
from fdrom.base import InputError, MismatchError
from fdrom.statement.constraints import Constraint
from fdrom.statement.controls import Limit
from fdrom.statement.priors import Prior
from fdrom.statement.validate_priors import check_priors
from fdrom.tape.agreement import CAUSES, allowed_error, hold_against_tape
from fdrom.tape.blocks import Unreadable, refusal
from fdrom.tape.callbacks import honour_callbacks
from fdrom.tape.given import Given
from fdrom.tape.graph import Graph
from fdrom.tape.passes import Passes
from fdrom.tape.reading import Reading
from fdrom.tape.recording import Recording
from fdrom.tape.replay_check import ReplayCheck
from fdrom.tape.replayed_problem import ReplayedProblem, refuse_blind_spots
from fdrom.tape.taped_values import TapedValues

logger = logging.getLogger("fdrom")

UNUSED_SOLVES = (
    "The tape's functional reads none of its solves. If it should, a number has left the tape, as it does in float()"
    " and in NumPy's mean or var; use Python's own arithmetic and sum."
)
COST = (
    "pyadjoint replays it instead, so each step costs what it does there, and there is no reduced model."
    " replay=True does that without this warning, and replay=False refuses."
)


@no_annotations
def from_pyadjoint(
    reduced_functional: Any,
    *,
    lower: Limit = None,
    upper: Limit = None,
    constraints: Iterable[Constraint] | Constraint = (),
    solver_parameters: dict[str, Any] | None = None,
    cross_check: bool = True,
    replay: bool | None = None,
    prior: Prior | Sequence[Prior | None] | None = None,
) -> Problem:
    """A `Problem` on the tape's own states and controls. A bound serves all controls, or is a list with one for each.

    It takes any reduced functional, or a `MinimizationProblem` with its bounds and constraints. The tape is *read* if
    it can be: its solves become equations, many like ones `Scenarios`, and its time loop `TimeSteps`, with step n at
    the time n. Each solve keeps its solver, unless `solver_parameters` are given for all. Any other tape is *replayed*
    by pyadjoint, with a warning. `replay=False` refuses it instead, and `replay=True` replays every tape.

    With `cross_check`, a problem that was read is held against the tape's values, and a replay against the taped value
    and a difference.

    A `prior` is as for a `Control`, and is given as a bound is. The tape's functional is then the misfit alone.
    """
    if not isinstance(replay, bool | None):
        raise InputError(f"`replay` must be True, False or None, not {replay!r}")
    problem = _imported(Given.of(reduced_functional, lower, upper, constraints), solver_parameters, cross_check, replay)
    priors = prior if isinstance(prior, list | tuple) else [prior] * len(problem.controls)
    if len(priors) != len(problem.controls):
        raise InputError(f"a list of priors needs one entry for each of {', '.join(map(repr, problem.control_names))}")
    for control, own in zip(problem.controls, priors, strict=True):
        control.prior = own
    check_priors(problem)
    return problem


def _imported(
    given: Given, solver_parameters: dict[str, Any] | None, cross_check: bool, replay: bool | None
) -> Problem:
    tape = taped = None
    if given.plain is not None:
        tape = Recording(
            given.plain.tape, given.plain.functional.block_variable, list(given.bounds), given.limited_forms
        )
        taped = TapedValues(tape)
        if tape.result not in tape.varying and not (given.off_the_tape or given.constraints):
            raise refusal(
                "its functional depends on no control. Make each Control after the last step that overwrites its"
                " function, and before the first that reads it"
            )
    if replay:
        return _replayed(given, tape, taped, cross_check)
    try:
        if given.off_the_tape or tape is None or taped is None:
            raise Unreadable(given.off_the_tape)
        return _read(given, tape, taped, solver_parameters, cross_check)
    except InputError as error:
        if replay is False:
            raise refusal(str(error)) if isinstance(error, Unreadable) else error from None
        unread = error
    try:
        problem = _replayed(given, tape, taped, cross_check)
    except InputError as error:
        if str(error) == str(unread):  # a fault in what was given, such as a bound
            raise
        kind = MismatchError if isinstance(unread, MismatchError) else type(error)
        raise kind(_both(unread, error)) from error
    problem.warn(f"fdrom cannot read this tape: {unread}. {COST}")
    return problem


def _read(
    given: Given, tape: Recording, taped: TapedValues, solver_parameters: dict[str, Any] | None, cross_check: bool
) -> Problem:
    assert given.plain is not None
    scale = given.sign * given.plain.scale

    def problem_of(passes: Passes) -> Problem:
        reading = Reading(passes, given.bounds, given.constraints, solver_parameters, scale)
        if cross_check:
            hold_against_tape(reading)
        honour_callbacks(reading.problem, given, tape)
        solves = {b for b in tape.blocks if isinstance(b, backend.SolveBlock) and b.get_outputs()[0] in tape.varying}
        if solves and solves.isdisjoint(tape.needed):
            reading.problem.warn(UNUSED_SOLVES)
        return reading.problem

    passes = Passes(Graph(tape, taped))
    if (scenarios := passes.as_scenarios()) is not None:
        try:
            return problem_of(scenarios)
        except InputError as error:
            logger.debug("The tape's like solves stay equations, as %s.", error)
    return problem_of(passes)


def _replayed(given: Given, tape: Recording | None, taped: TapedValues | None, cross_check: bool) -> Problem:
    recorded = None if tape is None else float(tape.result.saved_output)
    if tape is not None:
        refuse_blind_spots(tape)
    problem = ReplayedProblem(given, tape, taped)
    check = ReplayCheck(problem, given)
    try:
        if cross_check and recorded is not None and check.passes_at_once(recorded):
            return problem
        if cross_check and tape is not None and recorded is not None:
            check.hold_against_the_tape(recorded, allowed_error(tape.needed))
        sizes = check.measure_sizes()
    except InputError:
        raise
    except (Exception, ArityMismatch) as error:  # which is no Exception
        raise refusal(f"pyadjoint fails at the taped controls, with {type(error).__name__}: {error}") from error
    if cross_check:
        check.hold_against_a_difference(sizes)
    return problem


def _both(unread: InputError, unreplayed: InputError) -> str:
    second = str(unreplayed).removeprefix(str(refusal("")))
    first = str(unread).removesuffix(f". {CAUSES}") if CAUSES in second else str(unread)
    return str(refusal(f"{first}. Nor can it be replayed: {second}"))
