"""The problems with time steps: each model beside IPOPT and L-BFGS-B on fdrom's own solver, and beside pyadjoint.

pyadjoint takes the objective and its gradient at each design that the faster of those two has accepted. So it has their
scaling, and pays nothing for rejected designs or for the constraints' gradients. One rank.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import arguments, build, cases, show
from scipy import optimize
from timed_peer import fastest_peer

import fdrom
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.pde.trajectory import Trajectory

SPILL = str(Path(__file__).parents[1] / "gallery" / "initial_state.py")
PROBLEMS = {"oven": ("oven", {}), "wake": ("wake", {}), "initial state": (SPILL, {})}
GOAL, PAIRS = 1e-6, 100
PATIENCE = 25  # a run is given up after so many times the default's seconds


class Row(NamedTuple):
    solves: int
    seconds: float
    objective: float
    violation: float
    x: np.ndarray


def by_fdrom(problem, is_done: Callable[[Row], bool], **settings) -> list[Row]:
    rows, (control, *_) = [], problem.controls

    def note(step):
        x = control.coefficient.dat.data_ro if control.signal is None else control.signal
        if step.accepted:
            rows.append(Row(step.full_solves, step.seconds, step.objective, step.violation, x.flatten()))
        return is_done(rows[-1])

    result = fdrom.minimize(problem, callback=note, **settings)
    assert settings or result.converged, "the default run must converge, as it sets the goal"
    return rows


def by_lbfgs(problem, is_done: Callable[[Row], bool]) -> list[Row]:
    """With the scaling, the warm starts and the loosened solves that the other baselines have."""
    with Trajectory(problem) as system:
        full = FullModel(system)
        point, counters = full.start(), system.counters
        design, rows = ScaledModel(full, point, "full", fdrom.Options()), []
        scale, origin, limits = design.baseline_metric().diagonal ** -0.5, point.x, design.limits

        def evaluate(z):
            point = design.evaluate(origin + scale * z)
            gradient = scale * point.gradients[0]
            rows.append(Row(counters.counts["full_solves"], counters.seconds, point.outputs[0], 0.0, point.x))
            if is_done(rows[-1]):
                raise StopIteration
            return point.values[0], gradient

        bounds = optimize.Bounds((limits.lower - origin) / scale, (limits.upper - origin) / scale)
        options = {"maxcor": PAIRS, "ftol": 0, "gtol": 0}
        with suppress(StopIteration):
            optimize.minimize(evaluate, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return rows


def by_pyadjoint(problem, is_done: Callable[[Row], bool], path: list[Row]) -> list[Row]:
    peer, rows = fastest_peer(problem, path[-1].x), []
    for count, row in enumerate(path, start=1):
        objective, seconds = peer.evaluate(row.x)
        assert np.isclose(objective, row.objective, rtol=1e-5), f"pyadjoint has {objective}, and fdrom {row.objective}"
        rows.append(row._replace(solves=count, seconds=seconds + (rows[-1].seconds if rows else 0.0)))
        if is_done(rows[-1]):
            break
    return rows


def race(name: str, problem, only: list[str] | None, patience: int = PATIENCE) -> dict[str, tuple[Row, bool]]:
    """Where each run ended, and whether that is at the goal."""
    with problem.restoring():
        default = by_fdrom(problem, lambda _: False)
    goal = default[-1].objective + GOAL * abs(default[0].objective)

    def has_reached(row):
        return row.objective < goal and row.violation <= 1e-6

    ends, paths = {"eqp": next(filter(has_reached, default))}, []
    print(f"{name}, eqp: {ends['eqp'].objective:.9g} in {ends['eqp'].seconds:.3g} s", flush=True)
    runs = {"rom": partial(by_fdrom, model="rom")} if len(default[0].x) <= fdrom.Options().dense_limit else {}
    runs |= {"full": partial(by_fdrom, model="full"), "IPOPT": partial(by_fdrom, method="ipopt")}
    runs |= {} if problem.constraints else {"L-BFGS-B": by_lbfgs}
    runs |= {"pyadjoint": lambda *given: by_pyadjoint(*given, min(paths, key=lambda rows: rows[-1].seconds))}
    for label in (label for label in runs if only is None or label in only):
        with problem.restoring():
            rows = runs[label](problem, lambda row: has_reached(row) or row.seconds > patience * ends["eqp"].seconds)
        ends[label] = rows[-1]
        paths += [rows] * (label in ("IPOPT", "L-BFGS-B"))
        print(f"{name}, {label}: {rows[-1].objective:.9g} in {rows[-1].seconds:.3g} s", flush=True)
    return {label: (end, has_reached(end)) for label, end in ends.items()}


def medians(races: list[dict[str, tuple[Row, bool]]]) -> Iterator[list[str]]:
    for label in races[0]:
        end, has_reached = sorted((ends[label] for ends in races), key=lambda pair: pair[0].seconds)[len(races) // 2]
        ratio = np.median([ends[label][0].seconds / ends["eqp"][0].seconds for ends in races])
        short = "" if has_reached else "> "
        yield [label, f"{short}{end.solves} in {end.seconds:.3g} s", f"{short}{ratio:.1f}×"]


if __name__ == "__main__":
    given = arguments(__doc__, runs=True)
    for name, case in cases(given, PROBLEMS).items():
        problem = build(case).problem
        races = [race(name, problem, given.runs) for _ in range(given.repeats)]
        show(name, ["run", "full solves and seconds", "over eqp"], list(medians(races)))
