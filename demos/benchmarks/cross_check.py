"""The share of a warm run that goes into holding fdrom against plain Firedrake, and a problem against its tape."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from common import airfoils, arguments, build, cases, show
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

import fdrom
from fdrom.api import driver
from fdrom.tape import importing

given = arguments(__doc__, repeats=3)
spent: list[float] = []


def timed(check: Callable[..., None]) -> Callable[..., None]:
    def run(*values: Any) -> None:
        started = time.perf_counter()
        check(*values)
        spent.append(time.perf_counter() - started)

    return run


def from_a_tape() -> Callable[[], fdrom.Problem]:
    V = FunctionSpace(UnitSquareMesh(64, 64), "CG", 1)
    u, v, source = Function(V), TestFunction(V), Function(V)
    with set_working_tape():
        continue_annotation()
        solve((inner(grad(u), grad(v)) + (u**3 - source - 1) * v) * dx == 0, u, DirichletBC(V, 0, "on_boundary"))
        misfit = assemble(((u - 0.1) ** 2 + 1e-4 * source**2) * dx)
        functional = ReducedFunctional(misfit, Control(source))
        pause_annotation()
    return lambda: fdrom.from_pyadjoint(functional, lower=0, upper=5)


def built(case: Any) -> Callable[[], fdrom.Problem]:
    problem = build(case).problem
    return lambda: problem


def measured(prepare: Callable[[], Callable[[], fdrom.Problem]]) -> list[str]:
    """Each run has a new problem, so the set-up of Firedrake's assemblers counts. The first only fills the caches."""
    runs = []
    for _ in range(1 + given.repeats):
        problem = prepare()
        spent.clear()
        started = time.perf_counter()
        fdrom.minimize(problem())
        runs.append((time.perf_counter() - started, sum(spent)))
    whole, checking = (statistics.median(column) for column in zip(*runs[1:], strict=True))
    return [f"{whole:.2f}", f"{checking:.3f}", f"{checking / whole:.1%}"]


driver.hold_against_firedrake = timed(driver.hold_against_firedrake)
importing.hold_against_tape = timed(importing.hold_against_tape)
own = airfoils("first") | {name: (name, {}) for name in ("heat", "obstacle", "bracket")}
rows = [[name, *measured(lambda case=case: built(case))] for name, case in cases(given, own).items()]
rows += [] if given.target else [["a source field, from a tape", *measured(from_a_tape)]]
show("The cross-check", ["problem", "seconds in all", "seconds checking", "share"], rows)
