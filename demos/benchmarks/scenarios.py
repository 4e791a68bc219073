"""Many scenarios, by fdrom and by its peers: `scenarios.py [--cells N] [--count N] [--only mean cvar]`.

The peers' times are projected. Their passes are counted with all scenarios on a coarse mesh, and timed with a few
scenarios on the fine one.
"""

import argparse
import sys
import time
from contextlib import suppress

import numpy as np
import pyadjoint
from common import show
from firedrake import *
from peer import PAIRS, Enough
from random_plate import START, UPPER, random_plate
from scipy import optimize

import fdrom

GOAL = 1e-6  # S
COARSE = 12  # cells on a side
FEW = 8
MOST_PASSES = 120
FIRST_STEPS = (0.03, 0.3, 3.0)  # of L-BFGS-B, in the controls' units
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}


def ours(measure: str, cells: int, count: int) -> tuple[fdrom.Iteration, fdrom.Result]:
    """The first step at which a full pass, which is not timed, finds the goal met; and the whole run."""
    plate = random_plate(cells, count)
    problem = plate.problem(measure)
    designs = []
    result = fdrom.minimize(problem, callback=lambda _: designs.append(plate.source.copy(deepcopy=True)))
    assert result.converged, result.message
    allowed = GOAL * result.initial_objective
    for row, design in zip(result.history, designs, strict=True):
        plate.source.assign(design)
        if abs(row.objective - result.objective) < 3 * allowed and fdrom.solve(problem)[0] - result.objective < allowed:
            return row, result
    raise AssertionError("the optimum itself meets the goal")


def passes(measure: str, count: int) -> dict[str, float]:
    """Those of L-BFGS-B with its best first step, and of IPOPT; infinite if they are too many."""
    plate = random_plate(COARSE, count)
    best = fdrom.minimize(plate.problem(measure))
    goal = best.objective + GOAL * best.initial_objective
    least = np.inf
    for step in FIRST_STEPS:
        least = min(least, by_lbfgsb(plate.problem(measure), goal, step, min(least, MOST_PASSES)))
    most = int(min(least, MOST_PASSES)) * count
    last = fdrom.minimize(
        plate.problem(measure), "ipopt", max_full_solves=most, callback=lambda row: row.objective <= goal
    ).history[-1]
    return {"L-BFGS-B": least, "IPOPT": last.full_solves / count if last.objective <= goal else np.inf}


def by_lbfgsb(problem: fdrom.Problem, goal: float, step: float, most: float) -> float:
    functional = problem.reduced_functional()
    scale = step * np.linalg.norm(np.array(functional.derivative(), float))
    values = []

    def both(z: np.ndarray) -> tuple[float, np.ndarray]:
        values.append(float(functional(list(START + step * z))))
        if values[-1] <= goal or len(values) >= most:
            raise Enough
        return values[-1] / scale, step * np.array(functional.derivative(), float) / scale

    bounds = [(-START / step, (UPPER - START) / step)] * len(functional.controls)
    options = {"ftol": 0, "gtol": 0, "maxcor": PAIRS}
    with suppress(Enough):
        optimize.minimize(both, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return len(values) if values[-1] <= goal else np.inf


def our_solve(cells: int) -> float:
    """The seconds for one scenario and its adjoint, over a whole run of a baseline with its warm starts."""
    first, *_, last = fdrom.minimize(
        random_plate(cells, FEW).problem("mean"), "slsqp", optimality_tolerance=1e-3
    ).history
    return (last.seconds - first.seconds) / (last.full_solves - first.full_solves)


def taped_solve(cells: int) -> float:
    """The same by pyadjoint, a short step from the taped point, with a solver object and a state for each scenario."""
    plate = random_plate(cells, FEW)
    cost = 0.0
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        control = pyadjoint.Control(plate.source)
        for field, wind in zip(*plate.values.values(), strict=True):
            own = {plate.u: Function(plate.V), plate.k: Function(plate.V, val=field), plate.wind: Constant(wind)}
            equation = NonlinearVariationalProblem(replace(plate.F, own), own[plate.u], plate.bcs)
            with pyadjoint.stop_annotating():  # so that each replay starts near its solution
                NonlinearVariationalSolver(equation, solver_parameters=LU).solve()
            NonlinearVariationalSolver(equation, solver_parameters=LU).solve()
            cost += assemble(replace(plate.miss, own))
        functional = pyadjoint.ReducedFunctional(cost, control)
        pyadjoint.pause_annotation()
    start = plate.source.copy(deepcopy=True)
    seconds = []
    for factor in (1.02, 1.04, 1.06):
        began = time.perf_counter()
        functional(Function(plate.V).assign(factor * start))
        functional.derivative()
        seconds.append(time.perf_counter() - began)
    return min(seconds) / FEW


def projected(count: float, seconds: float, own: float) -> str:
    sign = "over " if count == np.inf else ""
    count = min(count, MOST_PASSES)
    return f"{sign}{count:.0f} passes in {count * seconds:.0f} s, {count * seconds / own:.0f}×"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=141)
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--only", nargs="+", choices=["mean", "cvar"], default=["mean", "cvar"])
    given = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    own_pass, taped_pass = (given.count * solve(given.cells) for solve in (our_solve, taped_solve))
    rows = []
    for measure in given.only:
        counts = passes(measure, given.count)
        peer = min(counts, key=counts.__getitem__)
        row, result = ours(measure, given.cells, given.count)
        rows.append(
            [
                measure,
                f"{row.full_solves} in {row.seconds:.0f} s",
                f"{result.counts.full_solves} in {result.seconds:.0f} s",
                f"{peer}: {projected(counts[peer], own_pass, row.seconds)}",
                projected(counts[peer], taped_pass, row.seconds),
            ]
        )
        print(*rows[-1], flush=True)
    show("To S < 1e-6", ["measure", "fdrom", "until it has converged", "on our full model", "pyadjoint"], rows)
