"""Finer meshes and more ranks. Each size gets new processes: one full solve, then the optimization from it.

scaling.py TARGET [--set KEY=VALUE]... [--refine 0 1 2] [--ranks 1 2]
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


def measure(target: str, settings: dict[str, str]) -> None:
    problem = build(from_target(target).changed(settings)).problem

    def peak() -> list[float]:
        return problem.comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)

    started = time.perf_counter()
    fdrom.solve(problem)
    record = {
        "solve": time.perf_counter() - started - problem.forms.ledger.times["compilation"],
        "solve memory": peak(),
    }
    result = fdrom.minimize(problem)
    cells = int(problem.comm.allreduce(problem.forms.cells.owned))
    record |= result.to_record() | {
        "memory": peak(),
        "cells": cells,
        "unknowns": int(problem.state.function_space().dim()),
    }
    if problem.comm.rank == 0:
        print(json.dumps(record))


def row(ranks: int, record: dict) -> list:
    rest = sum(seconds for activity, seconds in record["times"].items() if activity not in FULL_MODEL)
    sampled = round(record["cells"] * max(step["sampled_fraction"] for step in record["history"]))
    return [
        f"{record['cells']:,}",
        f"{record['unknowns']:,}",
        ranks,
        record["status"],
        record["counts"]["full_solves"],
        sampled,
        f"{record['solve']:.1f}",
        f"{record['seconds']:.1f}",
        f"{rest:.1f} ({rest / record['seconds']:.0%})",
        f"{max(record['solve memory']):.2f}",
        f"{max(record['memory']):.2f}",
    ]


parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("target")
parser.add_argument("--set", action="append", default=[])
parser.add_argument("--refine", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument(
    "--ranks", type=int, nargs="+", default=[1, 2], help="the finest mesh runs on each; others on the first"
)
parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
given = parser.parse_args()
del sys.argv[1:]
if given.measure:
    measure(given.target, dict(setting.split("=", 1) for setting in given.set))
else:
    rows = []
    for refine, ranks in [
        *((r, given.ranks[0]) for r in given.refine),
        *((given.refine[-1], n) for n in given.ranks[1:]),
    ]:
        launcher, settings = (
            ["mpiexec", "-n", str(ranks)] * (ranks > 1),
            [f"--set={s}" for s in (*given.set, f"refine={refine}")],
        )
        output = subprocess.check_output(
            [*launcher, sys.executable, __file__, given.target, "--measure", *settings], text=True
        )
        rows.append(row(ranks, json.loads(next(line for line in output.splitlines() if line.startswith("{")))))
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["cells", "unknowns", "ranks", "status", "full solves", "sampled cells", "one solve, s", "optimization, s"]
    show(given.target, [*header, "not full model, s", "one solve, GB a rank", "peak, GB a rank"], rows)
