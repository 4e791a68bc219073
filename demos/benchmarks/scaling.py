"""Finer meshes and more ranks. Each size gets new processes: a solve by plain Firedrake, then the optimization.

scaling.py TARGET [--set KEY=VALUE]... [--refine 0 1 2] [--ranks 1 2]

Both start from the plugin's first guess, and have its solver, or else MUMPS.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

from common import build, from_target, show

import fdrom

FULL_MODEL = ("Newton", "assembly", "linear solves", "factorization")


def plain_solve(problem: "fdrom.Problem") -> float:
    """Its seconds."""
    import firedrake as fd
    from peer import LU

    with problem.restoring():
        stated = fd.NonlinearVariationalProblem(problem.residual, problem.state, problem.bcs)
        parameters, started = problem.solver_parameters or LU, time.perf_counter()
        fd.NonlinearVariationalSolver(
            stated, solver_parameters=parameters, near_nullspace=problem.near_nullspace
        ).solve()
        return time.perf_counter() - started


def measure(target: str, settings: dict[str, str], part: str) -> None:
    """Each part has its own processes, and so its own peak of memory."""
    case = from_target(target).changed(settings)
    problem = build(case).problem
    if part == "plain":
        plain_solve(build(case.changed({"refine": 0})).problem)  # compiles
        record = {"seconds": plain_solve(problem)}
    else:
        record = fdrom.minimize(problem).to_record()
    record["memory"] = max(problem.comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))
    record["cells"] = int(problem.comm.allreduce(problem.mesh.cell_set.size))
    if problem.comm.rank == 0:
        print(json.dumps(record | {"unknowns": int(problem.state.function_space().dim())}))


def measured(refine: int, ranks: int, part: str) -> dict:
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, __file__, given.target, "--measure", part]
    output = subprocess.check_output(command + [f"--set={s}" for s in (*given.set, f"refine={refine}")], text=True)
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def row(ranks: int, plain: dict, ours: dict, firsts: list[dict]) -> list:
    """`firsts` are both records on the first number of ranks."""
    rest = sum(seconds for activity, seconds in ours["times"].items() if activity not in FULL_MODEL)
    theirs, gain = (first["seconds"] / record["seconds"] for first, record in zip(firsts, (plain, ours), strict=True))
    return [
        f"{ours['unknowns']:,}",
        ranks,
        f"{ours['status']}, {ours['model']}",
        ours["counts"]["full_solves"],
        f"{round(ours['cells'] * max(step['sampled_fraction'] for step in ours['history'][1:])):,}",
        f"{plain['seconds']:.1f}",
        f"{ours['seconds']:.1f}",
        f"{rest / ours['seconds']:.0%}",
        f"{plain['memory']:.2f}, {ours['memory']:.2f}",
        f"{theirs:.2f}, {gain:.2f} ({gain / theirs:.0%})" * (ours is not firsts[1]),
    ]


parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("target")
parser.add_argument("--set", action="append", default=[])
parser.add_argument("--refine", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument(
    "--ranks", type=int, nargs="+", default=[1, 2], help="the finest mesh runs on each; others on the first"
)
parser.add_argument("--measure", choices=["plain", "ours"], help=argparse.SUPPRESS)
given = parser.parse_args()
del sys.argv[1:]
if given.measure:
    measure(given.target, dict(setting.split("=", 1) for setting in given.set), given.measure)
else:
    rows, records = [], {}
    for refine, ranks in [(r, n) for r in given.refine for n in given.ranks[: None if r == given.refine[-1] else 1]]:
        both = [measured(refine, ranks, part) for part in ("plain", "ours")]
        rows.append(row(ranks, *both, records.setdefault(refine, both)))
        print(*rows[-1], {key: round(s, 1) for key, s in both[1]["times"].items()}, file=sys.stderr, flush=True)
    header = ["unknowns", "ranks", "end", "full solves", "cells used", "plain solve, s", "optimization, s", "other"]
    show(given.target, [*header, "GB a rank: plain, ours", "gain: plain, ours"], rows)
