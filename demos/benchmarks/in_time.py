"""The problems with time steps: each model beside IPOPT and L-BFGS-B on fdrom's own solver. One rank."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from common import arguments, build, cases, show
from scipy import optimize

import fdrom
from fdrom.api.wiring import design_of, solver_of, system_of

SPILL = str(Path(__file__).parents[1] / "gallery" / "initial_state.py")
PROBLEMS = {"oven": ("oven", {}), "wake": ("wake", {}), "initial state": (SPILL, {})}
GOALS, PAIRS, PATIENCE = {"wake": 1e-4}, 100, 15  # a run is given up after so many times the default's seconds


def by_fdrom(problem, is_done, *choices):
    result = fdrom.minimize(problem, *choices, callback=lambda row: is_done(row.objective, row.violation, row.seconds))
    return result.counts.full_solves, result.history[-1].seconds, result.objective, result.violation


def by_lbfgs(problem, is_done):
    """With the scaling, the warm starts and the loosened solves that the other baselines have."""
    with system_of(problem) as system:
        point = solver_of(system).start()
        design, rows = design_of(point, "full", fdrom.Options()), []
        scale, origin, limits = design.baseline_transform(), point.x, design.limits

        def evaluate(z):
            point = design.evaluate(origin + scale * z)
            rows.append((system.ledger.counts["full_solves"], system.ledger.seconds, point.outputs[0], 0.0))
            if is_done(point.outputs[0], 0.0, system.ledger.seconds):
                raise StopIteration
            gradient = scale * point.gradients[0]
            return point.values[0], gradient

        bounds = optimize.Bounds((limits.lower - origin) / scale, (limits.upper - origin) / scale)
        options = {"maxcor": PAIRS, "ftol": 0, "gtol": 0}
        with suppress(StopIteration):
            optimize.minimize(evaluate, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return rows[-1]


def race(name, problem):
    with problem.restoring():
        best = fdrom.minimize(problem)
    assert best.converged
    goal, limit, rows = GOALS.get(name, 1e-6) * abs(best.initial_objective), np.inf, []

    def has_reached(objective, violation):
        return objective - best.objective < goal and violation <= 1e-6

    def is_done(objective, violation, seconds):
        return has_reached(objective, violation) or seconds > limit

    is_dense = len(best.controls) <= fdrom.Options().dense_limit
    runs = {model: (by_fdrom, None, model) for model in (("eqp", "rom", "full") if is_dense else ("eqp", "full"))}
    runs |= {"IPOPT": (by_fdrom, "ipopt")} | ({} if problem.constraints else {"L-BFGS-B": (by_lbfgs,)})
    for label, (run, *choices) in runs.items():
        with problem.restoring():
            solves, seconds, *end = run(problem, is_done, *choices)
        limit, short = limit if rows else PATIENCE * seconds, "" if has_reached(*end) else "> "
        rows.append([name, label, f"{short}{solves} in {seconds:.3g} s", f"{short}{PATIENCE * seconds / limit:.1f}×"])
    return rows


for name, case in cases(arguments(__doc__), PROBLEMS).items():
    show("To the goal", ["problem", "run", "full solves and seconds", "over eqp"], race(name, build(case).problem))
