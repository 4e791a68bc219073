"""The callbacks of a `ReducedFunctional`. Those that only watch are kept; those that change anything are not read."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional, compute_derivative

from fdrom.api.problem import Problem
from fdrom.backend import tape as backend
from fdrom.base import Array, anywhere
from fdrom.statement.dependence import terminals
from fdrom.statement.saved import Saved
from fdrom.tape.agreement import moved
from fdrom.tape.blocks import Unreadable
from fdrom.tape.given import Given
from fdrom.tape.recording import Recording

_PARAMETERS = inspect.signature(ReducedFunctional.__init__).parameters
DEFAULTS = {name: parameter.default for name, parameter in _PARAMETERS.items() if "_cb_" in name}


def honour_callbacks(problem: Problem, source: Given, tape: Recording) -> None:
    functional = source.functional
    given = [name for name, default in DEFAULTS.items() if getattr(functional, name) is not default]
    if functional.derivative_components:  # pyadjoint has put its own in their place
        given = [name for name in given if not name.startswith("derivative")]
    if any(name.startswith("derivative") for name in given):
        _try_on_the_derivative(problem, functional)
    if any(name.startswith("eval") for name in given):
        _try_at_a_second_point(problem, tape, functional)
        problem.watchers.append(partial(_call_as_pyadjoint_would, problem, functional, source.sign))
    unused = [name for name in given if not name.startswith("eval")]
    solves = [step for step in tape.blocks if step in tape.needed and isinstance(step, backend.SolveBlock)]
    unused += dict.fromkeys(name for solve in solves for name in backend.adjoint_callbacks(solve))
    if unused:
        problem.warn(f"fdrom takes its own derivatives, so a run does not call the tape's {', '.join(unused)}.")


def _call_as_pyadjoint_would(problem: Problem, functional: ReducedFunctional, sign: float, objective: float) -> None:
    values = [control.copy_data() for control in functional.controls]
    with _changing_nothing(problem, "eval_cb_pre", values):
        functional.eval_cb_pre(functional.controls.delist(values))
    with _changing_nothing(problem, "eval_cb_post", values):
        functional.eval_cb_post(sign * objective, functional.controls.delist(values))


def _try_at_a_second_point(problem: Problem, tape: Recording, functional: ReducedFunctional) -> None:
    """Data that follow the controls may be just as they should at the start. `eval_cb_post` waits for true values."""
    random = np.random.default_rng(0)
    values = [
        moved(problem, c.control, random)
        if c.block_variable in tape.controls and isinstance(c.control, fd.Function)
        else c.copy_data()
        for c in functional.controls
    ]
    with _changing_nothing(problem, "eval_cb_pre", values):
        functional.eval_cb_pre(functional.controls.delist(values))


def _try_on_the_derivative(problem: Problem, functional: ReducedFunctional) -> None:
    controls = functional.controls
    with _changing_nothing(problem, "derivative_cb_pre", []):
        chosen = functional.derivative_cb_pre(controls)
    if list(map(id, chosen or ())) != list(map(id, controls)):
        raise Unreadable("its callback derivative_cb_pre changes the list of controls; use derivative_components")
    result = functional.functional
    derivatives = list(compute_derivative(result, list(controls), tape=functional.tape, adj_value=functional.scale))
    before = _entries(derivatives)
    values = [control.tape_value() for control in controls]
    with _changing_nothing(problem, "derivative_cb_post", []):
        after = functional.derivative_cb_post(result.block_variable.checkpoint, derivatives, values)
    if anywhere(problem.comm, not np.array_equal(before, _entries(list(after or ())))):
        raise Unreadable("its callback derivative_cb_post changes the derivative; to hold entries fixed, bound them")


def _entries(items: list[Any]) -> Array:
    parts = [part for item in items for part in getattr(item, "subfunctions", [item])]
    return np.concatenate([[], *(np.ravel(part.dat.data_ro if hasattr(part, "dat") else part) for part in parts)])


@contextmanager
def _changing_nothing(problem: Problem, name: str, values: list[Any]) -> Iterator[None]:
    expressions = [*problem.outputs.forms, *(e for equation in problem.equations for e in equation.expressions)]
    states = set(problem.states)
    read = [t for expression in expressions for t in terminals(expression) if t not in states]
    saved = Saved(item for item in (*read, problem.mesh.coordinates, *values) if hasattr(item, "dat"))
    yield
    if anywhere(problem.comm, saved.differs()):
        saved.restore()
        raise Unreadable(
            f"its callback {name} changes the data or the controls, which the derivatives would not follow"
        )
