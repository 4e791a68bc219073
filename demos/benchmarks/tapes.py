"""Tapes, optimized by fdrom and by pyadjoint with SciPy, from the end of taping: `tapes.py [--only NAME ...]`.

Each run gets a new tape. pyadjoint has the optimizer and the scale of its objective that need the fewest solves.
"""

import argparse
import itertools
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyadjoint
from common import show
from firedrake import *
from peer import PAIRS, Enough
from scipy import optimize
from taped_scripts import SCRIPTS, Taped

import fdrom

GOAL = 1e-4  # S
GIVEN_UP = 200  # solves
FIRST_STEPS = (0.03, 0.3, 3.0)  # of L-BFGS-B: the objective's scale makes its first gradient promise this share of it


class Cost(NamedTuple):
    seconds: float
    solves: int

    def __str__(self) -> str:
        return f"{self.solves} in {self.seconds:.2g} s"


def taped(script: Callable[[], Taped]) -> Taped:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    try:
        return script()
    finally:
        pyadjoint.pause_annotation()


def ours(script: Callable[[], Taped], goal: float, replay: bool = False) -> tuple[Cost, fdrom.Result]:
    functional, lower, upper = taped(script)
    began = time.perf_counter()
    reached = []

    def is_there(row: fdrom.Iteration) -> bool:
        reached.append(Cost(time.perf_counter() - began, row.full_solves))
        return row.objective <= goal

    result = fdrom.minimize(
        fdrom.from_pyadjoint(functional, lower=lower, upper=upper, replay=replay), callback=is_there
    )
    return reached[-1], result


def theirs(script: Callable[[], Taped], goal: float, method: str, share: float, limit: float) -> Cost:
    """It is given up after `limit` solves. A field's entries are scaled by the square roots of their masses."""
    functional, lower, upper = taped(script)
    fields = [control.control.copy(deepcopy=True) for control in functional.controls]
    roots = np.sqrt(np.concatenate([_masses(field) for field in fields]))
    ends = np.cumsum([field.dat.data_ro.size for field in fields])[:-1]
    start = np.concatenate([field.dat.data_ro.ravel() for field in fields])
    began = time.perf_counter()

    def gradient() -> np.ndarray:
        return np.concatenate([g.dat.data_ro.ravel() for g in pyadjoint.enlisting.Enlist(functional.derivative())])

    first = float(functional.functional)
    slope = gradient() / roots
    length = share * first / np.linalg.norm(slope)
    count = itertools.count(2)

    def both(z: np.ndarray) -> tuple[float, np.ndarray]:
        if not z.any():  # the tape has the first point's values
            return 1 / share, length * slope / (share * first)
        for field, entries in zip(fields, np.split(start + length * z / roots, ends), strict=True):
            field.dat.data[...] = entries.reshape(field.dat.data_ro.shape)
        value = float(functional(fields))
        cost = Cost(time.perf_counter() - began, next(count))
        if value <= goal or cost.solves > limit:
            raise Enough(cost if value <= goal else Cost(np.inf, cost.solves))
        return value / (share * first), length * gradient() / (roots * share * first)

    bounds = optimize.Bounds((lower - start) * roots / length, (upper - start) * roots / length)
    options = {"ftol": 1e-16, "maxiter": 10_000} | ({"maxcor": PAIRS, "gtol": 0} if method == "L-BFGS-B" else {})
    try:
        with suppress(ConvergenceError):
            optimize.minimize(both, 0 * start, jac=True, method=method, bounds=bounds, options=options)
    except Enough as enough:
        return enough.args[0]
    return Cost(np.inf, 0)


def _masses(field: Function) -> np.ndarray:
    space = field.function_space()
    if space.ufl_element().family() == "Real":
        return np.ones(1)
    return assemble(inner(TrialFunction(space), TestFunction(space)) * dx, diagonal=True).dat.data_ro.ravel()


def race(script: Callable[[], Taped], repeats: int, goal: float | None = None) -> list[str]:
    if goal is None:
        best = ours(script, -np.inf)[1]
        assert best.converged, best.message
        goal = best.objective + GOAL * best.initial_objective
    functional, lower, upper = taped(script)
    problem = fdrom.from_pyadjoint(functional, replay=False)

    def quickly() -> Taped:
        """The same function without a tape, on which to count the solves of each setting."""
        return Taped(problem.reduced_functional(), lower, upper)

    limit = GIVEN_UP
    costs = {}
    for setting in itertools.product(("L-BFGS-B", "SLSQP"), FIRST_STEPS):
        costs[setting] = theirs(quickly, goal, *setting, limit)
        if np.isfinite(costs[setting].seconds):
            limit = min(limit, costs[setting].solves)
    method, share = min(costs, key=lambda own: (np.isinf(costs[own].seconds), costs[own].solves))
    runs = [
        (ours(script, goal)[0], theirs(script, goal, method, share, 2 * limit), ours(script, goal, replay=True)[0])
        for _ in range(repeats)
    ]
    read, peer, replayed = (statistics.median_low(own) for own in zip(*runs, strict=True))
    gain = peer.seconds / read.seconds
    return [str(read), f"{method}: {peer}, {gain:.1f}×", f"{replayed}, {replayed.seconds / peer.seconds:.2f}"]


HEADER = ["tape", "read", "pyadjoint, and its time over that", "replayed, and its time over pyadjoint's"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCRIPTS, default=SCRIPTS)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    rows = []
    for name in given.only:
        rows.append([name, *race(SCRIPTS[name], given.repeats)])
        print(*rows[-1], flush=True)
    show("Full solves and seconds to S < 1e-4", HEADER, rows)
